"""The ideal correction, for problems whose solution is known."""

from collections.abc import Iterable

from torch import Tensor

from torchprox._core import Group, Step, Vector, tensors
from torchprox.corrections._control_variate import ControlVariate


class AtOptimum(ControlVariate):
    """h = ∇f_i(x*), weight decay included."""

    def __init__(self) -> None:
        self._optimum: dict[Tensor, Tensor] = {}

    def learn(self, params: list[Tensor], optimum: Iterable[Tensor]) -> None:
        values = tensors.clone([optimum] if isinstance(optimum, Tensor) else list(optimum))
        shapes = [[tuple(tensor.shape) for tensor in side] for side in (params, values)]
        if shapes[0] != shapes[1]:
            raise ValueError(f"optimum must have the shapes {shapes[0]}, but has {shapes[1]}.")
        self._optimum.update(zip(params, values, strict=True))

    def on_add_param_group(self, group: Group, groups: list[Group]) -> None:
        if (optimum := group.pop("optimum", None)) is not None:
            self.learn(group["params"], optimum)

    def _estimate(self, step: Step) -> Vector:
        weights = step.weights
        if any(param not in self._optimum for param in weights.params):
            raise ValueError('A group has no optimum. Add it as {"params": ..., "optimum": ...}.')
        known = [self._optimum[param] for param in weights.params]
        optimum = tensors.conform(known, weights.point, "optimum")
        shift = step.batch.gradient_at(optimum)
        if any(decays := step.decays()):
            tensors.add_(shift, tensors.scale(optimum, decays))
        return shift
