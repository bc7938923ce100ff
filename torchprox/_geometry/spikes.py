"""Cuts the greatest singular values of a step.

Dividing each element by its usual size bounds a step's elements, but not its singular values. A
gradient that the basis has not met yet comes out as one pattern of ±1, which changes a layer's
output √width/2 times as much as noise of that size. Such spikes are few, so a sketch finds them.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

RANK = 4
"""Spikes that are cut from one step."""
NOISE = 0.25
"""The size of a step's elements when its gradients are noise, which momentum averages down."""


def may_have_spikes(shape: Sequence[int]) -> bool:
    """A small or thin matrix has few singular values, and none can stand far above the rest."""
    return min(shape[-2:]) > 2 * RANK and max(shape[-2:]) > 8 * RANK


def cut_spikes_(step: Tensor, steadiness: Tensor) -> None:
    """Bring a matrix's greatest singular values down to those of noise.

    The share ``steadiness`` of each spike stays, since a gradient that steps do not change shows
    that they are not too long.
    """
    limit = NOISE * sum(map(math.sqrt, step.shape[-2:]))
    directions = torch.linalg.qr(step.mT @ step.narrow(-1, 0, RANK)).Q
    spikes = step @ directions
    sizes = torch.linalg.vector_norm(spikes, dim=-2, keepdim=True).clamp_min_(limit)
    cuts = sizes.reciprocal_().sub_(1 / limit).mul_((1 - steadiness).clamp_min_(0))
    add_ = step.addmm_ if step.ndim == 2 else step.baddbmm_
    add_(spikes.mul_(cuts), directions.mT, alpha=limit)


def add_steady_step_(step: Tensor, mean: Tensor, steadiness: Tensor, shape: Sequence[int]) -> None:
    """Add a step along the mean gradient, as far as that mean outweighs the variance.

    A rotation can gather a matrix's whole gradient in one coordinate, which m/D moves no further
    than any other. The added step's norm is the greatest singular value of a matrix of random ±1.
    """
    weight = (2 * steadiness - 1).clamp_(0, 1)
    factor = weight.div_(torch.linalg.vector_norm(mean)).nan_to_num_(0, 0)
    step.addcmul_(mean, factor, value=sum(map(math.sqrt, shape[-2:])))
