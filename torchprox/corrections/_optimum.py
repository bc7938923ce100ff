"""The ideal correction, for problems whose solution is known."""

from torch import Tensor

from torchprox._core import tensors
from torchprox._core.objective import Objective
from torchprox._core.tensors import Vector
from torchprox.corrections._base import Correction


class AtOptimum(Correction):
    """h = ∇f_i(x*), weight decay included."""

    def __init__(self, optimum: dict[Tensor, Tensor]) -> None:
        self._optimum = optimum

    def __call__(self, batch: Objective) -> Vector:
        weights = batch._weights
        if any(param not in self._optimum for param in weights.params):
            raise ValueError('A group has no optimum. Add it as {"params": ..., "optimum": ...}.')
        known = [self._optimum[param] for param in weights.params]
        optimum = tensors.conform(known, batch.point, "optimum")
        decay = tensors.scale(optimum, batch._decays())
        return tensors.add(batch.gradient(at=optimum), decay)
