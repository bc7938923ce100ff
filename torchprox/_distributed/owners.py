"""Gives each matrix one owner, who keeps its state and computes its update.

A large table has no factor for its rows, and would outweigh any one rank's part. So its rows are
split over all ranks, which each keep a copy of its columns' factor. A large stack of experts is
split too, and each expert's factors go with it.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprox._adaptive import factors
from torchprox._adaptive.factors import Layout, Shape
from torchprox._core import Ranks, chunks, tensors
from torchprox._distributed.exchange import Piece
from torchprox._distributed.sharding import Sharding, part, sharding_of

_LARGE = 1 / 8
"""Of a rank's part of the state. Smaller tensors are easy to balance whole."""
_ELEMENTWISE = 100
"""The multiplications in a matrix product that take as long as Adam's passes over one element."""


class Ownership(NamedTuple):
    """Where one tensor's weights are, and where its state is."""

    shape: Shape
    """Of the whole tensor, with a complex number as two real ones and a scalar as a vector."""
    layout: Layout
    sharding: Sharding
    owner: int | None = None
    """None if the rows are split over all ranks."""

    def rows(self, rank: int) -> range:
        """The rows whose state a rank keeps, along the dimension by which they are sharded."""
        sharding, length = self.sharding, self.shape[self.sharding.dim]
        if self.owner is not None:
            return range(length if rank == self.owner else 0)
        return part(sharding.rows(rank, length), sharding.replicas[rank], sharding.replica_count)

    def piece(self, rank: int) -> Piece:
        return Piece(self.shape, self.sharding, rank, self.rows(rank))

    def local_shape(self, rank: int) -> Shape:
        return self.piece(rank).shape_of(self.rows(rank))

    def local_layout(self, rank: int) -> Layout:
        if self.splits_experts:
            count = len(self.rows(rank))
            return {
                axis: (count, *x[1:]) if x and count else None for axis, x in self.layout.items()
            }
        return self.layout if self.owner in (None, rank) else dict.fromkeys(self.layout)

    @property
    def splits_experts(self) -> bool:
        return self.owner is None and factors.is_stack_of_experts(self.shape, self.layout)

    @property
    def owners(self) -> list[int]:
        """The ranks that keep the state of any rows."""
        ranks = range(len(self.sharding.shards)) if self.owner is None else [self.owner]
        return list(filter(self.rows, ranks))

    @property
    def is_local(self) -> bool:
        """Whether each rank can update its shard alone, as under ProxAdam."""
        is_whole_copy = self.sharding.replica_count == 1 and not any(self.layout.values())
        return is_whole_copy or not math.prod(self.shape)

    def costs(self, rank: int) -> tuple[int, int]:
        """The elements of a rank's state, and the multiplications of its usual step."""
        numel = math.prod(self.local_shape(rank))
        sides = list(filter(None, self.local_layout(rank).values()))
        state = 2 * numel + 2 * sum(map(math.prod, sides))
        return state, numel * (_ELEMENTWISE + 2 * sum(side[-1] for side in sides))


def balanced(
    new: Sequence[Ownership], existing: Iterable[Ownership], device: torch.device
) -> list[Ownership]:
    """Find owners for new tensors: the costliest first, each for the rank that then has least."""
    size, existing = len(new[0].sharding.shards), list(existing)
    whole = [each._replace(owner=0).costs(0) for each in (*new, *existing)]
    shares = np.array(whole, dtype=np.float64) / np.sum(whole, axis=0).clip(min=1)
    dealt, loads = list(new), np.zeros((size, 2))
    is_split = [
        each.is_local or _splits(each, share * size, device)
        for each, share in zip(new, shares[:, 0], strict=False)
    ]
    for each in (*existing, *(each for each, split in zip(new, is_split, strict=True) if split)):
        for rank in each.owners:
            loads[rank] += each.costs(rank) / np.sum(whole, axis=0).clip(min=1)
    for index in np.argsort(-shares[: len(new)].sum(1), kind="stable"):
        if not is_split[index]:
            owner = int(np.argmin((loads + shares[index]).max(1)))
            loads[owner] += shares[index]
            dealt[index] = new[index]._replace(owner=owner)
    return dealt


def _splits(tensor: Ownership, share_of_a_rank: float, device: torch.device) -> bool:
    is_large = share_of_a_rank > _LARGE or math.prod(tensor.shape) > chunks.max_numel(device)
    return is_large and tensor.sharding.dim == 0 and factors.rows_are_apart(*tensor[:2])


class Owners:
    """The ownership of an optimizer's tensors, on which the ranks agree without talking.

    A tensor keeps its owner until a state is loaded, so unfreezing others moves nothing.

    Args:
        distribute: whether tensors get owners even if none is sharded.
    """

    def __init__(self, ranks: Ranks, distribute: bool) -> None:
        if not isinstance(distribute, bool):
            raise TypeError(f"distribute must be True or False, but got {distribute!r}.")
        if distribute and not ranks.enabled:
            raise ValueError(
                "distribute=True shares one model's update among the ranks, and sync_ranks=False "
                "says that they are independent runs. Leave one of the two out."
            )
        self.ranks, self.distribute = ranks, distribute
        self.plan: dict[Tensor, Ownership] = {}

    def are_needed(self, params: Iterable[Tensor]) -> bool:
        if size := next((len(each.sharding.shards) for each in self.plan.values()), 0):
            if size != self.ranks.size:
                raise RuntimeError(
                    f"This optimizer's state is spread over {size} ranks, and the process group "
                    f"now has {self.ranks.size}. Save it before the group is destroyed."
                )
            return True
        return (self.distribute and self.ranks.size > 1) or any(map(tensors.is_sharded, params))

    def assign(self, layouts: Mapping[Tensor, Layout]) -> None:
        """Add those of these tensors that have no owner yet."""
        if params := [param for param in layouts if param not in self.plan]:
            shardings = (sharding_of(param, self.ranks, "ProxSOAP") for param in params)
            new = [
                Ownership(tensors.real_shape(param) or (1,), layouts[param], sharding)
                for param, sharding in zip(params, shardings, strict=True)
            ]
            dealt = balanced(new, self.plan.values(), params[0].device)
            self.plan.update(zip(params, dealt, strict=True))

    def of(self, param: Tensor) -> Ownership | None:
        """None if the tensor's state is laid out like the tensor itself."""
        ownership = self.plan.get(param)
        return None if ownership is None or ownership.is_local else ownership
