"""Notices that something other than the optimizer has written to the weights."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core import chunks, tensors

_WORDS = {1: torch.uint8, 2: torch.int16}
"""By element size. Wider elements are read as int32, so that no sum wraps around."""


class EditDetector:
    """Compares checksums, since a version counter misses ``.data`` and counts a copy back.

    Nothing is read from the device. For sharded parameters each call is a collective.
    """

    def __init__(self) -> None:
        self.recorded: dict[Tensor, Tensor] = {}

    def record(self, params: Sequence[Tensor]) -> None:
        """The optimizer has left these parameters as they are now."""
        if params:
            self.recorded.update(zip(params, whole_checksums(params).unbind(), strict=True))

    def edited(self, params: Sequence[Tensor]) -> Tensor:
        """Whether each differs from its record. One that has none does not."""
        now = whole_checksums(params)
        pairs = zip(params, now.unbind(), strict=True)
        return now != torch.stack([self.recorded.get(p, own).to(now.device) for p, own in pairs])


def checksums(x: Sequence[Tensor]) -> Tensor:
    """The sum of the bits of this rank's part of each tensor, which no order or device changes."""
    return torch.stack([_checksum(tensors.plain(tensor).detach()).to(x[0].device) for tensor in x])


def whole_checksums(params: Sequence[Any]) -> Tensor:
    """``checksums`` over all shards, which are the same on any number of ranks."""
    sums = checksums(params)
    if not any(map(tensors.is_sharded, params)):
        return sums
    from torch.distributed.tensor import DTensor, Partial  # which takes a second

    found = list(sums.unbind())
    layouts = (tensors.is_sharded(p) and (p.device_mesh, p.placements) for p in params)
    for layout, indices in tensors.group_by(layouts).items():
        if layout:
            mesh, placements = layout
            summed = [each if each.is_replicate() else Partial() for each in placements]
            own = DTensor.from_local(torch.stack([found[i] for i in indices]), mesh, summed)
            for index, total in zip(indices, own.full_tensor().unbind(), strict=True):
                found[index] = total
    return torch.stack(found)


def _checksum(x: Tensor) -> Tensor:
    word = _WORDS.get(x.element_size(), torch.int32)
    pieces = (rows.of(x).flatten().contiguous() for rows in chunks.split(x.shape, x.device))
    first, *others = (piece.view(word).sum(dtype=torch.int64) for piece in pieces)
    return sum(others, first)
