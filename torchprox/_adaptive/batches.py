"""Brings each rank the rows whose state it keeps, a bounded amount at a time, and takes them back.

Tensors are known by their place in ``Buckets.params``. With owners, every rank must go through the
same batches, and make the same calls on each.
"""

from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox._adaptive.buckets import Bucket
from torchprox._core import Ranks, Vector, chunks, tensors
from torchprox._core.chunks import Rows
from torchprox._distributed import exchange
from torchprox._distributed.exchange import Piece

Read = Callable[[int, Rows], Tensor]
"""Given a tensor's place, returns some rows of this rank's part of it."""


class Block(NamedTuple):
    """Values for some rows of this rank's part of a tensor."""

    place: int
    rows: Rows
    values: Tensor


class LocalBatch:
    """A bucket, or a chunk of one, whose state is where its weights are."""

    def __init__(self, bucket: Bucket, rows: Rows) -> None:
        self.own, self._rows = [bucket.chunk(rows)], rows

    def gather(self, read: Read) -> list[Vector]:
        """A vector's tensors for each of the ``own`` buckets, in working precision, to read."""
        (bucket,) = self.own
        found = [read(place, self._rows) for place in bucket.places]
        if any(tensor.dtype is not bucket.dtype for tensor in found):
            found = tensors.copy_into_block(found, bucket.dtype)[1]
        return [found]

    def scatter(self, values: list[Vector]) -> Iterator[list[Block]]:
        """The way back, for tensors that are laid out as ``gather``'s."""
        pairs = zip(self.own[0].places, values[0], strict=True)
        yield [Block(place, self._rows, each) for place, each in pairs]


class _Task(NamedTuple):
    """One owner's rows of a bucket's tensors."""

    bucket: Bucket
    piece: Piece
    rows: Rows
    """Among those that the owner keeps."""


class ExchangedBatch:
    """Work for several owners, with one exchange each way. See ``LocalBatch`` for the methods."""

    def __init__(self, tasks: list[_Task], like: Tensor, ranks: Ranks) -> None:
        self._like, self._ranks = like, ranks
        self._pieces = [task.piece for task in tasks for _ in task.bucket.places]
        self._places = [place for task in tasks for place in task.bucket.places]
        starts = accumulate((len(task.bucket) for task in tasks), initial=0)
        own = [
            pair for pair in zip(tasks, starts, strict=False) if pair[0].piece.owner == ranks.rank
        ]
        self.own = [task.bucket.chunk(task.rows) for task, _ in own]
        self._indices = [range(start, start + len(task.bucket)) for task, start in own]

    def gather(self, read: Read) -> list[Vector]:
        found = exchange.gather(
            self._pieces, lambda i, rows: read(self._places[i], rows), self._like, self._ranks
        )
        return [[found[index] for index in indices] for indices in self._indices]

    def scatter(self, values: list[Vector]) -> Iterator[list[Block]]:
        pairs = zip(self._indices, values, strict=True)
        own = {index: x for pair in pairs for index, x in zip(*pair, strict=True)}
        for received in exchange.scatter(self._pieces, own, self._like, self._ranks):
            yield [Block(self._places[index], rows, each) for index, rows, each in received]


def batches(buckets: list[Bucket], ranks: Ranks) -> Iterator[LocalBatch | ExchangedBatch]:
    for bucket in buckets:
        if bucket.ownership is None:
            yield from (LocalBatch(bucket, rows) for rows in bucket.chunks)
    every = [task for bucket in buckets for task in _tasks(bucket)]
    kinds = tensors.group_by((task.bucket.exp_avg.device, task.bucket.dtype) for task in every)
    for (device, dtype), indices in kinds.items():
        tasks, like = [every[i] for i in indices], torch.empty(0, dtype=dtype, device=device)
        for chosen in exchange.schedule([[t.piece] * len(t.bucket) for t in tasks], like):
            yield ExchangedBatch([tasks[index] for index in chosen], like, ranks)


def reader(vector: Vector) -> Read:
    return lambda place, rows: rows.of(vector[place])


def _tasks(bucket: Bucket) -> Iterator[_Task]:
    if (ownership := bucket.ownership) is None:
        return
    for rank in ownership.owners:
        piece = ownership.piece(rank)
        if ownership.owner is not None:
            yield _Task(bucket, piece, Rows())
            continue
        for rows in chunks.split(ownership.local_shape(rank), bucket.exp_avg.device):
            yield _Task(bucket, piece._replace(rows=piece.rows[rows.start :][: rows.length]), rows)
