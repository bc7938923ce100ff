"""The two sides of a matrix in a Kronecker metric: which get a factor, and how it is kept.

A side's basis and factor are block-diagonal. The square blocks lie one below the other in a tensor
of shape (experts, side, width), or (side, width) for a single matrix.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox._core import tensors
from torchprox._geometry import shapes

ROWS, COLUMNS = -2, -1

MAX_WIDTH = 512
"""Of a block. It bounds a step's products at those of a batch of a thousand or two examples."""
MAX_ASPECT = 64
"""A gradient is one sample of a side for each line of the other, and a factor needs enough."""
TABLE_ASPECT = 8
"""A long matrix this much taller than wide is taken for a table, whose rows are unrelated."""
_SHIFT = 1e-5
"""Below this share of the largest eigenvalue, float32 cannot tell directions apart."""
_TINY = 1e-30


def as_matrices(shape: Sequence[int]) -> tuple[int, ...]:
    """(rows, columns), or (experts, rows, columns). Axes of length one make no difference."""
    if 1 not in shape:
        return as_literal_matrices(shape)
    literal, own = as_literal_matrices(shape), as_literal_matrices(shapes.squeezed(shape))
    # Where both say the same, saved states have the literal layout.
    return literal if literal == (1, *own) or not shapes.is_matrix(shape) else own


def as_literal_matrices(shape: Sequence[int]) -> tuple[int, ...]:
    """The same with every axis counted, as releases up to 0.2.0 did."""
    if len(shape) == 3 and min(shape[1:]) >= max(
        shapes.MIN_MATRIX_SIDE, max(shape[1:]) / TABLE_ASPECT
    ):
        return tuple(shape)
    return (shape[0] if shape else 1, math.prod(shape[1:]))


def factor_shape(shape: Sequence[int], axis: int) -> tuple[int, ...] | None:
    """For one side of a tensor of this shape; None if it is left as it is."""
    return matrix_factor_shape(as_matrices(shape), axis)


def matrix_factor_shape(matrices: Sequence[int], axis: int) -> tuple[int, ...] | None:
    *stack, rows, columns = matrices
    side, other = (rows, columns) if axis == ROWS else (columns, rows)
    is_table = axis == ROWS and side > max(MAX_WIDTH, TABLE_ASPECT * other)
    if not 1 < side <= MAX_ASPECT * other or is_table or 0 in stack:
        return None
    return (*stack, side, math.ceil(side / math.ceil(side / MAX_WIDTH)))


def identity(shape: Sequence[int], like: Tensor) -> Tensor:
    blocks = like.new_zeros(shape)
    for block in _squares(blocks):
        block.diagonal(dim1=-2, dim2=-1).fill_(1)
    return blocks


def times(x: Tensor, blocks: Tensor, axis: int, *, back: bool = False) -> Tensor:
    """x's coordinates in a basis of one side; or, ``back``, the x with these coordinates."""
    transposed = back == (axis == COLUMNS)
    if blocks.shape[-2] == blocks.shape[-1]:
        square = blocks.mT if transposed else blocks
        return x @ square if axis == COLUMNS else square @ x
    squares = [square.mT if transposed else square for square in _squares(blocks)]
    result, width = x.new_empty(x.shape), blocks.shape[-1]
    for piece, out, square in zip(
        x.split(width, axis), result.split(width, axis), squares, strict=True
    ):
        torch.matmul(*((piece, square) if axis == COLUMNS else (square, piece)), out=out)
    return result


def average_in_(factor: Tensor, x: Tensor, axis: int, keep: float, weight: float) -> None:
    """factor ← keep·factor + weight·xxᵀ for the rows, and the same with xᵀx for the columns."""
    lines, squares = x if axis == ROWS else x.mT, _squares(factor)
    pieces = lines.split(factor.shape[-1], ROWS) if len(squares) > 1 else [lines]
    for piece, square in zip(pieces, squares, strict=True):
        add_ = square.addmm_ if square.ndim == 2 else square.baddbmm_
        add_(piece, piece.mT, beta=keep, alpha=weight)


def turn_towards_eigenvectors(factor: Tensor) -> Tensor:
    """The rotation of one step of the QR algorithm. Where that is not finite, it only sorts."""
    turn = torch.zeros_like(factor)
    for square, out in zip(_squares(factor), _squares(turn), strict=True):
        eye = torch.eye(square.shape[-1], dtype=square.dtype, device=square.device)
        diagonal = square.diagonal(dim1=-2, dim2=-1)
        top = diagonal.amax(-1, keepdim=True).clamp_min(_TINY)
        # Sorted on both axes, so that a line that never had a gradient stays exactly apart.
        order = (diagonal / top).clamp_min(_SHIFT).argsort(dim=-1, descending=True, stable=True)
        rows, columns = (order.unsqueeze(axis).expand_as(square) for axis in (COLUMNS, ROWS))
        ordered = square.gather(ROWS, rows).gather(COLUMNS, columns) / top.unsqueeze(-1)
        rotation = torch.linalg.qr(ordered.add_(eye, alpha=_SHIFT)).Q
        is_finite = rotation.sum((ROWS, COLUMNS), keepdim=True).isfinite()
        out.scatter_(ROWS, rows, rotation.where(is_finite, eye))
    return turn


class Side(NamedTuple):
    axis: int
    basis: Tensor
    factor: Tensor
    """The running covariance of the gradient, in that basis."""

    def turn_(self, turn: Tensor) -> None:
        for basis, factor, rotation in zip(*map(_squares, (*self[1:], turn)), strict=True):
            turned = basis @ rotation
            # A Newton step towards orthogonality, or rounding would pile up over a long run.
            turned = (turned @ (turned.mT @ turned)).lerp_(turned, 1.5)
            tensors.copy_([basis, factor], [turned, rotation.mT @ factor @ rotation])


def _squares(blocks: Tensor) -> list[Tensor]:
    side, width = blocks.shape[-2:]
    if side == width:
        return [blocks]
    return [block.narrow(COLUMNS, 0, block.shape[ROWS]) for block in blocks.split(width, ROWS)]
