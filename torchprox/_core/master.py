"""The float32 master weights behind half-precision parameters, which small updates would not move.

A state's ``master`` is either that float32 copy, or for bfloat16 weights an int16 tensor with the
bits by which the copy differs from them.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchprox._core import tensors
from torchprox._core.tensors import Vector

KEY = "master"
REMAINDER = torch.int16


def widened(weights: Tensor, master: Tensor) -> Tensor:
    """The weights in working precision, in new memory."""
    wide = weights.to(tensors.working_dtype(weights))
    if not _is_copy(master):
        master = (wide.view(torch.int32) + master).view(torch.float32)
    # Where someone else has changed a weight, its master is out of date.
    return torch.where(master.to(weights.dtype) == weights, master, wide, out=wide)


def stored(wide: Tensor, dtype: torch.dtype) -> Tensor:
    """What to keep as the master of these float32 weights."""
    if dtype is not REMAINDER:
        return wide
    rounded = wide.bfloat16().float().view(torch.int32)
    return (wide.view(torch.int32) - rounded).clamp_max_(2**15 - 1).to(REMAINDER)


def converted(param: Tensor, master: Tensor | None, dtype: torch.dtype) -> Tensor:
    """A parameter's master in this dtype, from the one that it has, if any."""
    if master is None or not (_is_copy(master) or param.dtype is torch.bfloat16):
        is_copy = dtype is not REMAINDER
        return param.detach().to(dtype) if is_copy else torch.zeros_like(param, dtype=dtype)
    if _is_copy(master) == (dtype is not REMAINDER):
        return master.to(param.device, dtype)
    own = tensors.local(param).detach()
    wide = widened(own, tensors.local(master).to(own.device))
    return tensors.sharded_like(stored(wide, dtype), param)


def read(weights: Vector, masters: Vector) -> tuple[Tensor, Vector]:
    """Weights of one device and dtype in float32: as one flat tensor, and as views of that."""
    narrow, _ = tensors.copy_into_block(weights, weights[0].dtype)
    kept, laid_out = tensors.block_like(weights, masters[0].dtype)
    tensors.copy_(laid_out, masters)
    block = widened(narrow, kept)
    return block, _views_like(laid_out, kept, block)


def store_(masters: Vector, block: Tensor, wide: Vector) -> None:
    """Set the masters from float32 weights, which are given as ``read`` gives them."""
    tensors.copy_(masters, _views_like(wide, block, stored(block, masters[0].dtype)))


@contextmanager
def editing(weights: Vector, masters: list[Tensor | None]) -> Iterator[Vector]:
    """Yield weights of one device in working precision. What is done to them in place is kept."""
    point, lent = list(weights), []
    for dtype, indices in tensors.group_by(tensor.dtype for tensor in weights).items():
        if dtype in tensors.LOW_PRECISION:
            narrow, kept = [weights[i] for i in indices], [_present(masters[i]) for i in indices]
            block, wide = read(narrow, kept)
            lent.append((narrow, kept, block, wide))
            for index, view in zip(indices, wide, strict=True):
                point[index] = view
    yield point
    for narrow, kept, block, wide in lent:
        store_(kept, block, wide)
        tensors.copy_(narrow, wide)


def _is_copy(master: Tensor) -> bool:
    return master.is_floating_point() or master.is_complex()


def _present(master: Tensor | None) -> Tensor:
    assert master is not None
    return master


def _views_like(views: Vector, of: Tensor, block: Tensor) -> Vector:
    """The views that another block has in the same places."""
    shift = int(block.storage_offset()) - int(of.storage_offset())
    return [block.as_strided(v.shape, v.stride(), v.storage_offset() + shift) for v in views]
