"""Applies each group's prox operator, in plain distance."""

from torchprox._core import Group, Step, Vector, tensors
from torchprox.optim.operators import GroupOperators, Prox, report_solves
from torchprox.prox import Function, Inexact, ProxOperator
from torchprox.prox._inexact import solve_prox
from torchprox.prox._pruning import Pruning, by_magnitude


class Operators(GroupOperators):
    """Operators that each rank applies on its own."""

    def apply(self, step: Step, centers: Vector, taus: list[float], forced: bool) -> Vector:
        """prox_{τψ}(centers). ``forced`` says that it was asked for, and did not fall due."""
        after, solves = list(centers), []
        for (group, block), tau in zip(step.weights.blocks, taus, strict=True):
            prox, center = self._local_operator(group), centers[block]
            if isinstance(prox, Inexact):
                after[block], solve = solve_prox(prox, center, tau)
                solves.append(solve)
            elif isinstance(prox, Pruning):
                after[block] = by_magnitude(prox, center, self.ramp(step, group).share)
            elif prox is not None:
                operator = prox if isinstance(prox, ProxOperator) else Function(prox)
                after[block] = tensors.conform(operator(center, tau), center, "prox")
        if solves:
            report_solves(step, solves)
        return after

    def write_back_(
        self, step: Step, x: Vector, after: Vector, taus: list[float], forced: bool
    ) -> None:
        """Turn x̂ into x⁺ in place."""
        tensors.copy_(x, after)

    def preview(self, step: Step, centers: Vector, taus: list[float]) -> tuple[Vector, Vector]:
        """The tensors of the model that a prox would change, and their values after it."""
        self.validate(step)
        after = Operators.apply(self, step, centers, taus, forced=True)
        blocks = [b for group, b in step.weights.blocks if self._local_operator(group) is not None]
        live = step.weights.live
        return [x for b in blocks for x in live[b]], [x for b in blocks for x in after[b]]

    def _local_operator(self, group: Group) -> Prox:
        return group["prox"]
