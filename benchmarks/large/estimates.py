"""Each rank's state and traffic, worked out from shapes, with the optimizer's choice of owners."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch

from benchmarks import pages
from benchmarks.large.models import MODELS, Shape
from torchprox._adaptive import factors
from torchprox._distributed.owners import Ownership, balanced
from torchprox._distributed.sharding import Sharding

RANKS = 8, 64
FLOAT32 = 4


class Load(NamedTuple):
    """One rank's part of ProxSOAP's step."""

    state: int
    """In elements."""
    multiplications: int
    received: int
    """The elements that other ranks send it."""


def loads(shapes: list[Shape], size: int, *, sharded: bool, device: str = "cuda") -> list[Load]:
    """By rank, under FSDP2, or else under DDP with ``distribute=True``."""
    fsdp2 = Sharding(0, tuple(range(size)), (0,) * size, size)
    sharding = fsdp2 if sharded else Sharding.replicated(size)
    tensors = [Ownership(shape, factors.layout_for(shape, {}), sharding) for shape in shapes]
    plan = balanced(tensors, [], torch.device(device))
    by_rank = (
        [(*each.costs(rank), _received(each, rank)) for each in plan] for rank in range(size)
    )
    return [Load(*map(sum, zip(*own, strict=True))) for own in by_rank]


def tables() -> dict[str, str]:
    state = ["AdamW", "ProxSOAP", "With bfloat16 state", "Its arithmetic ÷ an even share"]
    traffic = ["DDP itself", "`distribute=True` adds", "FSDP2 itself", "ProxSOAP adds"]
    return {
        "state": pages.table(["Model", "Ranks", *state], _state_rows()),
        "traffic": pages.table(["Model", "Ranks", *traffic], _traffic_rows()),
    }


def _received(tensor: Ownership, rank: int) -> int:
    """The gradient of rows that a rank owns and lacks, and the update of those it only holds."""
    piece, length = tensor.piece(rank), tensor.shape[0]
    rows = len(piece.rows) + len(tensor.sharding.rows(rank, length)) - 2 * len(piece.held_by(rank))
    return rows * math.prod(tensor.shape[1:])


def _state_rows() -> Iterator[list[object]]:
    for title, shapes, weights in _models():
        (whole,) = loads(shapes, 1, sharded=True)
        for size in (1, *RANKS):
            state, work, _ = map(max, zip(*loads(shapes, size, sharded=True), strict=True))
            amounts = map(_gigabytes, (2 * weights / size, state, state / 2))
            yield [title, size, *amounts, f"{work * size / whole.multiplications:.2f}"]


def _traffic_rows() -> Iterator[list[object]]:
    """An all-gather or reduce-scatter brings a rank the others' parts. An all-reduce is both."""
    for title, shapes, weights in _models():
        for size in RANKS:
            others = weights * (size - 1) / size
            ddp, fsdp2 = (
                max(load.received for load in loads(shapes, size, sharded=sharded))
                for sharded in (False, True)
            )
            yield [title, size, *map(_gigabytes, (2 * others, ddp, 3 * others, fsdp2))]


def _models() -> Iterator[tuple[str, list[Shape], int]]:
    for name, shapes in MODELS.items():
        weights = sum(map(math.prod, shapes))
        yield f"{name}, {weights / 1e9:.1f} billion", shapes, weights


def _gigabytes(elements: float) -> str:
    return f"{elements * FLOAT32 / 1e9:#.3g}".rstrip(".")
