"""GradSkip+: ProxSkip with any unbiased compressor in place of each of its two coins."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._core import Group, Step, Totals, Vector, tensors
from torchprox.compressors import Bernoulli, Compressor, Identity
from torchprox.optim.model_averager import sync_group
from torchprox.optim.operators import Prox
from torchprox.optim.skip_correction import CONTROL
from torchprox.optim.skipping.base import SkippingOptimizer
from torchprox.optim.skipping.descent import Descent
from torchprox.optim.skipping.prox_schedule import ProxSchedule


class GradSkipPlus(SkippingOptimizer):
    """With compressors C_Ω and C_ω, and τ = γ(1 + ω):

        ĥ = ∇f(x) − (I + Ω)⁻¹C_Ω(∇f(x) − h)
        x̂ = x − γ(∇f(x) − ĥ)
        x⁺ = x̂ − C_ω(x̂ − prox_{τψ}(x̂ − τĥ))/(1 + ω)
        h⁺ = ĥ + (x⁺ − x̂)/τ

    The defaults make it ``ProxSkip``. The prox is not computed when C_ω keeps nothing.

    Args:
        params: parameters, or groups of them.
        lr: γ, as sensitive as SGD's.
        prox: an operator from ``torchprox.prox``, a function of (tensor, step), or None.
        prox_compressor: C_ω. Default: ``compressors.Bernoulli(0.1)``.
        gradient_compressor: C_Ω. Default: ``compressors.Identity()``.
        seed: decides the compressors' draws.
        weight_decay: adds ``weight_decay``·‖x‖²/2 to f.
        module: the model. A step whose closure fails then restores its buffers.
        sync_ranks: set to False if the ranks are independent runs.
        maximize: maximise the loss, as in torch.
        foreach: accepted as in torch, and changes nothing.

    Examples:
        >>> l1 = torchprox.prox.L1(1e-3)
        >>> optimizer = torchprox.GradSkipPlus(model.parameters(), lr=0.1, prox=l1)
        >>> loss = optimizer.step(closure)
        >>> optimizer.apply_prox()  # when training ends

    References:
        Maranjyan et al., [GradSkip](https://arxiv.org/abs/2210.16402).
        Hu and Huang, *Tighter Analysis for ProxSkip*, ICML 2023.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 0.01,
        *,
        prox: Prox = None,
        prox_compressor: Compressor | None = None,
        gradient_compressor: Compressor | None = None,
        seed: int = 0,
        weight_decay: float = 0.0,
        module: nn.Module | None = None,
        sync_ranks: bool = True,
        maximize: bool = False,
        foreach: bool | None = None,
    ) -> None:
        schedule = _CompressedProx(_checked(prox_compressor or Bernoulli(0.1)))
        descent = _CompressedStep(_checked(gradient_compressor or Identity()))
        defaults = dict(lr=lr, prox=prox, seed=seed, weight_decay=weight_decay)
        super().__init__(
            params, defaults, module, sync_ranks, maximize, descent=descent, schedule=schedule
        )


@dataclass
class _CompressedStep(Descent):
    compressor: Compressor
    may_fail = True

    def __call__(self, step: Step, x: Vector, gradient: Vector, schedule: ProxSchedule) -> None:
        mask = _mask(self.compressor, step, "gradient", sync_group(step).rank)
        force, shift = tensors.clone(x), step.edit(CONTROL)
        tensors.scale_(force, step.decays())
        tensors.add_(force, gradient)
        # (I + Ω)⁻¹C_Ω is the bare mask, so ĥ is h where it keeps and ∇f where it drops.
        for h, g, keep in zip(shift, force, mask, strict=True):
            if isinstance(keep, Tensor):
                torch.where(keep, h, g, out=h)
            elif not keep:
                h.copy_(g)
        tensors.add_(force, shift, -1.0)
        tensors.scale_(force, step.weights.option("lr"))
        tensors.add_(x, force, -1.0)


@dataclass
class _CompressedProx(ProxSchedule):
    compressor: Compressor

    def is_due(self, step: Step) -> bool:
        return any(keep is not False for keep in _mask(self.compressor, step, "prox"))

    def steps_per_prox(self, step: Step) -> float:
        return 1 + self.compressor.omega(step.weights.point)

    def interpolate(self, step: Step, before: Vector, after: Vector) -> Vector:
        mask, odds = _mask(self.compressor, step, "prox"), self.compressor.probabilities(before)
        # C_ω/(1 + ω) is the mask times min(odds)/odds. lerp is exact at 1, so zeros stay zeros.
        if all(keep is True for keep in mask) and len(set(odds)) == 1:
            return after
        return [
            torch.lerp(old, new, torch.full_like(old, min(odds) / own) * keep)
            for old, new, keep, own in zip(before, after, mask, odds, strict=True)
        ]

    def needs_prox(self, groups: list[Group]) -> bool:
        partial_proxes = not isinstance(self.compressor, Bernoulli | Identity)
        return super().needs_prox(groups) or (partial_proxes and Totals.read(groups).step > 0)


def _checked(compressor: Compressor) -> Compressor:
    if not isinstance(compressor, Compressor):
        raise TypeError(f"Expected a compressor such as Bernoulli(0.1), got {compressor!r}.")
    return compressor


def _mask(compressor: Compressor, step: Step, *names: int | str) -> Sequence[bool | Tensor]:
    if step.weights.sharded and not isinstance(compressor, Bernoulli | Identity):
        raise ValueError("On sharded parameters, use the Bernoulli or Identity compressor.")
    return compressor.mask(step.weights.point, step.seed(*names))
