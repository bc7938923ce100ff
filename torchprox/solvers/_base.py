"""What every solver takes and returns."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from torchprox._core import Vector
from torchprox._core.stop_reason import StopReason


@dataclass(frozen=True)
class Trial:
    """An evaluated point of a subproblem, and the step that led there.

    Attributes:
        offset: u, the displacement from the start.
        value: Ψ(u).
        gradient: ∇Ψ(u).
        gradient_norm: ‖∇Ψ(u)‖.
        distance: ‖u‖.
        step: s, which led here from the point before. Empty at the start, like the next.
        gradient_change: y, the change of ∇Ψ along the step.
        step_norm: ‖s‖.
        change_norm: ‖y‖.
        slope_before: ⟨∇Ψ, s⟩ where the step began.
        slope_after: ⟨∇Ψ, s⟩ here.
    """

    offset: Vector
    value: float
    gradient: Vector
    gradient_norm: float
    distance: float
    step: Vector
    gradient_change: Vector
    step_norm: float
    change_norm: float
    slope_before: float
    slope_after: float

    @property
    def finite(self) -> bool:
        """Whether the value and the gradient are."""
        return all(map(math.isfinite, (self.value, self.gradient_norm, self.slope_after)))


class Subproblem(ABC):
    """Ψ(u) = f(z) + λ‖z‖²/2 − ⟨h, z⟩ + ‖u‖²/(2γ) at z = x + Su, up to a constant.

    The matrix S is 1 unless groups differ in ``lr`` or the optimizer has a metric, so a solver
    sees one γ and the Euclidean norm in every case. Its vectors are short lists of flat tensors,
    for ``torch._foreach_*`` operations. Every float is the same on all ranks.

    Attributes:
        lr: γ, which is positive.
        start: the ``Trial`` at u = 0.
        curvature: what the previous ``Solution`` said of f's curvature, or None.
        evaluations: calls of ``evaluate`` so far.
        weight_norm: ‖x‖.
    """

    lr: float
    start: Trial
    curvature: float | None
    evaluations: int
    weight_norm: float

    @abstractmethod
    def evaluate(self, origin: Trial, step: Vector) -> Trial:
        """Evaluate at ``origin.offset + step``: one call of the closure and one device read."""

    @abstractmethod
    def dot(self, a: Vector, b: Vector) -> Tensor:
        """⟨a, b⟩ over all shards, left on the device."""

    @abstractmethod
    def weights_at(self, offset: Vector) -> Vector:
        """z = x + Su, as one tensor for each parameter."""


@dataclass(frozen=True)
class Solution:
    """Where a solve ended, and why.

    Attributes:
        point: a ``Trial``, or the weights from ``Subproblem.weights_at`` if the solver did not
            evaluate the loss there.
        iterations: accepted inner steps.
        reason: why the solve ended.
        curvature: an estimate of the loss's curvature, or of the part of it that the solver has
            no model of. The next subproblem is handed it.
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
