"""An average of the weights in place of a decay of ``lr``: Schedule-Free (Defazio et al., 2024)."""

from torchprox._core import Group, Part, State, Step, Vector, Zeros, tensors
from torchprox.optim.proximal.metric import Move

POWER = 8
"""Step t counts about as t to this power, so the average rests on the last fifth of the run."""


class Averaging(Part):
    """Steps move z, x is its average, and the model holds their midpoint y.

    Only the gap x − y is kept, so whoever writes to the weights moves all three alike. It acts on
    the groups that have ``average``.
    """

    options = ("average",)

    def initial_state(self, zeros: Zeros, group: Group) -> State:
        return {"average_gap": zeros(), "averaged_steps": 0} if group.get("average") else {}

    def __call__(self, step: Step, move: Move, point: Vector) -> None:
        """Make the move, in the commit."""
        if not (moving := [index for index in _indices(step) if step.batch.used[index]]):
            move(point)
            return
        gaps, states = step.edit("average_gap"), [step.weights.states[i] for i in moving]
        buffer, weights = [gaps[i] for i in moving], [point[i] for i in moving]
        shares = [(POWER + 1) / (POWER + 1 + state["averaged_steps"]) for state in states]
        tensors.add_(buffer, weights)  # x
        tensors.lerp_(weights, buffer, -1.0)  # z
        move(point)
        tensors.lerp_(buffer, weights, shares)
        tensors.lerp_(weights, buffer, 0.5)
        tensors.add_(buffer, weights, -1.0)
        step.on_commit(lambda: _count(states))


def apply(step: Step) -> None:
    """Move the model to its average."""
    averaged, gaps = _indices(step), step.state("average_gap")
    with step.commit() as point:
        tensors.add_([point[i] for i in averaged], [gaps[i] for i in averaged])
        tensors.zero_([gaps[i] for i in averaged])


def preview(step: Step) -> tuple[Vector, Vector]:
    """The model's averaged tensors, and their averages."""
    vectors = step.weights.live, step.weights.point, step.state("average_gap")
    live, point, gaps = ([vector[i] for i in _indices(step)] for vector in vectors)
    return live, tensors.add(point, gaps)


def _indices(step: Step) -> list[int]:
    """Of the trainable weights that are averaged."""
    spans = (span for group, span in step.weights.blocks if group.get("average"))
    return [index for span in spans for index in range(span.start, span.stop)]


def _count(states: list[State]) -> None:
    for state in states:
        state["averaged_steps"] += 1
