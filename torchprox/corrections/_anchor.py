"""A reference point w with a known full gradient."""

from torchprox._core import Group, State, Step, Vector, Zeros, checks, tensors
from torchprox.corrections._control_variate import ControlVariate

KEYS = ("anchor", "full_gradient", "anchor_step", "anchor_size")


def initial_state(zeros: Zeros) -> State:
    return dict(zip(KEYS, (zeros(), zeros(), -1, 0), strict=True))


def is_stale(step: Step) -> bool:
    """Whether there is no anchor yet, or parameters were added, frozen or unfrozen since."""
    steps, sizes = step.state("anchor_step"), step.state("anchor_size")
    return len(set(steps)) > 1 or any(size != len(sizes) for size in sizes)


def is_due(step: Step) -> bool:
    return is_stale(step) or step.coin("anchor", step.options["p"])


def move(step: Step, full_gradient: Vector | None = None) -> None:
    """Put the anchor at the weights from before the step."""
    count = len(step.weights.params)
    step.stage("full_gradient", full_gradient or step.full_gradient())
    step.stage("anchor", step.weights.point)
    step.stage("anchor_step", [step.number] * count)
    step.stage("anchor_size", [count] * count)


def report_distance(step: Step) -> None:
    if step.diagnostics:
        step.measure(anchor_distance=tensors.sub(step.weights.point, step.state("anchor")))


class AtAnchor(ControlVariate):
    """h = ∇f_i(w) − ∇f(w), where w jumps to the iterate with probability p."""

    ranges = {**ControlVariate.ranges, "p": checks.PROBABILITY}
    shared = ("p",)

    def initial_state(self, zeros: Zeros, group: Group) -> State:
        return {**super().initial_state(zeros, group), **initial_state(zeros)}

    def _estimate(self, step: Step) -> Vector:
        # The jump that ends one step is made at the start of the next, which saves an evaluation.
        if is_due(step):
            move(step)
            shift = tensors.clone(step.batch.gradient())
        else:
            shift = step.batch.gradient_at(step.state("anchor"))
        tensors.add_(shift, step.state("full_gradient"), -1.0)
        report_distance(step)
        return shift
