"""Marquardt's scaling: a factor on each weight's damping, so that its units do not matter."""

import torch
from torch import Tensor

_TOLERATED = 1e4
"""Within this factor, a net's tensors differ in sensitivity by its design and not by their units.
Equal damping serves it better there: a saturated unit would otherwise be free to jump."""
_LEAST_EFFECT = 1e-3
"""A parameter is damped as if doubling it changed the squares by at least this share. Else one
with little effect, such as the rate of a decay that is over at once, would jump and lose all."""


class DampingScales:
    """The scales of one solve. Without layers they follow the largest so far, as Moré's do."""

    def __init__(self) -> None:
        self._squares: Tensor | None = None
        self._magnitudes: Tensor | None = None

    def __call__(
        self, blocks: list[tuple[Tensor, bool]], weights: Tensor, residual_squares: float
    ) -> Tensor:
        """``blocks`` has each tensor's diagonal of JᵀJ, and whether it belongs to a layer."""
        means = [block.mean() for block, is_layer in blocks if is_layer and block.any()]
        squares = torch.cat([b.mean().expand_as(b) if is_layer else b for b, is_layer in blocks])
        if means:
            ratios = squares / torch.stack(means).median()
            scales = ratios / ratios.clamp(1 / _TOLERATED, _TOLERATED)
        else:
            self._squares = _greater(squares, self._squares)
            self._magnitudes = _greater(weights.abs(), self._magnitudes)
            least = _LEAST_EFFECT * residual_squares / self._magnitudes**2
            scales = self._squares.maximum(least.nan_to_num(0, 0))
        return scales.masked_fill(scales < torch.finfo(scales.dtype).tiny, 1)


def _greater(new: Tensor, old: Tensor | None) -> Tensor:
    return new if old is None else new.maximum(old)
