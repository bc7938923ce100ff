"""GradSkip+: ProxSkip with any unbiased compressor in place of each of its two coins."""

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._core import tensors
from torchprox._core.objective import Objective
from torchprox._core.tensors import Vector
from torchprox.compressors import Bernoulli, Compressor, Identity
from torchprox.optim.iterate import Iterate
from torchprox.optim.operators import Prox
from torchprox.optim.prox_skipping import ProxSkipping
from torchprox.optim.report import StepReport


class GradSkipPlus(ProxSkipping):
    """With compressors C_Ω and C_ω, and τ = γ(1 + ω)::

        ĥ = ∇f(x) − (I + Ω)⁻¹C_Ω(∇f(x) − h)
        x̂ = x − γ(∇f(x) − ĥ)
        x⁺ = x̂ − C_ω(x̂ − prox_{τψ}(x̂ − τĥ))/(1 + ω)
        h⁺ = ĥ + (x⁺ − x̂)/τ

    The defaults make it :class:`ProxSkip`. The prox is not computed when C_ω keeps nothing.

    Args:
        prox_compressor: C_ω. Default: ``compressors.Bernoulli(0.1)``.
        gradient_compressor: C_Ω. Default: ``compressors.Identity()``.

    The other arguments are :class:`ProxSkip`'s.
    """

    _ALWAYS_ON_COPIES = True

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
    ) -> None:
        self._prox_compressor = prox_compressor or Bernoulli(0.1)
        self._gradient_compressor = gradient_compressor or Identity()
        for compressor in (self._prox_compressor, self._gradient_compressor):
            if not isinstance(compressor, Compressor):
                raise TypeError(
                    f"Expected a compressor such as Bernoulli(0.1), got {compressor!r}."
                )
        defaults = {"lr": lr, "prox": prox, "seed": seed, "weight_decay": weight_decay}
        super().__init__(params, defaults, module, sync_ranks)

    @property
    def _between_proxes(self) -> bool:
        partial_rounds = not isinstance(self._prox_compressor, Bernoulli | Identity)
        started = self.param_groups[0]["step"] > 0
        return super()._between_proxes or (partial_rounds and started and self._has_prox)

    def _estimate(self, batch: Objective) -> Vector | None:
        for compressor in (self._prox_compressor, self._gradient_compressor):
            if batch._weights.sharded and not isinstance(compressor, Bernoulli | Identity):
                raise ValueError("On sharded parameters, use the Bernoulli or Identity compressor.")
        return super()._estimate(batch)

    def _prox_is_due(self, batch: Objective) -> bool:
        mask = self._prox_compressor.mask(batch.point, batch._seed("prox"))
        return any(keep is not False for keep in mask)

    def _steps_per_round(self, batch: Objective) -> float:
        return 1 + self._prox_compressor.omega(batch.point)

    def _shifted_step(self, batch: Objective, iterate: Iterate, gradient: Vector) -> StepReport:
        worker = self._consensus._ranks.rank if self._consensus else 0
        mask = self._gradient_compressor.mask(gradient, batch._seed("gradient", worker))
        gradient = tensors.add(gradient, tensors.scale(iterate.point, batch._decays()))
        # (I + Ω)⁻¹C_Ω is the bare mask, so ĥ is h where it keeps and ∇f where it drops.
        for h, g, keep in zip(iterate.control, gradient, mask, strict=True):
            if isinstance(keep, Tensor):
                torch.where(keep, h, g, out=h)
            elif not keep:
                h.copy_(g)
        lrs = [-lr for lr in batch._weights.option("lr")]
        tensors.add_(iterate.point, tensors.scale(tensors.sub(gradient, iterate.control), lrs))
        return StepReport()

    def _after_prox(self, batch: Objective, before: Vector, after: Vector) -> Vector:
        mask = self._prox_compressor.mask(before, batch._seed("prox"))
        odds = self._prox_compressor.probabilities(before)
        # C_ω/(1 + ω) is the mask times min(odds)/odds. lerp is exact at 1, so zeros stay zeros.
        return [
            torch.lerp(old, new, torch.full_like(old, min(odds) / own) * keep)
            for old, new, keep, own in zip(before, after, mask, odds, strict=True)
        ]
