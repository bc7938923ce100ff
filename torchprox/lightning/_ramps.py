"""Notices a best checkpoint that owes its score to being less pruned than was asked."""

import warnings
from typing import Any

from lightning.pytorch import Trainer

from torchprox._trainers.optimizers import is_ramping
from torchprox.lightning._optimizers import prox_optimizers


class BestCheckpointCheck:
    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer
        self._scores: list[Any] = []
        """The best ones, when a ramp was last seen unfinished."""

    def before_step(self) -> None:
        if any(map(is_ramping, prox_optimizers(self._trainer))):
            self._scores = [saver.best_model_score for saver in self._savers()]

    def warn(self) -> None:
        for saver in self._savers():
            if any(saver.best_model_score is score for score in self._scores):
                warnings.warn(
                    f"The best checkpoint, {saver.best_model_path}, was saved before pruning had "
                    "reached its target, and has too few zeros. Use the model's final weights, or "
                    f"log {saver.monitor} only once the operator has had its steps.",
                    stacklevel=2,
                )

    def _savers(self) -> list[Any]:
        savers = self._trainer.checkpoint_callbacks
        return [each for each in savers if getattr(each, "best_model_score", None) is not None]
