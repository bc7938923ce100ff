"""Constraints, whose prox is the projection."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import torch
from torch import Tensor

from torchprox._core import Space, Vector, checks
from torchprox._core.tensors import foreach
from torchprox.prox._base import require_dimension, require_real
from torchprox.prox._convex import TINY, ConvexOperator, Steps, per_tensor, secular_root

_STIFFEST = 1e-12
"""The least step that a constraint sees, against the greatest. Its ratios then fit in float32."""


@dataclass(frozen=True)
class Box(ConvexOperator):
    """Every element lies in [``low``, ``high``]. Either end may be infinite."""

    low: float = -math.inf
    high: float = math.inf
    elementwise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        numbers = isinstance(self.low, Real) and isinstance(self.high, Real)
        if not (numbers and self.low <= self.high):
            raise ValueError(f"Box needs numbers low <= high, got {self.low!r} and {self.high!r}.")

    def _prox(self, centers: Vector, steps: Steps) -> Vector:
        raised = foreach(torch._foreach_clamp_min, centers, self.low)
        foreach(torch._foreach_clamp_max_, raised, self.high)
        return raised


@dataclass(frozen=True)
class L2Ball(ConvexOperator):
    """The group's tensors, taken as one vector, have a norm of at most ``radius``."""

    radius: float

    def __post_init__(self) -> None:
        checks.NON_NEGATIVE.check("radius", self.radius)

    def _prox(self, centers: Vector, steps: Steps) -> Vector:
        """z = v/(1 + μs), with the μ that puts it on the sphere. With equal steps that scales v."""
        if isinstance(steps, list):
            if self.radius == 0:
                return list(map(torch.zeros_like, centers))
            v, s = _as_one_row(centers), _relative(_as_one_row(steps))
            z = v / (1 + s * secular_root(v / (s * self.radius), 1 / s))
            parts = z.split([center.numel() for center in centers], dim=1)
            centers = [part.view(x.shape).to(x) for part, x in zip(parts, centers, strict=True)]
        norm = Space([1.0] * len(centers)).dot(centers, centers).sqrt()
        factor = torch.where(norm <= self.radius, 1.0, self.radius / norm)
        return [center * factor.to(center) for center in centers]


@dataclass(frozen=True)
class Simplex(ConvexOperator):
    """Elements are non-negative and sum to ``total``: along ``dim``, or over each whole tensor."""

    total: float = 1.0
    dim: int | None = None

    def __post_init__(self) -> None:
        checks.POSITIVE.check("total", self.total)
        if self.dim is not None:
            checks.INTEGER.check("dim", self.dim)

    def check(self, tensors: list[Tensor]) -> None:
        require_real(self, tensors)
        if self.dim is not None:
            require_dimension(self, tensors, self.dim)

    def _prox(self, centers: Vector, steps: Steps) -> Vector:
        def rows(x: Tensor) -> Tensor:
            return x.flatten() if self.dim is None else x.movedim(self.dim, -1)

        projected = []
        for center, step in zip(centers, per_tensor(steps, centers), strict=True):
            v = rows(center)
            # Without this shift a large offset would swamp the total.
            z = self._project(v - v.amax(-1, keepdim=True), v.new_ones(()).expand_as(v))
            if isinstance(steps, list):
                weighted = self._project(v, _relative(rows(torch.as_tensor(step))))
                weighted *= self.total / weighted.sum(-1, keepdim=True)
                # From so far away that rounding swallows the total, every metric leads to a corner.
                z = weighted.where(weighted.isfinite(), z)
            z = z.reshape(center.shape) if self.dim is None else z.movedim(-1, self.dim)
            projected.append(z)
        return projected

    def _project(self, v: Tensor, s: Tensor) -> Tensor:
        """z = max(v − μs, 0) in each row, with the μ that gives the total."""
        order = (v / s).argsort(dim=-1, descending=True, stable=True)
        excess = v.gather(-1, order).cumsum(-1) - self.total
        multiplier = (excess / s.gather(-1, order).cumsum(-1)).amax(-1, keepdim=True)
        return (v - multiplier * s).clamp(min=0)


def _as_one_row(x: Vector) -> Tensor:
    return torch.cat([tensor.reshape(1, -1).to(x[0].device) for tensor in x], 1)


def _relative(steps: Tensor) -> Tensor:
    """A projection depends on a row's ratios alone. With no steps at all, it is the plain one."""
    if not steps.numel():
        return steps
    return ((steps + TINY) / (steps.amax(-1, keepdim=True) + TINY)).clamp_min_(_STIFFEST)
