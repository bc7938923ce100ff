"""Cuts large tensors into ranges of rows, so that temporaries do not grow with the model."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox._core import tensors
from torchprox._core.tensors import Vector

MAX_CPU_NUMEL, MAX_NUMEL = 2**17, 2**26
"""The elements of a chunk. On a CPU, glibc leaves up to a hundred freed temporaries unused in the
heap, so each must be small. An accelerator needs large ones to make up for each launch."""


class Rows(NamedTuple):
    """A range along one dimension of a tensor. By default it is the whole tensor."""

    start: int = 0
    length: int | None = None
    dim: int = 0

    def of(self, x: Tensor) -> Tensor:
        """A view, in which a scalar counts as one row."""
        if self.length is None:
            return x
        return (x if x.ndim else x.unsqueeze(0)).narrow(self.dim, self.start, self.length)


def max_numel(device: torch.device) -> int:
    return MAX_CPU_NUMEL if device.type == "cpu" else MAX_NUMEL


def split(shape: Sequence[int], device: torch.device, multiple: int = 1) -> list[Rows]:
    """The chunks of a tensor of this shape. A run of ``multiple`` rows is never cut."""
    if math.prod(shape) <= max_numel(device):
        return [Rows()]
    each = max(max_numel(device) // math.prod(shape[1:]) // multiple, 1) * multiple
    return [Rows(start, min(each, shape[0] - start)) for start in range(0, shape[0], each)]


def batches(x: Vector) -> Iterator[list[tuple[int, Rows]]]:
    """A vector's chunks, by their tensors' indices, in batches of one device and dtype.

    A batch is no larger than a chunk may be.
    """
    for (device, _), indices in tensors.group_by((t.device, t.dtype) for t in x).items():
        batch: list[tuple[int, Rows]] = []
        size = 0
        for index in indices:
            for rows in split(x[index].shape, device):
                numel = rows.of(x[index]).numel()
                if batch and size + numel > max_numel(device):
                    yield batch
                    batch, size = [], 0
                batch.append((index, rows))
                size += numel
        yield batch


def views(x: Vector, batch: list[tuple[int, Rows]]) -> Vector:
    return [rows.of(x[index]) for index, rows in batch]


def norms(x: Vector, dtype: torch.dtype | None = None) -> Vector:
    """Each tensor's norm, computed in this dtype, or else in the tensor's working precision."""
    found = list(x)
    for indices in tensors.group_by_device_and_dtype(x):
        own = [x[index] for index in indices]
        wide = dtype or tensors.working_dtype(own[0])
        casts = own[0].is_cpu and wide is not own[0].dtype  # the whole tensor, before it adds
        values = [_norm(t, wide) for t in own] if casts else torch._foreach_norm(own, 2, wide)
        for index, value in zip(indices, values, strict=True):
            found[index] = value
    return found


def _norm(x: Tensor, dtype: torch.dtype) -> Tensor:
    parts = torch._foreach_norm([rows.of(x) for rows in split(x.shape, x.device)], 2, dtype)
    return parts[0] if len(parts) == 1 else torch.linalg.vector_norm(torch.stack(parts))
