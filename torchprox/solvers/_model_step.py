"""A proximal step on a model of the loss, which needs no further evaluation."""

from dataclasses import dataclass

from torchprox._core import checks, tensors
from torchprox.solvers._base import Solution, Solver, StopReason, Subproblem


@dataclass(frozen=True)
class ModelStep(Solver):
    """The prox of the loss's linearisation: one evaluation a step.

    With neither option this is a gradient step of size γ, and as sensitive to γ as SGD.

    Args:
        floor: a lower bound of the loss. The step ends where the linearisation reaches it.
        radius: the greatest length of a step.
    """

    floor: float | None = None
    radius: float | None = None

    def __post_init__(self) -> None:
        if self.floor is not None:
            checks.FINITE.check("floor", self.floor)
        if self.radius is not None:
            checks.POSITIVE.check("radius", self.radius)

    def solve(self, problem: Subproblem) -> Solution:
        start, size = problem.start, 0.0
        if norm := start.gradient_norm:
            size = problem.lr
            if self.floor is not None:
                size = min(size, max(start.value - self.floor, 0.0) / norm / norm)
            if self.radius is not None:
                size = min(size, self.radius / norm)
        weights = problem.weights_at(tensors.scale(start.gradient, -size))
        return Solution(weights, iterations=1, reason=StopReason.MODEL_STEP)
