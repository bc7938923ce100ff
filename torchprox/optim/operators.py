"""What both families do with the groups' prox operators."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

from torch import Tensor
from torch.nn.parameter import is_lazy

from torchprox._core import Group, Ranks, Step, tensors
from torchprox._core.part import PendingProx
from torchprox.optim import pruning_advice, ramp
from torchprox.optim.ramp import Ramp
from torchprox.prox import ProxOperator
from torchprox.prox._pruning import Pruning, target_of
from torchprox.solvers import Solution

Prox = ProxOperator | Callable[[Tensor, float], Tensor] | None


class GroupOperators(PendingProx):
    """Checks the operators, and moves the ramps of those that prune."""

    options = ("prox",)
    holds_zeros = False
    """Whether the weights show at every step how far pruning has come."""

    def __init__(self) -> None:
        self._validated: dict[tuple[int, int], Prox] = {}
        """By the span of the weights that each was found to suit."""

    def begin(self, step: Step) -> None:
        """Called before a step moves the weights."""
        self.validate(step)
        for group, _ in step.weights.blocks:
            if isinstance(group.get("prox"), Pruning):
                step.on_commit(partial(self.ramp(step, group).write, group))
            elif ramp.KEY in group:
                step.on_commit(partial(group.pop, ramp.KEY))

    def validate(self, step: Step) -> None:
        """An operator may be set, and a parameter unfrozen, long after its group was added."""
        for group, span in step.weights.blocks:
            if self._validated.get((span.start, span.stop)) is not (prox := group.get("prox")):
                self._require_suitable(prox, step.weights.params[span])
                pruning_advice.warn_of_axis(prox, step.weights.params[span], step.model)
                if step.number:  # or else when its group was added
                    pruning_advice.warn_of_vectors(group, step.weights.groups)
                self._validated[span.start, span.stop] = prox

    def ramp(self, step: Step, group: Group) -> Ramp:
        """Where a group's ramp is once this step is over. A forced prox does not move it."""
        before = step.once((ramp.KEY, id(group)), partial(self._ramp_so_far, group, step.ranks))
        return before.at(before.age + step.is_counted, group)

    def warn_of_unfinished_ramps(self, step: Step) -> None:
        self.validate(step)
        for group in _pruning(step.weights.groups):
            reached, target = self.ramp(step, group), target_of(group["prox"])
            if reached.share < target:
                warnings.warn(
                    f"{group['prox']} has had only {reached.age} of its steps on the weights that "
                    f"are trainable now, so it prunes {reached.share:.1%}, not {target:.1%}. "
                    "Pruning the rest at once would ruin the model. Train on, or give it fewer "
                    "steps than the run has.",
                    stacklevel=2,
                )

    def is_ramping(self, groups: list[Group]) -> bool:
        """Whether an operator that prunes has yet to reach its target."""
        ramps = ((group, Ramp.saved(group)) for group in _pruning(groups))
        return any(r.task != self._task(g) or r.share < target_of(g["prox"]) for g, r in ramps)

    def needs_prox(self, groups: list[Group]) -> bool:
        return self.is_ramping(groups)

    def check(self, groups: list[Group]) -> None:
        for prox in (group.get("prox") for group in groups):
            if prox is not None and (isinstance(prox, type) or not callable(prox)):
                raise TypeError(
                    "prox must be an operator such as prox.L1(0.1), a function or None, but got "
                    f"{prox!r}."
                )

    def on_add_param_group(self, group: Group, groups: list[Group]) -> None:
        self._require_suitable(group.get("prox"), [p for p in group["params"] if p.requires_grad])
        if isinstance(group.get("prox"), Pruning):
            pruning_advice.warn_of_vectors(group, groups)
            Ramp().write(group)

    def _require_suitable(self, prox: Prox, params: list[Tensor]) -> None:
        is_pruning = isinstance(prox, Pruning)
        takes_shards = getattr(prox, "elementwise", False) or (is_pruning and self.holds_zeros)
        if prox is not None and not takes_shards and any(map(tensors.is_sharded, params)):
            cure = "Use an elementwise operator (L1, ElasticNet, Box)"
            raise ValueError(
                f"{type(prox).__name__} needs whole tensors, but these parameters are sharded. "
                f"{'Prune with ProxSOAP or ProxAdam' if is_pruning else cure}, or do not shard the "
                "model."
            )
        if isinstance(prox, ProxOperator) and not any(map(is_lazy, params)):  # or at the first step
            with pruning_advice.about_vectors_on_error(prox, params):
                prox.check(params)

    def _ramp_so_far(self, group: Group, ranks: Ranks) -> Ramp:
        saved, task = Ramp.saved(group), self._task(group)
        return saved if saved.task == task else Ramp.begun(group, task, not self.holds_zeros, ranks)

    def _task(self, group: Group) -> str:
        frozen = [i for i, param in enumerate(group["params"]) if not param.requires_grad]
        return f"{group['prox']} without {frozen}" if self.holds_zeros else repr(group["prox"])


def report_solves(step: Step, solves: list[Solution]) -> None:
    """Add these inner loops to the step's own, if it had one. The worst outcome stands for all."""
    iterations = sum(solve.iterations for solve in solves) + step.metrics.get("inner_iterations", 0)
    reasons = filter(None, [*(solve.reason for solve in solves), step.metrics.get("stop_reason")])
    worst = min(reasons, key=lambda reason: bool(reason.converged))
    step.log(inner_iterations=iterations, stop_reason=worst)


def _pruning(groups: list[Group]) -> Iterator[Group]:
    for group in groups:
        if isinstance(group.get("prox"), Pruning) and any(p.requires_grad for p in group["params"]):
            yield group
