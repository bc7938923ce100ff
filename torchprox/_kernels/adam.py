"""Adam's moments, and the direction that they give (Kingma and Ba, 2015)."""

import math
from functools import cache

import torch
from torch import Tensor


def update_moments_(
    exp_avg: Tensor,
    exp_avg_sq: Tensor,
    grad: Tensor,
    weights: tuple[Tensor | float, Tensor | float],
    corrected_grad: Tensor | None = None,
) -> None:
    """m ← β₁m + (1 − β₁)g and v ← β₂v + (1 − β₂)g², for ``weights`` of (1 − β₁, 1 − β₂).

    ``corrected_grad`` stands in for g in m alone.
    """
    exp_avg.lerp_(grad if corrected_grad is None else corrected_grad, weights[0])
    exp_avg_sq.lerp_(grad * grad, weights[1])


def adam_direction(
    exp_avg: Tensor,
    exp_avg_sq: Tensor,
    grad: Tensor,
    nesterov_weight: Tensor,
    eps: Tensor,
    bias_correction: Tensor,
    is_clamped: bool,
) -> Tensor:
    """bias_correction·n/(√v + ε), where n = m + nesterov_weight·(g − m).

    With ``is_clamped`` its elements are held to ±1.
    """
    # MKL's sqrt is slower than these two, and six times so on zeros, such as a table's idle rows.
    root = exp_avg_sq.rsqrt().reciprocal_() if exp_avg_sq.is_cpu else exp_avg_sq.sqrt()
    direction = exp_avg.lerp(grad, nesterov_weight).div_(root.add_(eps))
    direction.mul_(bias_correction)
    return direction.clamp_(-1, 1) if is_clamped else direction


def signal_fraction(exp_avg: Tensor, exp_avg_sq: Tensor, bias_correction: Tensor) -> Tensor:
    """ρ = ‖m‖²/Σv of each matrix: 1 for a gradient that does not change, and near 0 for noise."""
    norm = torch.linalg.vector_norm(exp_avg, dim=(1, 2), keepdim=True).mul_(bias_correction)
    return (norm * norm).div_(exp_avg_sq.sum((1, 2), keepdim=True)).nan_to_num_()


def fused_adam_(
    param: Tensor,
    grad: Tensor,
    exp_avg: Tensor,
    exp_avg_sq: Tensor,
    *,
    betas: tuple[float, float],
    nesterov: bool,
    eps: float,
    step_size: float,
    weight_decay: float,
) -> None:
    """A whole update of one contiguous tensor on the CPU, by torch's fused kernel.

    ``step_size`` and ``weight_decay`` include the bias correction. Nesterov's n is the old m
    averaged with g by β₁², so the kernel leaves n in m, and m is then moved back along that line.
    """
    beta1, beta2 = betas
    torch._fused_adamw_(
        [param],
        [grad],
        [exp_avg],
        [exp_avg_sq],
        [],
        [_infinite_step()],
        lr=step_size,
        beta1=beta1 ** (1 + nesterov),
        beta2=beta2,
        weight_decay=weight_decay,
        eps=eps,
        amsgrad=False,
        maximize=False,
    )
    if nesterov and beta1:
        exp_avg.lerp_(grad, 1 - 1 / beta1)


@cache
def _infinite_step() -> Tensor:
    """A step count at which the kernel's own bias corrections are 1."""
    return torch.full((), math.inf, dtype=torch.float32, device="cpu")
