"""One parameter's columns of a Jacobian: written out, or as the factors of outer products."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

TILE = 2**22
"""How many numbers of a Jacobian are written out at a time."""
_BAND = 192


class OuterProducts(NamedTuple):
    """Row ``owners[i]`` of the Jacobian gains the outer product of ``left[i]`` and ``right[i]``."""

    left: Tensor
    right: Tensor
    owners: Tensor

    @staticmethod
    def joined(parts: "list[OuterProducts]") -> "OuterProducts":
        return OuterProducts(*map(torch.cat, zip(*parts, strict=True)))

    def where(self, kept: Tensor) -> "OuterProducts":
        return self if kept.all() else OuterProducts(*(tensor[kept] for tensor in self))

    def vjp(self, cotangent: Tensor) -> tuple[Tensor, Tensor]:
        """Jᵀc, and the size of the terms of that sum."""
        left = self.left * cotangent[self.owners, None]
        return left.T @ self.right, (left.norm(dim=1) * self.right.norm(dim=1)).norm()

    def add_to_(self, matrix: Tensor) -> None:
        pieces = (tensor.split(max(1, TILE // matrix.shape[1])) for tensor in self)
        for left, right, owners in zip(*pieces, strict=True):
            matrix.index_add_(0, owners, (left[:, :, None] * right[:, None]).flatten(1))

    def depth(self) -> int:
        """The most outer products in one row."""
        return int(self.owners.bincount(minlength=1).max())

    def stacked(self, count: int) -> "Factored":
        owners, order = self.owners.sort(stable=True)
        slots = torch.arange(len(owners), device=owners.device) - torch.searchsorted(owners, owners)
        depth, indices = self.depth(), torch.empty_like(owners)
        indices[order] = owners * depth + slots
        left, right = (
            factor.new_zeros(count * depth, factor.shape[1]).index_copy_(0, indices, factor)
            for factor in (self.left, self.right)
        )
        return Factored(left.unflatten(0, (count, depth)), right.unflatten(0, (count, depth)))


@dataclass(frozen=True)
class Dense:
    matrix: Tensor

    def rows(self, span: slice) -> Tensor:
        return self.matrix[span]

    def jvp(self, vector: Tensor) -> Tensor:
        return self.matrix @ vector

    def vjp(self, cotangent: Tensor) -> Tensor:
        return cotangent @ self.matrix

    def add_kernel_(self, kernel: Tensor, scales: Tensor) -> None:
        """Add the lower triangle of J·diag(scales)²·Jᵀ."""
        width = max(1, TILE // len(kernel))
        for tile, scale in zip(self.matrix.split(width, dim=1), scales.split(width), strict=True):
            add_gram_(kernel, tile * scale)


@dataclass(frozen=True)
class Factored:
    """Row i is ``left[i].T @ right[i]``, flattened."""

    left: Tensor
    right: Tensor

    def rows(self, span: slice) -> Tensor:
        return (self.left[span].mT @ self.right[span]).flatten(1)

    def jvp(self, vector: Tensor) -> Tensor:
        return (self.left @ vector.view(self.left.shape[2], -1)).mul_(self.right).sum(dim=(1, 2))

    def vjp(self, cotangent: Tensor) -> Tensor:
        left = self.left * cotangent[:, None, None]
        return (left.flatten(0, 1).T @ self.right.flatten(0, 1)).flatten()

    def add_kernel_(self, kernel: Tensor, scales: Tensor) -> None:
        (count, depth, height), width = self.left.shape, self.right.shape[2]
        if depth**2 * (height + width) < height * width and (scales == scales[0]).all():
            return self._add_kernel_of_factors_(kernel, float(scales[0]) ** 2)
        step = max(1, TILE // count // width)
        for left, scale in zip(self.left.split(step, 2), scales.split(step * width), strict=True):
            add_gram_(kernel, (left.mT @ self.right).flatten(1).mul_(scale))
        return None

    def _add_kernel_of_factors_(self, kernel: Tensor, weight: float) -> None:
        """⟨a ⊗ b, c ⊗ d⟩ = ⟨a, c⟩⟨b, d⟩."""
        layers = list(zip(self.left.unbind(1), self.right.unbind(1), strict=True))
        for band, before in _bands(len(kernel)):
            for a, b in layers:
                for c, d in layers:
                    factors = a[band] @ c[before].T, b[band] @ d[before].T
                    kernel[band, before].addcmul_(*factors, value=weight)


Block = Dense | Factored


def add_gram_(gram: Tensor, rows: Tensor) -> None:
    """Add the lower triangle of rows·rowsᵀ, which is half the work and all that Cholesky reads."""
    for band, before in _bands(len(gram)):
        gram[band, before].addmm_(rows[band], rows[before].T)


def _bands(size: int) -> list[tuple[slice, slice]]:
    return [(slice(start, start + _BAND), slice(start + _BAND)) for start in range(0, size, _BAND)]
