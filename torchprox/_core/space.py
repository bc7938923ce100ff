"""Inner products over tensors that may be spread over devices and ranks."""

import math
from collections.abc import Sequence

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
        """⟨x, y⟩, left on the device. Only sharded vectors cost a collective."""
        products = _products(x, y)
        if self._sharded:
            return self.ranks.sum_(self._weighted_sums(products)[0])
        if len(products) == 1:
            return products[0]
        return torch.stack([product.to(products[0].device) for product in products]).sum()

    def read(
        self,
        norms: Sequence[Vector] = (),
        dots: Sequence[tuple[Vector, Vector]] = (),
        means: Sequence[Scalar] = (),
    ) -> list[float]:
        """Norms, then inner products, then rank means, with one collective and one device read.

        Every rank gets the very same numbers, so it is safe to branch on them.
        """
        pairs = [*((x, x) for x in norms), *dots]
        totals = self._weighted_sums([product for x, y in pairs for product in _products(x, y)])
        if means:
            extra = [torch.as_tensor(m, dtype=totals.dtype, device=totals.device) for m in means]
            totals = torch.cat([totals, torch.stack(extra) / self._size])
        values = to_host(self.ranks.sum_(totals))
        rescue = all(map(math.isfinite, values[len(pairs) :]))
        for index, x in enumerate(norms):
            overflowed = values[index] == math.inf and rescue
            values[index] = self._large_norm(x) if overflowed else math.sqrt(values[index])
        return values

    def norms(self, vectors: dict[str, Vector]) -> dict[str, float]:
        """Norms for a log, which one rank may ask for alone unless the vectors are sharded."""
        space = self if self._sharded else Space([1.0] * len(self.shares))
        return dict(zip(vectors, space.read(list(vectors.values())), strict=True))

    def _large_norm(self, x: Vector) -> float:
        """A norm whose square overflows, as the gradient of cosh does far out."""
        shrink = min(torch.finfo(tensor.dtype).max for tensor in x) ** -0.75
        small = tensors.scale(x, shrink)
        (square,) = to_host(self.ranks.sum_(self._weighted_sums(_products(small, small))))
        return math.sqrt(square) / shrink

    def _weighted_sums(self, products: Vector) -> Tensor:
        device = products[0].device
        table = torch.stack([product.to(device) for product in products])
        if device.type != "mps":  # which has no float64
            table = table.double()
        table = table.view(-1, len(self.shares))
        if self._size > 1:
            table = table * table.new_tensor(self.shares)
        return table.sum(dim=1)


def to_host(values: Tensor) -> list[float]:
    """The one place where a step waits for its device."""
    return values.tolist()


def _products(x: Vector, y: Vector) -> Vector:
    return [torch.dot(a.flatten(), b.flatten()) for a, b in zip(x, y, strict=True)]
