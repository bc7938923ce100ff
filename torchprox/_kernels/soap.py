"""SOAP's rotations (Vyas et al., 2024), and two corrections of the rotated step.

Each covariance is whitened by the other, as in KL-Shampoo (Lin et al., 2025), and is kept in its
own basis, like the moments.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

ROWS, COLUMNS = -2, -1

CLIPPED_VALUES = 4
"""How many of a step's singular values are clipped."""
NOISE = 0.25
"""The size of a step's elements when its gradients are noise, which momentum averages down."""
_EIGENVALUE_FLOOR = 1e-5
"""Below this fraction of the largest eigenvalue, float32 cannot tell directions apart."""
_DAMPING = 2e-3
"""The fraction of its norm by which a column leans on its old direction. It bounds the condition
number, so that two passes of Cholesky-QR are enough, and it leaves the fixed point where it is."""
_TINY = 1e-30


class KroneckerFactor(NamedTuple):
    """One side of a stack of matrices, cut into ``blocks`` diagonal blocks of width w.

    Its tensors have shape [B·blocks, w, w]. Where w does not divide the side, the last block is
    padded with coordinates that never get a gradient.
    """

    axis: int
    blocks: int
    basis: Tensor
    covariance: Tensor
    """The gradient's running covariance, in that basis."""
    window: float
    """The gradients that the covariance averages over."""


def project(x: Tensor, factors: list[KroneckerFactor]) -> Tensor:
    """QᵀXP, for the bases Q of the rows and P of the columns."""
    for factor in factors:
        x = _multiply(x, factor, factor.basis)
    return x


def project_back(x: Tensor, factors: list[KroneckerFactor]) -> Tensor:
    """QXPᵀ."""
    for factor in factors:
        x = _multiply(x, factor, factor.basis.mT)
    return x


def gram(x: Tensor, factor: KroneckerFactor) -> Tensor:
    """The diagonal blocks of XXᵀ for the rows, and of XᵀX for the columns."""
    pieces = x if factor.blocks == 1 else _split(x, factor)
    return pieces.bmm(pieces.mT) if factor.axis == ROWS else pieces.mT.bmm(pieces)


def update_factors_(
    factors: list[KroneckerFactor], rotated: Tensor, exp_avg_sq: Tensor, eps: Tensor, weight: Tensor
) -> None:
    """Add a rotated gradient to the covariances, with each row or column over its running size.

    ``weight`` is v's bias correction 1 − β₂ᵗ. Where it is 0, the covariances stay as they are.
    """
    floor = (eps * eps).clamp_min_(torch.finfo(eps.dtype).tiny)
    for factor in factors:
        variance = exp_avg_sq.mean(factor.axis, keepdim=True).clamp_min_(floor)
        decay_covariance_(factor, weight)
        factor.covariance.add_(gram(rotated * variance.div_(weight).rsqrt_(), factor))


def decay_covariance_(factor: KroneckerFactor, weight: Tensor) -> None:
    covariance = factor.covariance.view(len(weight), -1, factor.covariance.shape[-1])
    covariance.addcmul_(covariance, weight.sign(), value=-1 / factor.window)


def init_eigenbasis_(factors: list[KroneckerFactor], grad: Tensor) -> None:
    """Take the bases from a first gradient, or the first step would be Adam's, and too long."""
    for factor in factors:
        set_eigenbasis_(factor, gram(grad, factor))


def set_eigenbasis_(factor: KroneckerFactor, covariance: Tensor) -> None:
    """From a covariance in the weights' own basis."""
    factor.basis.lerp_(*_orthogonal_iteration(covariance, basis=None))


def update_eigenbasis_(
    factor: KroneckerFactor, means: list[Tensor], exp_avg_sq: Tensor, where: Tensor | None = None
) -> None:
    """Rotate a basis towards its covariance's eigenvectors, and the moments with it."""
    rotate_moments_(factor, rotate_eigenbasis_(factor, where), means, exp_avg_sq)


def rotate_eigenbasis_(factor: KroneckerFactor, where: Tensor | None) -> Tensor:
    """Returns the rotation from the old basis to the new.

    A block stays as it is if its factorisation fails, or if ``where`` is 0 at its matrix.
    """
    basis, weight = _orthogonal_iteration(factor.covariance, factor.basis)
    if where is not None:
        weight.view(len(where), -1, 1).mul_(where.sign())
    identity = torch.eye(basis.shape[-1], dtype=basis.dtype, device=basis.device)
    rotation = factor.basis.mT.bmm(basis).lerp_(identity, 1 - weight)
    factor.basis.lerp_(basis, weight)
    torch.bmm(rotation.mT.bmm(factor.covariance), rotation, out=factor.covariance)
    return rotation


def rotate_moments_(
    factor: KroneckerFactor, rotation: Tensor, means: list[Tensor], exp_avg_sq: Tensor
) -> None:
    """``exp_avg_sq`` is rotated as independent variances."""
    rotated = [_multiply(mean, factor, rotation) for mean in means]
    rotated.append(_multiply(exp_avg_sq, factor, rotation.square()))
    torch._foreach_copy_([*means, exp_avg_sq], rotated)


def may_have_spikes(x: Tensor, factors: list[KroneckerFactor]) -> bool:
    """A small matrix has few singular values, and none can stand far above the rest.

    Rows that are not rotated may be a table's, each of which is updated without the others.
    """
    sides = x.shape[1:]
    is_large = min(sides) > 2 * CLIPPED_VALUES and max(sides) > 8 * CLIPPED_VALUES
    return is_large and any(factor.axis == ROWS for factor in factors)


def clip_top_singular_values_(step: Tensor, signal: Tensor) -> None:
    """Bring each matrix's greatest singular values down to those of noise.

    Dividing by √v bounds a step's elements, but not its singular values. A gradient that the basis
    has not met yet comes out as one pattern of ±1, which changes a layer's output √width/2 times as
    much as noise of that size. Such spikes are few, so a sketch finds them. The fraction ``signal``
    of each stays, since a gradient that steps do not change shows that they are not too long.
    """
    limit = NOISE * _spectral_norm_of_signs(step)
    # The few directions are kept as rows, since BLAS is several times quicker that way round.
    sketch = step.narrow(COLUMNS, 0, CLIPPED_VALUES).mT.bmm(step)
    directions = cholesky_qr(sketch.mT, shifted=True)[0].mT
    spikes = directions.bmm(step.mT)
    sizes = torch.linalg.vector_norm(spikes, dim=COLUMNS, keepdim=True).clamp_min_(limit)
    cuts = torch.full_like(sizes, limit).sub_(sizes).div_(sizes)
    cuts.addcmul_(cuts, signal.clamp_max(1), value=-1)
    step.baddbmm_(spikes.mul_(cuts).mT, directions)


def add_normalized_momentum_(step: Tensor, exp_avg: Tensor, signal: Tensor, weight: Tensor) -> None:
    """Add weight·(2ρ − 1)₊·(√m + √n)·M/‖M‖: a step along the mean, where it outweighs the noise.

    A rotation can gather a matrix's whole gradient in one coordinate, which Adam's direction moves
    no further than any other.
    """
    length = torch.addcmul(weight, weight, signal.clamp(0.5, 1), value=-2)
    length.div_(torch.linalg.vector_norm(exp_avg, dim=(1, 2), keepdim=True)).nan_to_num_(0, 0, 0)
    step.addcmul_(exp_avg, length, value=-_spectral_norm_of_signs(step))


def cholesky_qr(x: Tensor, *, shifted: bool) -> tuple[Tensor, Tensor]:
    """The Q of x = QR, from R = chol(xᵀx), and Cholesky's error code for each matrix.

    ``torch.linalg.qr`` loops over a batch on CUDA, and older MPS lacks it. A shift keeps the Gram
    matrix definite (Fukaya et al., 2020). A column that nearly depends on those before it then
    comes out short, and a second pass makes it orthonormal.
    """
    square = x.mT.bmm(x)
    if shifted:
        diagonal, roundings = square.diagonal(dim1=1, dim2=2), 4 * max(x.shape[-1], 8)
        diagonal.add_(diagonal.clamp_min(_TINY), alpha=roundings * torch.finfo(x.dtype).eps)
    lower, error = torch.linalg.cholesky_ex(square)
    return torch.linalg.solve_triangular(lower.mT, x, upper=True, left=False), error


def _orthogonal_iteration(covariance: Tensor, basis: Tensor | None) -> tuple[Tensor, Tensor]:
    """A basis after one step of orthogonal iteration, and 1 or 0 for each block's success.

    ``covariance`` is given in ``basis``, for which None stands for the identity.
    """
    count, width, _ = covariance.shape
    top = covariance.diagonal(dim1=1, dim2=2).amax(1).clamp_min_(_TINY)
    scaled = covariance / top.view(count, 1, 1)
    diagonal = scaled.diagonal(dim1=1, dim2=2)
    order = diagonal.clamp_min(_EIGENVALUE_FLOOR).argsort(descending=True, stable=True)
    diagonal.add_(torch.linalg.vector_norm(scaled, dim=2), alpha=_DAMPING).add_(_EIGENVALUE_FLOOR)
    # The matrix is symmetric, and its rows are quicker to sort than its columns.
    order += torch.arange(0, count * width, width, device=order.device).unsqueeze(1)
    ordered = scaled.view(-1, width).index_select(0, order.flatten()).view_as(scaled).mT
    rough, error = cholesky_qr(ordered, shifted=True)
    # The second pass is made on the new basis, so that rounding does not pile up over a long run.
    new, second_error = cholesky_qr(rough if basis is None else basis.bmm(rough), shifted=False)
    succeeded = new.sum((1, 2)).isfinite().logical_and_((error + second_error) == 0)
    return new.nan_to_num_(0, 0, 0), succeeded.to(new.dtype).view(count, 1, 1)


def _spectral_norm_of_signs(x: Tensor) -> float:
    """The greatest singular value of a matrix of random ±1, of this shape."""
    return math.sqrt(x.shape[ROWS]) + math.sqrt(x.shape[COLUMNS])


def _multiply(x: Tensor, factor: KroneckerFactor, blocks: Tensor) -> Tensor:
    """UᵀX for the rows and XU for the columns, where U has these blocks on its diagonal."""
    if factor.blocks == x.shape[COLUMNS] == 1:  # a vector, which is quicker as a row
        return x.mT.bmm(blocks).mT
    if factor.blocks == 1:
        return blocks.mT.bmm(x) if factor.axis == ROWS else x.bmm(blocks)
    count, rows, columns = x.shape
    if factor.axis == ROWS:
        return blocks.mT.bmm(_split(x, factor)).view(count, -1, columns).narrow(ROWS, 0, rows)
    product = _split(x, factor).bmm(blocks).view(count, factor.blocks, rows, -1)
    return product.transpose(1, 2).reshape(count, rows, -1).narrow(COLUMNS, 0, columns)


def _split(x: Tensor, factor: KroneckerFactor) -> Tensor:
    """[B, m, n] as [B·blocks, w, n] for the rows, and as [B·blocks, m, w] for the columns."""
    (count, rows, columns), width = x.shape, factor.basis.shape[-1]
    if padding := factor.blocks * width - x.shape[factor.axis]:
        x = torch.constant_pad_nd(x, (0, 0, 0, padding) if factor.axis == ROWS else (0, padding))
    if factor.axis == ROWS:
        return x.reshape(-1, width, columns)
    return x.reshape(count, rows, factor.blocks, width).transpose(1, 2).reshape(-1, rows, width)
