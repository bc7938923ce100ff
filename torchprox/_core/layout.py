"""Packs many small tensors into a few flat ones, so that a solver's arithmetic is a few kernels."""

from collections.abc import Hashable, Sequence
from typing import TypeVar

from torch import Tensor
from torch._utils import _flatten_dense_tensors

from torchprox._core.tensors import Vector

T = TypeVar("T")


class Layout:
    """Tensors share a flat chunk when their device, dtype and label agree. Packing copies."""

    def __init__(self, like: Vector, labels: Sequence[Hashable]) -> None:
        members: dict[Hashable, list[int]] = {}
        for index, (tensor, label) in enumerate(zip(like, labels, strict=True)):
            members.setdefault((tensor.device, tensor.dtype, label), []).append(index)
        self._like = like
        self._members = list(members.values())
        self._sizes = [[like[index].numel() for index in chunk] for chunk in self._members]

    def per_chunk(self, values: Sequence[T]) -> list[T]:
        """From one value a tensor to one a chunk, for values that are part of the label."""
        return [values[chunk[0]] for chunk in self._members]

    def empty(self) -> Vector:
        first = self.per_chunk(self._like)
        return [like.new_empty(sum(sizes)) for like, sizes in zip(first, self._sizes, strict=True)]

    def pack(self, x: Vector) -> Vector:
        return [_flatten([x[index] for index in members]) for members in self._members]

    def views(self, chunks: Vector) -> Vector:
        """The chunks seen in the original shapes and order."""
        views = list(self._like)
        for flat, members, sizes in zip(chunks, self._members, self._sizes, strict=True):
            for index, piece in zip(members, flat.split_with_sizes(sizes), strict=True):
                views[index] = piece.view_as(views[index])
        return views


def _flatten(parts: Vector) -> Tensor:
    flat = _flatten_dense_tensors(parts)
    return flat.clone() if len(parts) == 1 else flat  # of one tensor it makes a view
