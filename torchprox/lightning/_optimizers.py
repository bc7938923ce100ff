"""Finds our optimizers among a Trainer's."""

from lightning.pytorch import Trainer

from torchprox.optim.base import ProxOptimizer


def prox_optimizers(trainer: Trainer) -> list[ProxOptimizer]:
    return [optimizer for optimizer in trainer.optimizers if isinstance(optimizer, ProxOptimizer)]
