"""Magnitude pruning of feed-forward units, to the same width in every layer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from benchmarks.sparsity.magnitude import PERIOD, RAMPS

SCORES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "reader": lambda reader, feeder: reader,
    "product": torch.mul,
    "both": torch.hypot,
}
"""From the norms of the weights that read a unit and of those that feed it."""


class UnitPruning:
    """A hook for after each of an optimizer's steps. With no ``steps`` it prunes before any."""

    def __init__(self, model: Any, fraction: float, steps: int, score: str) -> None:
        layers = model.base_model.encoder.layer
        self._readers = [layer.output.dense.weight for layer in layers]
        self._feeders = [layer.intermediate.dense.weight for layer in layers]
        self._fraction, self._steps, self._score = fraction, steps, SCORES[score]
        self._masks = [torch.ones(reader.shape[1]) for reader in self._readers]
        self._step = -1
        self()

    @torch.no_grad()
    def __call__(self, *_: Any) -> None:
        self._step += 1
        is_due = self._step == self._steps or (self._step < self._steps and not self._step % PERIOD)
        share = RAMPS["cubic"](self._fraction, 1 - self._step / self._steps if self._steps else 0)
        for reader, feeder, mask in zip(self._readers, self._feeders, self._masks, strict=True):
            if is_due:
                scores = self._score(reader.norm(dim=0), feeder.norm(dim=1)) * mask
                mask[scores.argsort()[: round(share * len(mask))]] = 0
            reader.mul_(mask)
