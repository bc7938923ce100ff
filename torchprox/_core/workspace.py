"""The memory of an inner loop: flat vectors, so its arithmetic is a few kernels, used again."""

from collections.abc import Hashable, Sequence
from typing import TypeVar

from torch import Tensor

from torchprox._core import memory, tensors
from torchprox._core.tensors import Vector

T = TypeVar("T")


class _Flat(list[Tensor]):
    views: Vector | None = None
    """Kept with the memory, since making them costs a call for each parameter."""


class Workspace:
    """Hands out vectors of flat chunks. Tensors share one if device, dtype and label agree."""

    def __init__(self, like: Vector, labels: Sequence[Hashable]) -> None:
        pairs = zip(like, labels, strict=True)
        members = tensors.group_by((tensor.device, tensor.dtype, label) for tensor, label in pairs)
        self._kinds = list(members)
        self._members = list(members.values())
        self._shapes = [tensor.shape for tensor in like]
        self._sizes = [[like[index].numel() for index in chunk] for chunk in self._members]
        self._spare: list[_Flat] = []

    def per_chunk(self, values: Sequence[T]) -> list[T]:
        """From one value a tensor to one a chunk, for values that are part of the label."""
        return [values[chunk[0]] for chunk in self._members]

    def take(self) -> Vector:
        """A vector that holds anything. It is the caller's for good, unless given back."""
        if self._spare:
            return self._spare.pop()
        chunks = zip(self._sizes, self._kinds, strict=True)
        return _Flat(
            memory.empty(sum(sizes), device, dtype) for sizes, (device, dtype, _) in chunks
        )

    def give_back(self, *vectors: Vector) -> None:
        """Take these vectors' memory, and empty them so that nobody can read it by mistake."""
        for vector in vectors:
            if vector and isinstance(vector, _Flat):
                self._spare.append(spare := _Flat(vector))
                spare.views, vector.views = vector.views, None
                vector.clear()

    def free_spare(self) -> None:
        self._spare.clear()

    def pack(self, x: Vector) -> Vector:
        """A flat copy."""
        flat = self.take()
        tensors.copy_(self.views(flat), x)
        return flat

    def views(self, flat: Vector) -> Vector:
        """A flat vector, seen in the original shapes and order."""
        if isinstance(flat, _Flat) and flat.views is not None:
            return flat.views
        pieces: dict[int, Tensor] = {}
        for chunk, members, sizes in zip(flat, self._members, self._sizes, strict=True):
            pieces.update(zip(members, chunk.split_with_sizes(sizes), strict=True))
        shapes = enumerate(self._shapes)
        views = [pieces[i] if len(shape) == 1 else pieces[i].view(shape) for i, shape in shapes]
        if isinstance(flat, _Flat):
            flat.views = views
        return views
