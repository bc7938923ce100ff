"""Convex operators, whose prox also exists in a diagonal metric.

With a step s_i ≥ 0 for each element, it is argmin_z ψ(z) + Σ (z_i − v_i)²/(2·s_i). The plain prox
is the case of equal steps.
"""

from abc import abstractmethod

from torch import Tensor

from torchprox._core import Vector
from torchprox.prox._base import ProxOperator

Steps = float | Vector
"""One step for all elements, or tensors with one for each."""
TINY = 1e-30
_ITERATIONS = 16
"""Of Newton's method, enough for steps that span twelve digits. A stopping test would read."""


class ConvexOperator(ProxOperator):
    def __call__(self, tensors: list[Tensor], step: float) -> list[Tensor]:
        return self._prox(list(tensors), step)

    @abstractmethod
    def _prox(self, centers: Vector, steps: Steps) -> Vector: ...

    def _slope(self, tensor: Tensor) -> float:
        """How hard the penalty typically pulls at one element of this tensor, however small."""
        return 0.0


def weighted_prox(operator: ConvexOperator, centers: Vector, steps: Vector) -> Vector:
    return operator._prox(centers, steps)


def slope(operator: ConvexOperator, tensor: Tensor) -> float:
    return operator._slope(tensor)


def per_tensor(steps: Steps, centers: Vector) -> list[float] | Vector:
    return steps if isinstance(steps, list) else [steps] * len(centers)


def secular_root(a: Tensor, b: Tensor) -> Tensor:
    """For each row, the least r ≥ 0 with ‖a/(r + b)‖ ≤ 1.

    The norm's reciprocal is concave in r, so Newton's method on it rises to the root and never
    overshoots.
    """
    if not a.numel():
        return a.new_zeros(len(a), 1)
    root = (a.abs() - b).amax(1, keepdim=True).clamp_min_(0)
    for _ in range(_ITERATIONS):
        shifted = root + b
        squares = (a / shifted).square_()
        total = squares.sum(1, keepdim=True)
        rise = (total.sqrt() - 1) * total / squares.div_(shifted).sum(1, keepdim=True)
        root += rise.where(total > 1, 0)
    return root
