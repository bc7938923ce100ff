"""SPPM's time for each evaluation under a Trainer, against a bare forward and backward pass."""

import statistics
import tempfile
import time
from collections.abc import Callable
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

import torchprox
from benchmarks.steps.timing import Row
from recipes import classifier, transformer
from recipes.data import python_manual
from torchprox.lightning import ProxCallback

_STEPS_AN_EPOCH = 10
Loss = Callable[..., Tensor]


class _Timed(lightning.LightningModule):
    """Times each epoch whole, and then as many bare passes as it took evaluations."""

    def __init__(self, net: nn.Module, loss: Loss, batch: tuple[Tensor, ...]) -> None:
        super().__init__()
        self.net, self.loss, self.batch = net, loss, batch
        self.epochs: list[tuple[float, float, int]] = []
        self.optimizer = torchprox.SPPM(net.parameters())

    def configure_optimizers(self) -> Any:
        return self.optimizer

    def training_step(self, batch: list[Tensor]) -> Tensor:
        loss = self.loss(self.net, *batch)
        self.log("loss", loss)
        return loss

    def on_train_epoch_start(self) -> None:
        self.spent, self.start = self.optimizer.last_step.gradient_evaluations, time.perf_counter()

    def on_train_epoch_end(self) -> None:
        middle = time.perf_counter()
        count = self.optimizer.last_step.gradient_evaluations - self.spent
        for _ in range(count):
            self.optimizer.zero_grad()
            self.loss(self.net, *self.batch).backward()
        bare = time.perf_counter() - middle
        self.epochs.append(((middle - self.start) / bare, bare / count, count))


def _images(side: int, batch_size: int) -> tuple[nn.Module, Loss, TensorDataset, int]:
    images = torch.randn(_STEPS_AN_EPOCH * batch_size, 1, side, side)
    data = TensorDataset(images, torch.randint(10, (len(images),)))
    net = classifier.cnn(side, side, 10)
    return net, lambda net, x, y: F.cross_entropy(net(x), y), data, batch_size


def _text(width: int) -> tuple[nn.Module, Loss, TensorDataset, int]:
    codes, alphabet = transformer.encode(python_manual())
    data = TensorDataset(transformer.split_windows(codes)[0][: _STEPS_AN_EPOCH * 16])
    net = transformer.Transformer(len(alphabet), width=width)
    return net, transformer.next_character_loss, data, 16


def run(quick: bool) -> list[Row]:
    torch.manual_seed(0)
    cases = {
        "CNN recipe: 28×28, batch 64": _images(28, 64),
        "Transformer recipe: width 64, batch 16": _text(64),
        "CNN as in the sweep: 14×14, batch 32": _images(14, 32),
        "Transformer as in the sweep: width 32, batch 16": _text(32),
    }
    rows = []
    for name, (net, loss, data, batch_size) in cases.items():
        module = _Timed(net, loss, data[:batch_size])
        with tempfile.TemporaryDirectory() as folder:
            lightning.Trainer(
                accelerator="cpu",
                callbacks=[ProxCallback()],
                default_root_dir=folder,
                enable_checkpointing=False,
                enable_model_summary=False,
                enable_progress_bar=False,
                limit_train_batches=1 if quick else _STEPS_AN_EPOCH,
                max_epochs=1 if quick else 9,
            ).fit(module, DataLoader(data, batch_size, shuffle=True))
        ratio, bare, count = map(statistics.median, zip(*module.epochs, strict=True))
        rows.append(
            {
                "Model": name,
                "Bare pass, ms": round(1e3 * bare, 1),
                "Evaluations a step": round(count / module.trainer.num_training_batches, 1),
                "Ratio": round(ratio, 2),
            }
        )
    return rows
