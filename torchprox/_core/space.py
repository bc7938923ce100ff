"""Inner products over tensors that may be spread over devices and ranks."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core import tensors
from torchprox._core.ranks import ALONE, Ranks
from torchprox._core.tensors import Vector

Scalar = Tensor | float


class Space:
    """Measures vectors whose i-th tensor counts with ``shares[i]`` in a sum over ranks."""

    def __init__(self, shares: list[float], ranks: Ranks = ALONE) -> None:
        self.shares = shares
        self.ranks = ranks
        self._size = ranks.size
        self._sharded = any(share * self._size > 1.5 for share in shares)

    def dot(self, x: Vector, y: Vector) -> Tensor:
        """⟨x, y⟩, left on the device."""
        return self.total(products(x, y))

    def total(self, parts: Vector) -> Tensor:
        """Add up each tensor's part of some sum, on the device. Only shards cost a collective."""
        if self._sharded:
            return self.ranks.sum_(_stack(tensors.scale(parts, self.shares)).sum(dim=0))
        return parts[0] if len(parts) == 1 else _stack(parts).sum(dim=0)

    def read(
        self, norms: Sequence[Vector], sums: Sequence[Vector] = (), means: Sequence[Scalar] = ()
    ) -> list[float]:
        """Norms, then sums, then means over ranks, with one collective and one device read.

        A sum is given as each tensor's part of it. Every rank gets the very same numbers, so it
        is safe to branch on them.
        """
        values = self._read([*(products(x, x) for x in norms), *sums], means)
        rescue = all(map(math.isfinite, values[len(norms) + len(sums) :]))
        for index, x in enumerate(norms):
            overflowed = values[index] == math.inf and rescue
            values[index] = self._large_norm(x) if overflowed else math.sqrt(values[index])
        return values

    @property
    def own(self) -> "Space":
        """A space with these norms and no collective, unless the vectors are sharded."""
        return self if self._sharded else Space([1.0] * len(self.shares))

    def norms(self, vectors: dict[str, Vector]) -> dict[str, float]:
        """Norms for a log, which one rank may ask for alone unless the vectors are sharded."""
        return dict(zip(vectors, self.own.read(list(vectors.values())), strict=True))

    def _large_norm(self, x: Vector) -> float:
        """A norm whose square overflows, as the gradient of cosh does far out."""
        shrink = min(torch.finfo(tensor.dtype).max for tensor in x) ** -0.75
        small = tensors.scale(x, shrink)
        return math.sqrt(self._read([products(small, small)], ())[0]) / shrink

    def _read(self, sums: list[Vector], means: Sequence[Scalar]) -> list[float]:
        parts = [part for terms in sums for part in terms]
        extra = [m if isinstance(m, Tensor) else parts[0].new_full((), m) for m in means]
        table = _stack(parts + extra)
        numbers = to_host(self.ranks.sum_(table.double()) if self._size > 1 else table)
        width = len(self.shares)
        if width == self._size == 1:
            return numbers
        rows = [numbers[start : start + width] for start in range(0, len(parts), width)]
        totals = [sum(map(operator.mul, self.shares, row)) for row in rows]
        return totals + [number / self._size for number in numbers[len(parts) :]]


def to_host(values: Tensor) -> list[Any]:
    """The one place where a step waits for its device."""
    return values.tolist()


def products(x: Vector, y: Vector) -> Vector:
    """Each tensor's part of ⟨x, y⟩."""
    if len(x) > 2 and not x[0].is_cpu:  # where launching a kernel costs more than a pass
        if x is y:
            return tensors.foreach(torch._foreach_pow, tensors.foreach(torch._foreach_norm, x), 2)
        terms = tensors.scale(x, y)
        sizes = tensors.foreach(torch._foreach_norm, terms, 1)
        tensors.foreach(torch._foreach_clamp_max_, terms, 0)
        return tensors.add(sizes, tensors.foreach(torch._foreach_norm, terms, 1), -2.0)
    if x is y:
        x = y = [a if a.ndim == 1 else a.ravel() for a in x]
    pairs = zip(x, y, strict=True)
    return [a.dot(b) if a.ndim == 1 else a.flatten().dot(b.flatten()) for a, b in pairs]


def _stack(parts: Vector) -> Tensor:
    device = parts[0].device
    return torch.stack([part if part.device == device else part.to(device) for part in parts])
