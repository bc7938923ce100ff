"""Moves rows between the ranks that hold a tensor's shards and the ranks that own those rows.

Every rank passes the same pieces, in the same order. Many pieces share one collective.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox._core import Ranks, Vector, tensors
from torchprox._core.chunks import Rows
from torchprox._distributed.sharding import Sharding, part

CPU_BUFFER_BYTES, BUFFER_BYTES = 2**25, 2**28
"""What a rank may send or receive in one collective, unless it gathers a larger bucket."""

Shape = tuple[int, ...]


class Piece(NamedTuple):
    """Some rows of a tensor, along the dimension by which it is sharded, and their owner."""

    shape: Shape
    """Of the whole tensor."""
    sharding: Sharding
    owner: int
    rows: range

    def shape_of(self, rows: range) -> Shape:
        dim = self.sharding.dim
        return (*self.shape[:dim], len(rows), *self.shape[dim + 1 :])

    def held_by(self, rank: int) -> range:
        """Those of the rows that are in a rank's shard."""
        shard = self._shard(rank)
        start = max(self.rows.start, shard.start)
        return range(start, max(start, min(self.rows.stop, shard.stop)))

    def in_shard(self, rank: int) -> Rows:
        """The same rows, counted from the start of that shard."""
        held = self.held_by(rank)
        return Rows(held.start - self._shard(rank).start, len(held), self.sharding.dim)

    @property
    def traffic(self) -> int:
        """The elements that reach the shards, over all replicas."""
        return math.prod(self.shape_of(self.rows)) * self.sharding.replica_count

    def _shard(self, rank: int) -> range:
        return self.sharding.rows(rank, self.shape[self.sharding.dim])


def schedule(tasks: Sequence[Sequence[Piece]], like: Tensor) -> list[list[int]]:
    """The indices of the tasks that share each exchange. A task's pieces have one owner.

    Every owner starts with its largest task, so that the ranks have about equal work in each.
    """
    sizes = [sum(piece.traffic for piece in task) for task in tasks]
    exchanges: dict[int, list[int]] = {}
    latest: dict[int, tuple[int, int]] = {}
    for index in sorted(range(len(tasks)), key=sizes.__getitem__, reverse=True):
        number, used = latest.get(owner := tasks[index][0].owner, (0, 0))
        if used and used + sizes[index] > _capacity(like):
            number, used = number + 1, 0
        latest[owner] = number, used + sizes[index]
        exchanges.setdefault(number, []).append(index)
    return list(exchanges.values())


def gather(
    pieces: Sequence[Piece], read: Callable[[int, Rows], Tensor], like: Tensor, ranks: Ranks
) -> dict[int, Tensor]:
    """This rank's own pieces, by index, in ``like``'s dtype. They are to be read only.

    Args:
        read: given a piece's index, returns some rows of this rank's shard of its tensor.
    """
    rank, size = ranks.rank, ranks.size
    own: dict[int, Tensor] = {}
    outgoing: list[Vector] = [[] for _ in range(size)]
    incoming: list[list[Shape]] = [[] for _ in range(size)]
    sources: dict[int, list[int]] = {}
    is_needed = False
    for index, piece in enumerate(pieces):
        if piece.held_by(piece.owner) == piece.rows:
            if piece.owner == rank:
                own[index] = read(index, piece.in_shard(rank)).to(like)
            continue
        is_needed, replicas = True, piece.sharding.replicas
        if replicas[rank] == replicas[piece.owner] and piece.held_by(rank):
            outgoing[piece.owner].append(read(index, piece.in_shard(rank)))
        if piece.owner == rank:
            sources[index] = list(filter(piece.held_by, piece.sharding.peers(rank)))
            for source in sources[index]:
                incoming[source].append(piece.shape_of(piece.held_by(source)))
    if is_needed:
        received = list(map(iter, _all_to_all(outgoing, incoming, like, ranks)))
        for index, senders in sources.items():
            parts = [next(received[source]) for source in senders]
            own[index] = torch.cat(parts, pieces[index].sharding.dim)
    return own


def scatter(
    pieces: Sequence[Piece], own: Mapping[int, Tensor], like: Tensor, ranks: Ranks
) -> Iterator[list[tuple[int, Rows, Tensor]]]:
    """Send this rank's own pieces to all who hold their rows.

    Yields what each collective brings: a piece's index, rows of this rank's shard, and values.
    """
    rank, size = ranks.rank, ranks.size
    traffic: Counter[int] = Counter()
    for piece in pieces:
        traffic[piece.owner] += piece.traffic
    is_replicated = all(piece.sharding.shard_count == 1 for piece in pieces)
    count = math.ceil(max(traffic.values()) / _capacity(like))
    for number in range(count):
        outgoing: list[Vector] = [[] for _ in range(size)]
        incoming: list[list[Shape]] = [[] for _ in range(size)]
        arrivals = []
        for index, piece in enumerate(pieces):
            # Each shard is cut by itself, so that every collective brings each rank a part.
            for target in range(1 if is_replicated else size) if piece.owner == rank else ():
                if held := part(piece.held_by(target), number, count):
                    rows = Rows(held.start - piece.rows.start, len(held), piece.sharding.dim)
                    outgoing[target].append(rows.of(own[index]))
            if held := part(piece.held_by(rank), number, count):
                incoming[piece.owner].append(piece.shape_of(held))
                arrivals.append((index, piece._replace(rows=held).in_shard(rank), piece.owner))
        if is_replicated:
            received = list(map(iter, _all_gather(outgoing[0], incoming, like, ranks)))
        else:
            received = list(map(iter, _all_to_all(outgoing, incoming, like, ranks)))
        yield [(index, rows, next(received[owner])) for index, rows, owner in arrivals]


def _capacity(like: Tensor) -> int:
    return (CPU_BUFFER_BYTES if like.is_cpu else BUFFER_BYTES) // like.element_size()


def _all_to_all(
    outgoing: list[Vector], incoming: list[list[Shape]], like: Tensor, ranks: Ranks
) -> list[Vector]:
    sizes = [sum(tensor.numel() for tensor in each) for each in outgoing]
    buffer = _packed([tensor for each in outgoing for tensor in each], sum(sizes), like)
    parts = ranks.all_to_all(buffer, sizes, [sum(map(math.prod, each)) for each in incoming])
    return list(map(_unpacked, parts, incoming))


def _all_gather(
    outgoing: Vector, incoming: list[list[Shape]], like: Tensor, ranks: Ranks
) -> list[Vector]:
    longest = max(sum(map(math.prod, each)) for each in incoming)
    return list(map(_unpacked, ranks.all_gather(_packed(outgoing, longest, like)), incoming))


def _packed(x: Vector, size: int, like: Tensor) -> Tensor:
    tensors.copy_(_unpacked(buffer := like.new_empty(size), [tuple(t.shape) for t in x]), x)
    return buffer


def _unpacked(buffer: Tensor, shapes: list[Shape]) -> Vector:
    """Views of a buffer, which may end in padding."""
    sizes = list(map(math.prod, shapes))
    parts = buffer.split([*sizes, len(buffer) - sum(sizes)])
    return [each.view(shape) for each, shape in zip(parts, shapes, strict=False)]
