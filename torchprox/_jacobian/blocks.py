"""One parameter's columns of a Jacobian: written out, or as the factors of outer products."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchprox._core import tensors

TILE = 2**22
"""How many numbers of a Jacobian are written out at a time."""
_BAND = 192
_PROBED_ROWS = 8
_TINY = 1e-300


class OuterProducts(NamedTuple):
    """Row ``owners[i]`` of the Jacobian gains the outer product of ``left[i]`` and ``right[i]``."""

    left: Tensor
    right: Tensor
    owners: Tensor

    @staticmethod
    def joined_by_shape(parts: "list[OuterProducts]") -> "list[OuterProducts]":
        """As few as hold the same products."""
        alike = tensors.group_by(part.left.shape[1] for part in parts).values()
        columns = (zip(*(parts[index] for index in indices), strict=True) for indices in alike)
        return [OuterProducts(*map(torch.cat, each)) for each in columns]

    def numel(self) -> int:
        return self.left.numel() + self.right.numel()

    def vjp(self, cotangent: Tensor) -> tuple[Tensor, Tensor]:
        """Jᵀc, and the size of the terms of that sum."""
        left = self.left * cotangent[self.owners, None]
        return (left.T @ self.right).flatten(), (left.norm(dim=1) * self.right.norm(dim=1)).norm()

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

    def column_squares(self) -> Tensor:
        return torch.linalg.vector_norm(self.matrix, dim=0).square()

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

    def column_squares(self) -> Tensor:
        """Their mean stands for each, since it needs no row written out."""
        total = ((self.left @ self.left.mT) * (self.right @ self.right.mT)).sum().clamp_min(0)
        columns = self.left.shape[2] * self.right.shape[2]
        return (total / columns).expand(columns)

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
        depth = self.left.shape[1]
        for band, before in _bands(len(kernel), max(1, _BAND // depth)):
            a, b = (
                f[band].flatten(0, 1) @ f[before].flatten(0, 1).T for f in (self.left, self.right)
            )
            products = a.mul_(b).unflatten(0, (-1, depth)).sum(dim=1)
            kernel[band, before].add_(products.unflatten(1, (-1, depth)).sum(dim=2), alpha=weight)

    def compressed(self, tolerance: float) -> "Factored":
        """The same rows from fewer outer products, if one side's vectors depend on each other.

        Each order of derivative doubles the products, but adds few directions to a layer's inputs.
        """
        probe = slice(None, None, max(1, len(self.left) // _PROBED_ROWS))
        ranks = [
            int(
                torch.linalg.matrix_rank(
                    normalize(side[probe], dim=2, eps=_TINY), rtol=tolerance
                ).max()
            )
            for side in (self.left, self.right)
        ]
        if min(ranks) == self.left.shape[1]:
            return self
        if ranks[0] < ranks[1]:
            return Factored(*_gram_schmidt(self.left, self.right, tolerance))
        return Factored(*_gram_schmidt(self.right, self.left, tolerance)[::-1])


def _gram_schmidt(vectors: Tensor, partners: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Rewrite each row's Σ vectorₖ ⊗ partnerₖ in a basis of its vectors."""
    (count, depth, _), basis = vectors.shape, vectors.clone()
    floors = tolerance * torch.linalg.vector_norm(vectors, dim=2, keepdim=True)
    coefficients = vectors.new_zeros(count, depth, depth)
    for k in range(depth):
        norm = torch.linalg.vector_norm(basis[:, k], dim=1, keepdim=True)
        unit = (basis[:, k] * torch.where(norm <= floors[:, k], 0, 1 / norm))[:, None]
        coefficients[:, k, k:] = along = torch.linalg.vecdot(basis[:, k:], unit)
        basis[:, k:].addcmul_(along[:, :, None], unit, value=-1)
        basis[:, k] = unit[:, 0]
    is_kept = coefficients.diagonal(dim1=1, dim2=2) != 0
    kept = is_kept.argsort(dim=1, descending=True, stable=True)[
        :, : max(1, int(is_kept.sum(1).max()))
    ]
    rows = torch.arange(count, device=kept.device)[:, None]
    return basis[rows, kept], coefficients[rows, kept] @ partners


Block = Dense | Factored


def add_gram_(gram: Tensor, rows: Tensor) -> None:
    """Add the lower triangle of rows·rowsᵀ, which is half the work and all that Cholesky reads."""
    for band, before in _bands(len(gram)):
        gram[band, before].addmm_(rows[band], rows[before].T)


def _bands(size: int, height: int = _BAND) -> list[tuple[slice, slice]]:
    return [(slice(top, top + height), slice(top + height)) for top in range(0, size, height)]
