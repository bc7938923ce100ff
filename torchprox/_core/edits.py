"""Notices that something other than the optimizer has written to the weights."""

import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox._core import chunks, tensors

_WORDS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
"""The integers as which elements of each size are read."""
_DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
_SPREAD = -0x61C8864680B583EB
"""2⁶⁴ over the golden ratio, as a signed integer: Fibonacci hashing's multiplier."""
_SHARED_LENGTH = 2**16
"""Up to this index, the tensors of one call share their multipliers."""


class _Record(NamedTuple):
    checksum: Tensor
    dtype: torch.dtype
    version: int | None
    """None in a copy or a loaded state, since the counter belongs to one tensor in one process."""


class EditDetector:
    """Compares checksums, since a version counter misses ``.data`` and counts a copy back.

    A cast is no edit. One that rounds leaves no checksum to compare, and there the counter decides.
    Nothing is read from the device. For sharded parameters each call is a collective.
    """

    def __init__(self) -> None:
        self.recorded: dict[Tensor, _Record] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"recorded": {p: each._replace(version=None) for p, each in self.recorded.items()}}

    def record(self, params: Sequence[Tensor]) -> None:
        """The optimizer has left these parameters as they are now."""
        sums = _whole_checksums(params).unbind() if params else ()
        for param, own in zip(params, sums, strict=True):
            self.recorded[param] = _Record(own, param.dtype.to_real(), version(param))

    def edited(self, params: Sequence[Tensor]) -> Tensor:
        """Whether each differs from its record. One that has none does not."""
        records = list(map(self.recorded.get, params))
        now, before = _whole_checksums(list(map(_as_recorded, params, records))), []
        for param, record, own in zip(params, records, now.unbind(), strict=True):
            if record is None:
                before.append(own)
            elif _is_rounded(param, record):
                before.append(~own if _was_written(param, record) else own)
            else:
                before.append(record.checksum.to(now.device))
        return now != torch.stack(before)

    def keep_only(self, params: Iterable[Tensor]) -> None:
        self.recorded = {param: self.recorded[param] for param in params}

    def saved(self, param: Tensor) -> int:
        """A parameter's record as a number below 2⁶⁷, which is 0 if it has none."""
        if param not in self.recorded:
            return 0
        checksum, dtype, _ = self.recorded[param]
        return (_DTYPES.index(dtype) + 1) * 2**64 + int(checksum) + 2**63

    def load(self, param: Tensor, number: int) -> None:
        kind, shifted = divmod(number, 2**64)
        checksum = torch.tensor(shifted - 2**63, device="cpu").to(param.device)
        self.recorded[param] = _Record(checksum, _DTYPES[kind - 1], None)


def version(tensor: Tensor) -> int:
    """Autograd's count of the writes to a tensor. One made in inference mode has none."""
    return 0 if tensor.is_inference() else tensor._version


def _as_recorded(param: Tensor, record: _Record | None) -> Tensor:
    """The parameter with a cast undone, if that cast rounded nothing."""
    if record is None or record.dtype is param.dtype.to_real() or _is_rounded(param, record):
        return param
    return param.detach().to(record.dtype.to_complex() if param.is_complex() else record.dtype)


def _is_rounded(param: Tensor, record: _Record) -> bool:
    dtype = param.dtype.to_real()
    return dtype is not record.dtype and dtype.itemsize <= record.dtype.itemsize


def _was_written(param: Tensor, record: _Record) -> bool:
    if record.version is None:
        warnings.warn(
            f"The optimizer's state is of weights in {record.dtype}, so it cannot check that those "
            f"in {param.dtype} are the same, and takes them to be. If you have loaded other "
            "weights, build a new optimizer.",
            stacklevel=2,
        )
    return record.version not in (None, version(param))


def checksums(x: Sequence[Tensor]) -> Tensor:
    """For this rank's part of each tensor, the sum of its elements' bits, each times a multiplier.

    The multipliers follow from an element's place in the whole tensor, so a permutation shows and
    small changes do not cancel. Sums of integers wrap around, and no order or device changes them.
    """
    parts = [tensors.plain(tensor).detach() for tensor in x]
    length = min(max(max(part.shape, default=0) + part.ndim for part in parts), _SHARED_LENGTH)
    shared = {device: _multipliers(0, length, device) for device in {p.device for p in parts}}
    sums = (_checksum(p, _offsets(t), shared[p.device]) for t, p in zip(x, parts, strict=True))
    return torch.stack([each.to(x[0].device) for each in sums])


def _whole_checksums(params: Sequence[Any]) -> Tensor:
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


def _checksum(x: Tensor, offsets: dict[int, int], shared: Tensor) -> Tensor:
    sums = []
    for rows in chunks.split(x.shape, x.device):
        words = rows.of(x).view(_WORDS[x.element_size()])
        if x.element_size() == 8:  # whose sign bits would cancel in pairs
            words = words ^ (words >> 32)
        for dim in reversed(range(words.ndim)):
            # Each axis starts at another multiplier, so that a transposition shows.
            start, length = dim + offsets.get(dim, 0) + (0 if dim else rows.start), words.shape[dim]
            is_shared = start + length <= len(shared)
            own = (
                shared.narrow(0, start, length)
                if is_shared
                else _multipliers(start, length, x.device)
            )
            words = (words * own).sum(-1)
        sums.append(words.long())
    return sum(sums[1:], sums[0])


def _multipliers(start: int, length: int, device: torch.device) -> Tensor:
    """Odd, so that no change of a single element is lost."""
    mixed = torch.arange(start + 1, start + 1 + length, device=device).mul_(_SPREAD)
    return mixed.bitwise_xor_(mixed >> 29).mul_(_SPREAD).bitwise_or_(1)


def _offsets(tensor: Any) -> dict[int, int]:
    """Where this rank's shard starts, along each axis that is cut."""
    offsets, lengths = dict[int, int](), list(tensor.shape)
    for axis, placement in enumerate(getattr(tensor, "placements", ())):
        if (dim := getattr(placement, "dim", None)) is not None:
            lengths[dim] = math.ceil(lengths[dim] / tensor.device_mesh.size(axis))
            place = tensor.device_mesh.get_local_rank(axis)
            offsets[dim] = offsets.get(dim, 0) + place * lengths[dim]
    return offsets
