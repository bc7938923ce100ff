"""What every solver takes and returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import StrEnum

from torchprox._core.tensors import Vector
from torchprox.solvers._subproblem import Subproblem, Trial


class StopReason(StrEnum):
    """Why a solve ended."""

    RELATIVE_TOLERANCE = "relative_tolerance"
    ABSOLUTE_TOLERANCE = "absolute_tolerance"
    EXACT = "exact"
    BUDGET = "budget"
    STALLED = "stalled"
    """Further steps are too small to change the weights in this precision."""
    MODEL_STEP = "model_step"
    """A step on a model of the loss, whose accuracy nothing measured."""
    NON_FINITE = "non_finite"
    """The step was skipped, since its first loss or gradient was not finite."""
    NO_GRADIENT = "no_gradient"
    """The step was skipped, since the closure declined the batch or nothing is trainable."""

    @property
    def converged(self) -> bool | None:
        """Whether the solve is as accurate as asked, or None if nothing was asked."""
        if self in (self.MODEL_STEP, self.NO_GRADIENT):
            return None
        return self in (self.RELATIVE_TOLERANCE, self.ABSOLUTE_TOLERANCE, self.EXACT)


@dataclass(frozen=True)
class Solution:
    """Where a solve ended, and why.

    Attributes:
        point: a ``Trial``, or the weights from ``Subproblem.weights_at`` if the solver did not
            evaluate the loss there.
        iterations: accepted inner steps.
        reason: why the solve ended.
        curvature: an estimate of the loss's curvature, which the next subproblem is handed.
    """

    point: Trial | Vector
    iterations: int
    reason: StopReason
    curvature: float | None = None


class Solver(ABC):
    """An inner loop. It keeps no state between solves, so optimizers may share one."""

    @abstractmethod
    def solve(self, problem: Subproblem) -> Solution:
        """Minimise the subproblem, starting from ``problem.start``."""
