"""Arithmetic on lists of tensors. A trailing underscore works in place, as in torch."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import accumulate
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchprox._core import memory

K = TypeVar("K", bound=Hashable)
Vector = list[Tensor]
"""One vector, held as several tensors that may differ in shape, device and dtype."""

LOW_PRECISION = {
    torch.float16: torch.float32,
    torch.bfloat16: torch.float32,
    torch.complex32: torch.complex64,
}
"""Dtypes that would round small updates away, and the wider ones used for arithmetic."""
SHARDED_DIFFERENTLY = (
    "This state is sharded differently from the model. Save and load it with "
    "torch.distributed.checkpoint, or gather it first with StateDictOptions(full_state_dict=True)."
)


def is_sharded(tensor: Tensor) -> bool:
    """Whether this is a DTensor. Duck-typed, because importing that class takes a second."""
    return hasattr(tensor, "_local_tensor")


def local(tensor: Any) -> Tensor:
    """The part of a tensor that this rank holds: all of it, unless it is a DTensor."""
    return getattr(tensor, "_local_tensor", tensor)


def plain(value: Any) -> Any:
    """This rank's part, with a complex number seen as two real ones, as torch's optimizers do."""
    value = local(value)
    is_complex = isinstance(value, Tensor) and value.is_complex()
    return torch.view_as_real(value.detach().resolve_conj()) if is_complex else value


def working_dtype(tensor: Tensor) -> torch.dtype:
    return LOW_PRECISION.get(tensor.dtype, tensor.dtype)


def precision(x: Vector) -> float:
    """The relative rounding error of the most precise tensor."""
    return min(torch.finfo(tensor.dtype).eps for tensor in x)


def real_shape(tensor: Tensor) -> tuple[int, ...]:
    """Of the whole tensor, with a complex number as two real ones."""
    return (*tensor.shape, 2) if tensor.is_complex() else tuple(tensor.shape)


def fills_its_storage(tensor: Tensor) -> bool:
    return tensor.is_contiguous() and tensor.nbytes == tensor.untyped_storage().nbytes()


def whole(tensor: Any) -> Tensor:
    """All of a tensor. For a DTensor that is a collective."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def wrapped_like(value: Tensor, like: Tensor) -> Tensor:
    """The inverse of ``plain``, in the same memory."""
    return sharded_like(torch.view_as_complex(value) if like.is_complex() else value, like)


def sharded_like(shard: Tensor, like: Any) -> Tensor:
    """The inverse of ``local``, in the same memory."""
    if not is_sharded(like):
        return shard
    layout = {"shape": like.shape, "stride": like.stride()}
    return type(like).from_local(shard, like.device_mesh, like.placements, **layout)


def copy_like(value: Any, like: Any, dtype: torch.dtype) -> Tensor:
    """A copy that is laid out and sharded like another tensor, from a whole one or such a shard."""
    value = value.detach()
    if is_sharded(value):
        if value.device_mesh != getattr(like, "device_mesh", None):
            raise ValueError(SHARDED_DIFFERENTLY)
    elif is_sharded(like):
        from torch.distributed.tensor import distribute_tensor  # loaded already, for ``like``

        value = distribute_tensor(value, like.device_mesh, like.placements, src_data_rank=None)
    return torch.empty_like(like, dtype=dtype).copy_(value)


def dense_gradient(grad: Tensor | None, like: Tensor) -> Tensor:
    """Zeros for a missing gradient, and a dense copy of a sparse one."""
    if grad is None:
        return torch.zeros_like(like)
    return grad if grad.layout is torch.strided else grad.to_dense()


def new_buffer(param: Tensor) -> Tensor:
    """Zeros to keep as a parameter's state, laid out and sharded like it."""
    return torch.zeros_like(param, dtype=working_dtype(param))


def group_by(keys: Iterable[K]) -> dict[K, list[int]]:
    """The indices at which each key stands, in the order in which the keys first appear."""
    indices: dict[K, list[int]] = {}
    for index, key in enumerate(keys):
        indices.setdefault(key, []).append(index)
    return indices


def group_by_device_and_dtype(*vectors: Sequence[Tensor]) -> list[Sequence[int]]:
    """The indices of the tensors that can share a foreach kernel.

    One odd dtype, device or stride makes torch launch a kernel for every tensor of a list, and
    some versions copy into a list of mixed dtypes wrongly on CUDA.
    """
    first = vectors[0]
    if not first or {(t.is_cpu, t.dtype) for t in first} == {(True, first[0].dtype)}:
        return [range(len(first))] if first else []
    keys = (
        (row[0].device, all(t.stride() == row[0].stride() for t in row), *(t.dtype for t in row))
        for row in zip(*vectors, strict=True)
    )
    return list(group_by(keys).values())


def foreach(function: Any, *arguments: Any, **options: Any) -> Vector:
    """Call one of torch's foreach functions once for each kind of tensor."""
    lists = [a for a in arguments if isinstance(a, list) and a and isinstance(a[0], Tensor)]
    parts = group_by_device_and_dtype(*lists) if arguments[0] else []
    if len(parts) == 1:
        return list(function(*arguments, **options) or ())
    results = list(arguments[0])
    for indices in parts:
        picked = ([a[i] for i in indices] if isinstance(a, list) else a for a in arguments)
        for index, result in zip(indices, function(*picked, **options) or (), strict=False):
            results[index] = result
    return results


def clone(x: Sequence[Tensor]) -> Vector:
    if any(t.is_sparse or is_sharded(t) for t in x):
        return [tensor.detach().clone() for tensor in x]
    with torch.no_grad():
        if _is_huge(x):
            return copy_into_block(list(x), x[0].dtype)[1]
        if hasattr(torch, "_foreach_clone"):
            return foreach(torch._foreach_clone, list(x))
        return [tensor.clone() for tensor in x]


def copy_into_block(x: Vector, dtype: torch.dtype) -> tuple[Tensor, Vector]:
    """Copies of tensors of one device in one flat tensor, and views that are laid out like them."""
    block, views = block_like(x, dtype)
    copy_(views, x)
    return block, views


def block_like(x: Vector, dtype: torch.dtype) -> tuple[Tensor, Vector]:
    """The same, with nothing in it yet."""
    sizes = (-(-tensor.numel() // 16) * 16 for tensor in x)  # aligned, for vectorised kernels
    *starts, end = accumulate(sizes, initial=0)
    block = memory.empty(end, x[0].device, dtype)
    dense = (t if t.is_contiguous() else torch.empty_like(t, device="meta") for t in x)
    pairs = zip(dense, starts, strict=True)
    return block, [block.as_strided(t.shape, t.stride(), start) for t, start in pairs]


def _is_huge(x: Sequence[Tensor]) -> bool:
    """Whether a temporary like this is better made in one block: see ``memory.empty``."""
    if not x or not x[0].is_cpu or sum(tensor.nbytes for tensor in x) < memory.HUGE:
        return False
    return all(tensor.is_cpu and tensor.dtype is x[0].dtype for tensor in x)


def zero_(x: Vector) -> Vector:
    foreach(torch._foreach_zero_, x)
    return x


def zeros_like(x: Vector) -> Vector:
    return [torch.zeros_like(tensor) for tensor in x]


def numbers(values: Sequence[float], like: Tensor) -> Tensor:
    return torch.tensor(values, dtype=like.dtype, device="cpu").to(like.device)


def copy_(x: Vector, source: Vector) -> None:
    foreach(torch._foreach_copy_, x, source)


def put_back_(x: Vector, source: Vector) -> None:
    """Undo a change, unseen by autograd: a graph that was built before it is still good."""
    with torch.inference_mode():  # which may also write to what validation has made
        copy_([tensor.data for tensor in x], source)


def add(x: Vector, y: Vector, alpha: float = 1.0) -> Vector:
    if _is_huge(x):
        return add_into(block_like(x, x[0].dtype)[1], x, y, alpha)
    return foreach(torch._foreach_add, x, y, alpha=alpha)


def add_(x: Vector, y: Vector, alpha: float = 1.0) -> None:
    foreach(torch._foreach_add_, x, y, alpha=alpha)


def sub(x: Vector, y: Vector) -> Vector:
    return add(x, y, -1.0)


def scale(x: Vector, factor: Any) -> Vector:
    """Multiply by a number, or by a list of numbers or of tensors."""
    return foreach(torch._foreach_mul, x, factor)


def scale_(x: Vector, factor: Any) -> None:
    foreach(torch._foreach_mul_, x, factor)


def lerp_(x: Vector, y: Vector, share: float | list[float]) -> None:
    foreach(torch._foreach_lerp_, x, y, share)


def add_into(out: Vector, x: Vector, y: Vector, alpha: float = 1.0) -> Vector:
    """x + alpha·y. No foreach function takes ``out``, so many launches are traded for a pass."""
    if len(out) > 2 and not out[0].is_cpu:
        copy_(out, add(x, y, alpha))
    else:
        for result, a, b in zip(out, x, y, strict=True):
            torch.add(a, b, alpha=alpha, out=result)
    return out


def scale_into(out: Vector, x: Vector, factor: Any) -> Vector:
    """``scale`` into ``out``, for vectors of a few flat tensors."""
    factors = factor if isinstance(factor, list) else [factor] * len(x)
    for result, a, b in zip(out, x, factors, strict=True):
        torch.mul(a, b, out=result)
    return out


def cache_sized_runs(x: Vector, span: slice) -> Iterator[slice]:
    """Cut a span of tensors so that several passes over one run find it in the CPU's cache."""
    start, size = span.start, 0
    for index in range(span.start, span.stop - 1):
        size += x[index].nbytes if x[index].is_cpu else 0
        if size >= 2**18:
            yield slice(start, index + 1)
            start, size = index + 1, 0
    yield slice(start, span.stop)


def conform(values: Any, like: Vector, source: str) -> Vector:
    """Check what a user's function returned, since a wrong shape would broadcast silently."""
    tensors = [values] if isinstance(values, Tensor) else values
    expected = [tuple(tensor.shape) for tensor in like]
    if isinstance(tensors, Sequence) and all(isinstance(tensor, Tensor) for tensor in tensors):
        found: Any = [tuple(plain(tensor).shape) for tensor in tensors]
    else:
        found = type(values).__name__
    if found != expected:
        raise ValueError(f"{source} must return tensors of shapes {expected}, but gave {found}.")
    return [plain(new).detach().to(old) for new, old in zip(tensors, like, strict=True)]
