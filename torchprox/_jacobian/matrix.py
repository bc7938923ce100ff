"""A whole Jacobian, in float64, with a column for each weight in the order of the parameters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchprox._jacobian.blocks import TILE, Block, Dense, add_gram_


@dataclass(frozen=True)
class Jacobian:
    blocks: list[Block]
    sizes: list[int]
    """The columns of each block."""
    count: int
    """The rows."""
    scales: Tensor | float = 1.0
    """A factor on each column."""

    def scaled(self, scales: Tensor) -> "Jacobian":
        return replace(self, scales=self.scales * scales)

    def jvp(self, vector: Tensor) -> Tensor:
        pairs = zip(self.blocks, (self.scales * vector).split(self.sizes), strict=True)
        return torch.stack([block.jvp(part) for block, part in pairs]).sum(dim=0)

    def vjp(self, cotangent: Tensor) -> Tensor:
        return self.scales * torch.cat([block.vjp(cotangent) for block in self.blocks])

    def column_squares(self) -> Tensor:
        """The diagonal of JᵀJ. In a block that is kept as factors, it is that block's mean."""
        return self.scales**2 * torch.cat([block.column_squares() for block in self.blocks])

    def gram(self, scales: Tensor) -> Tensor:
        """The lower triangle of AᵀA, for A = J·diag(scales)."""
        gram, scales = scales.new_zeros(len(scales), len(scales)), self.scales * scales
        for tile in self._tiles():
            add_gram_(gram, tile.T)
        return gram.mul_(scales).mul_(scales[:, None])

    def kernel(self, scales: Tensor) -> Tensor:
        """The lower triangle of AAᵀ."""
        kernel, scales = scales.new_zeros(self.count, self.count), self.scales * scales
        for block, part in zip(self.blocks, scales.split(self.sizes), strict=True):
            block.add_kernel_(kernel, part)
        return kernel

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Jacobian":
        """A dense Jacobian whose rows are a linear function of this one's."""
        matrix = self.blocks[0].rows(slice(0)).new_empty(self.count, sum(self.sizes))
        for index, row in enumerate(row for tile in self._tiles() for row in tile):
            matrix[index] = function(self.scales * row)
        return Jacobian([Dense(matrix)], [sum(self.sizes)], self.count)

    def _tiles(self) -> Iterator[Tensor]:
        """The rows without ``scales``, a few at a time."""
        height = max(1, TILE // sum(self.sizes))
        for start in range(0, self.count, height):
            yield torch.cat([block.rows(slice(start, start + height)) for block in self.blocks], 1)
