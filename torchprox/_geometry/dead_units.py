"""Warns when most of a layer's units have died, which a probe reads as a smooth loss."""

import warnings

from torch import Tensor

from torchprox._core import Step, Vector
from torchprox._core.ranks import ALONE
from torchprox._geometry.stats import read_sums

PERIOD, WINDOW = 10, 50
"""In steps. A unit counts as alive if it has a gradient at any check in a window, since one small
batch leaves many healthy units off."""
_MIN_UNITS = 16
_MIN_ALIVE = 1 / 3
"""Of the units that were once alive. Runs that do well can lose half."""


class DeadUnitCheck:
    """It finds the units by their biases. It changes no step, so none of it is saved."""

    def __init__(self) -> None:
        self._alive: dict[Tensor, Tensor] = {}
        self._most_alive: dict[Tensor, int] = {}
        self._has_warned = False

    def __call__(self, step: Step, gradient: Vector) -> None:
        if self._has_warned or step.number % PERIOD:
            return
        params = step.weights.params
        biases = {i: p for i, p in enumerate(params) if gradient[i].ndim == 1}
        for i, bias in biases.items():
            alive = gradient[i] != 0
            self._alive[bias] = alive | self._alive.get(bias, alive).to(alive.device)
        if biases and (step.number + PERIOD) % WINDOW == 0:
            counts = {i: self._alive[bias].sum() for i, bias in biases.items()}
            self._alive.clear()
            sums = read_sums(step, step.ranks if step.weights.sharded else ALONE, {"alive": counts})
            for i, count in (sums or {}).get("alive", {}).items():
                self._compare(step, biases[i], round(count))

    def _compare(self, step: Step, bias: Tensor, alive: int) -> None:
        most = self._most_alive[bias] = max(self._most_alive.get(bias, 0), alive)
        # A layer with no gradient at all may be a branch that the model has switched off.
        if most >= _MIN_UNITS and 0 < alive < _MIN_ALIVE * most and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"{step.options['optimizer']}: only {alive} of a layer's {len(bias)} units still "
                "get a gradient. Units die when the trust radius is too long for a model. For a "
                "GAN, pass betas=(0.5, 0.999). Otherwise give an lr as you would to AdamW, such as "
                "1e-3.",
                stacklevel=2,
            )
