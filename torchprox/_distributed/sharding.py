"""Which rows of a parameter each rank holds."""

import math
from typing import Any, NamedTuple, Self

import torch
import torch.distributed as dist
from torch import Tensor

from torchprox._core import Ranks, tensors


class Sharding(NamedTuple):
    """A cut along one dimension, as ``torch.chunk`` makes it. The tuples go by rank.

    FSDP2 has one replica, DDP has one shard, and HSDP has several of each.
    """

    dim: int
    shards: tuple[int, ...]
    """The number of the shard that each rank holds."""
    replicas: tuple[int, ...]
    """Ranks with the same number hold one whole tensor between them."""
    shard_count: int

    @classmethod
    def replicated(cls, size: int) -> Self:
        return cls(0, (0,) * size, tuple(range(size)), 1)

    @property
    def replica_count(self) -> int:
        return len(self.shards) // self.shard_count

    def rows(self, rank: int, length: int) -> range:
        """A rank's part of a dimension of this length. It may be short, or empty."""
        return part(range(length), self.shards[rank], self.shard_count)

    def peers(self, rank: int) -> list[int]:
        """The ranks of this one's replica, in the order of their shards."""
        own = (other for other, each in enumerate(self.replicas) if each == self.replicas[rank])
        return sorted(own, key=self.shards.__getitem__)


def part(rows: range, number: int, count: int) -> range:
    each = math.ceil(len(rows) / count)
    return rows[number * each : (number + 1) * each]


def sharding_of(param: Tensor, ranks: Ranks, user: str) -> Sharding:
    """``user`` names what needs to know, for the error if the parameter is cut in another way."""
    if not tensors.is_sharded(param):
        return Sharding.replicated(ranks.size)
    sharded: Any = param
    mesh, placements = sharded.device_mesh, sharded.placements
    axes = [axis for axis, each in enumerate(placements) if not each.is_replicate()]
    axes = [axis for axis in axes if mesh.size(axis) > 1]
    if len(axes) > 1 or any(type(placements[axis]).__name__ != "Shard" for axis in axes):
        raise ValueError(
            f"{user} cannot work on a parameter with the placements {placements}, which come from "
            "tensor parallelism beside FSDP2. Shard with one of the two alone, or with HSDP. "
            "ProxAdam takes any placements, unless it prunes."
        )
    ranks.share(param)  # which refuses a mesh that is larger than the group
    members = dist.get_process_group_ranks(ranks.group or dist.group.WORLD)
    members = members if ranks.size > 1 else [dist.get_rank()]
    if sorted(found := mesh.mesh.flatten().tolist()) != sorted(members):
        raise ValueError(
            f"{user} spans the ranks {members}, but a parameter's device mesh has the ranks "
            f"{found}, as under tensor parallelism beside DDP, or in a pipeline. Pass the mesh's "
            "ranks as process_group, or use HSDP."
        )
    if not axes:
        return Sharding.replicated(ranks.size)
    count = mesh.size(axes[0])
    order = torch.movedim(mesh.mesh, axes[0], -1).flatten().tolist()
    replicas, shards = zip(*(divmod(order.index(rank), count) for rank in members), strict=True)
    return Sharding(placements[axes[0]].dim, shards, replicas, count)
