"""When a solver that iterates has done enough."""

from dataclasses import dataclass

from torchprox._core import checks
from torchprox.solvers._base import Solver, StopReason, Subproblem, Trial


@dataclass(frozen=True)
class Iterative(Solver):
    max_evals: int = 20
    rtol: float = 0.1
    atol: float = 0.0
    max_iters: int | None = None

    def __post_init__(self) -> None:
        checks.COUNT.check("max_evals", self.max_evals)
        checks.NON_NEGATIVE.check("rtol", self.rtol)
        checks.NON_NEGATIVE.check("atol", self.atol)
        if self.max_iters is not None:
            checks.COUNT.check("max_iters", self.max_iters)

    def _stop_reason(self, problem: Subproblem, point: Trial, iterations: int) -> StopReason | None:
        if point.distance > 0 and problem.lr * point.gradient_norm <= self.rtol * point.distance:
            return StopReason.RELATIVE_TOLERANCE
        if point.gradient_norm <= self.atol:
            return StopReason.ABSOLUTE_TOLERANCE
        return StopReason.BUDGET if iterations == self.max_iters else None
