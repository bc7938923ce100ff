"""Penalties whose prox shrinks towards zero."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchprox._core import Vector, checks
from torchprox._core.tensors import add_, foreach, scale
from torchprox.prox._base import ProxOperator, require_dimension, require_real
from torchprox.prox._convex import TINY, ConvexOperator, Steps, per_tensor, secular_root


@dataclass(frozen=True)
class L1(ConvexOperator):
    """ψ = ``weight``·‖x‖₁, which sets elements to zero."""

    weight: float
    elementwise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.NON_NEGATIVE.check("weight", self.weight)

    def _prox(self, centers: Vector, steps: Steps) -> Vector:
        return _soft_threshold(centers, steps, self.weight)

    def _slope(self, tensor: Tensor) -> float:
        return self.weight


@dataclass(frozen=True)
class ElasticNet(ConvexOperator):
    """ψ = ``l1``·‖x‖₁ + ``l2``·‖x‖²/2."""

    l1: float
    l2: float
    elementwise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.NON_NEGATIVE.check("l1", self.l1)
        checks.NON_NEGATIVE.check("l2", self.l2)

    def _prox(self, centers: Vector, steps: Steps) -> Vector:
        shrunk, divisors = _soft_threshold(centers, steps, self.l1), _times(steps, self.l2)
        if isinstance(divisors, list):
            foreach(torch._foreach_add_, divisors, 1.0)
        else:
            divisors += 1
        foreach(torch._foreach_div_, shrunk, divisors)
        return shrunk

    def _slope(self, tensor: Tensor) -> float:
        return self.l1


@dataclass(frozen=True)
class GroupLasso(ConvexOperator):
    """ψ = ``weight``·Σ_j ‖x_j‖₂ over the slices x_j along ``dim``, which sets whole slices to zero.

    For a linear or convolutional weight, ``dim=0`` prunes outputs and ``dim=1`` inputs.
    """

    weight: float
    dim: int = 0

    def __post_init__(self) -> None:
        checks.NON_NEGATIVE.check("weight", self.weight)
        checks.INTEGER.check("dim", self.dim)

    def check(self, tensors: list[Tensor]) -> None:
        require_dimension(self, tensors, self.dim)

    def _prox(self, centers: Vector, steps: Steps) -> Vector:
        return list(map(self._shrink, centers, per_tensor(steps, centers)))

    def _slope(self, tensor: Tensor) -> float:
        return self.weight * math.sqrt(tensor.shape[self.dim] / max(tensor.numel(), 1))

    def _shrink(self, center: Tensor, step: Tensor | float) -> Tensor:
        """z = v·r/(r + λs) in each slice, where r is z's own norm."""
        threshold: Tensor | float
        if isinstance(step, Tensor) and step.ndim:
            threshold = (self.weight * step).clamp_min_(TINY)
            rows = (x.movedim(self.dim, 0).unsqueeze(-1).flatten(1) for x in (center, threshold))
            norms = secular_root(*rows).view(-1, *[1] * (center.ndim - 1)).movedim(0, self.dim)
        else:
            threshold = self.weight * step
            others = [dim for dim in range(center.ndim) if dim != self.dim % center.ndim]
            norms = torch.linalg.vector_norm(center, 2, others, True) if others else center.abs()
            norms = torch.where(norms <= threshold, 0.0, norms - threshold)
        return center * torch.where(norms == 0, 0.0, 1 / (1 + threshold / norms))


@dataclass(frozen=True)
class Nuclear(ProxOperator):
    """ψ = ``weight``·(sum of singular values) of each matrix, which lowers its rank.

    A tensor of more dimensions, such as a convolution's kernel, is flattened after the first.
    """

    weight: float

    def __post_init__(self) -> None:
        checks.NON_NEGATIVE.check("weight", self.weight)

    def check(self, tensors: list[Tensor]) -> None:
        require_real(self, tensors)
        require_dimension(self, tensors, 1)

    def __call__(self, tensors: list[Tensor], step: float) -> list[Tensor]:
        self.check(tensors)
        return [self._shrink(tensor, step * self.weight) for tensor in tensors]

    def _shrink(self, tensor: Tensor, threshold: float) -> Tensor:
        if threshold == 0:
            return tensor.clone()
        matrix = tensor.flatten(1)
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        scaled = left * (values - threshold).clamp(min=0)
        # In place, the product stays in full precision under an autocast block around the step.
        return matrix.new_empty(matrix.shape).addmm_(scaled, right, beta=0).reshape(tensor.shape)


def _times(steps: Steps, factor: float) -> Steps:
    return scale(steps, factor) if isinstance(steps, list) else steps * factor


def _soft_threshold(centers: Vector, steps: Steps, weight: float) -> Vector:
    pull = foreach(torch._foreach_clamp_max, centers, _times(steps, weight))
    foreach(torch._foreach_clamp_min_, pull, _times(steps, -weight))
    foreach(torch._foreach_neg_, pull)
    add_(pull, centers)
    return pull
