"""Sums over the slices of tensors that are read in chunks, and masks of whole slices."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchprox._core import Vector
from torchprox._core.chunks import Rows
from torchprox._core.tensors import local
from torchprox._distributed.chunked import ChunkedVector
from torchprox.prox._selection import Masks


def block_sums(values: ChunkedVector, dim: int, block_size: int, dtype: torch.dtype) -> Vector:
    """Each whole tensor's sums over its blocks of slices. They are small, so all ranks get them."""
    sums = []
    for index, param in enumerate(values.params):
        sums.append(torch.zeros(param.shape[dim], dtype=dtype, device=param.device))
        others = [axis for axis in range(param.ndim) if axis != dim % param.ndim]
        for rows, own in _chunks_of(sums[-1], values, index, dim):
            chunk = values.values(index, rows)
            own.add_(chunk.sum(others, keepdim=True) if others else chunk)
    return [each.unflatten(0, (-1, block_size)).sum(1) for each in values.summed(sums)]


def block_masks(chosen: Vector, like: ChunkedVector, dim: int, block_size: int) -> Masks:
    """From a flag for each block, the masks of this rank's chunks."""
    for index, (flags, param) in enumerate(zip(chosen, like.params, strict=True)):
        for rows, own in _chunks_of(flags.repeat_interleave(block_size), like, index, dim):
            yield index, rows, own.expand_as(rows.of(local(param)))


def least_but(costs: Tensor, kept: int) -> Tensor:
    """Flags of all but the ``kept`` greatest costs. Ties go to the first, as in ``least``."""
    return costs.argsort(stable=True).argsort() < len(costs) - kept


def _chunks_of(
    slices: Tensor, like: ChunkedVector, index: int, dim: int
) -> Iterator[tuple[Rows, Tensor]]:
    """Of a value for each slice, the views that broadcast against each chunk of this shard."""
    sharding, ndim = like.shardings[index], like.params[index].ndim
    if sharding.dim == (dim := dim % ndim):
        shard = sharding.rows(like.ranks.rank, len(slices))
        slices = slices.narrow(0, shard.start, len(shard))
    slices = slices.view([len(slices) if axis == dim else 1 for axis in range(ndim)])
    return ((rows, rows.of(slices) if dim == 0 else slices) for rows in like.rows(index))
