"""An ordinary LightningModule that knows nothing of torchprox, and a quiet Trainer."""

import lightning
import torch
from lightning.pytorch.loggers import Logger
from torch.utils.data import DataLoader, TensorDataset

from tests.family import build, regression_data, small_net
from torchprox import sampling
from torchprox.lightning import ProxCallback

QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
}


class Regressor(lightning.LightningModule):
    def __init__(self, name="SPPM", noisy=False, **options):
        super().__init__()
        self.net = small_net(noisy)
        self.name, self.options = name, options
        self.calls = 0

    def loss(self, batch):
        inputs, targets = batch.data if isinstance(batch, sampling.IndexedBatch) else batch
        return (self.net(inputs) - targets).square().mean()

    def training_step(self, batch, batch_idx):
        self.calls += 1
        loss = self.loss(batch)
        self.log("loss", loss, on_epoch=True, batch_size=1)
        return loss

    def configure_optimizers(self):
        return build(self.name, self.parameters(), **self.options)


class MemoryLogger(Logger):
    name, version = "memory", 0

    def __init__(self):
        super().__init__()
        self.series = {}

    def log_metrics(self, metrics, step=None):
        for tag, value in metrics.items():
            self.series.setdefault(tag, []).append(value)

    def log_hyperparams(self, *args, **kwargs):
        pass


def dataset(samples=32, dtype=torch.float32):
    return TensorDataset(*regression_data(samples, dtype))


def loader_for(name="SPPM", batch_size=8, samples=32, dtype=torch.float32, **options):
    if name == "PointSAGA":
        return sampling.FixedBatches(dataset(samples, dtype), batch_size).loader()
    # With its own generator it leaves dropout's alone, so that plain loops see the same masks.
    options = {"generator": torch.Generator(), **options}
    return DataLoader(dataset(samples, dtype), batch_size, **options)


def make_trainer(*callbacks, prox=True, **options):
    callbacks = [*([ProxCallback()] if prox else []), *callbacks]
    return lightning.Trainer(**{**QUIET, "max_epochs": 2, "callbacks": callbacks, **options})


def fit(module, loader=None, *callbacks, **options):
    trainer = make_trainer(*callbacks, **options)
    trainer.fit(module, loader_for(module.name) if loader is None else loader)
    return trainer
