"""A vector that is computed a chunk at a time, and never held whole."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchprox._core import Ranks, Vector, chunks, tensors
from torchprox._core.chunks import Rows
from torchprox._core.ranks import ALONE
from torchprox._distributed.sharding import Sharding, sharding_of


@dataclass(frozen=True)
class ChunkedVector:
    """One value for each element of some parameters, which may be sharded.

    Args:
        values: given a tensor's index and rows of this rank's part, returns theirs, to read only.
        ranks: those that hold the shards. They must all make the same calls.
        row_multiple: chunks begin at multiples of this many rows.
    """

    params: Vector
    values: Callable[[int, Rows], Tensor]
    ranks: Ranks = ALONE
    row_multiple: int = 1

    @classmethod
    def of(cls, params: Vector, ranks: Ranks = ALONE, own: Vector | None = None) -> Self:
        """Of tensors that are at hand: this rank's parts of the parameters, or ``own``."""
        x = [tensors.local(param).detach() for param in params] if own is None else own
        ranks = ranks if any(map(tensors.is_sharded, params)) else ALONE
        return cls(params, lambda index, rows: rows.of(x[index]), ranks)

    @property
    def numel(self) -> int:
        return sum(param.numel() for param in self.params)

    def __len__(self) -> int:
        return len(self.params)

    @cached_property
    def shardings(self) -> list[Sharding]:
        return [sharding_of(param, self.ranks, "Pruning") for param in self.params]

    def rows(self, index: int) -> list[Rows]:
        own = tensors.local(self.params[index])
        return chunks.split(own.shape, own.device, self.row_multiple) if own.numel() else []

    def chunks(self, index: int) -> Iterator[tuple[Rows, Tensor]]:
        return ((rows, self.values(index, rows)) for rows in self.rows(index))

    def map(self, function: Callable[[int, Tensor], Tensor]) -> Self:
        return replace(self, values=lambda index, rows: function(index, self.values(index, rows)))

    def only(self, index: int) -> Self:
        return replace(self, params=[self.params[index]], values=lambda _, r: self.values(index, r))

    def summed(self, own: Vector) -> Vector:
        """From this rank's part of some sum for each tensor, those over the whole tensors."""
        if self.ranks.size == 1:
            return own
        replicas = (sharding.replicas[self.ranks.rank] for sharding in self.shardings)
        parts = [part.flatten() * (r == 0) for part, r in zip(own, replicas, strict=True)]
        totals = self.ranks.sum_(torch.cat(parts)).split([part.numel() for part in own])
        return [total.view(like.shape) for total, like in zip(totals, own, strict=True)]

    def sums(self, dtype: torch.dtype) -> Tensor:
        """Each whole tensor's, on the first one's device."""
        zero = torch.zeros((), dtype=dtype, device=self.params[0].device)
        parts = ((x.sum().to(zero) for _, x in self.chunks(i)) for i in range(len(self)))
        return torch.stack(self.summed([sum(each, zero) for each in parts]))

    def means(self, dtype: torch.dtype) -> Tensor:
        sums = self.sums(dtype)
        return sums / tensors.numbers([max(param.numel(), 1) for param in self.params], sums)
