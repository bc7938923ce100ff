"""The process's memory over a long run under Lightning, with TensorBoard logging."""

import gc
import tempfile
from typing import Any

import lightning
import psutil
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchprox
from benchmarks.steps.timing import Row
from torchprox.lightning import ProxCallback

_BATCHES = 100


class _Regressor(lightning.LightningModule):
    def __init__(self, method: str) -> None:
        super().__init__()
        layers = nn.Linear(8, 32), nn.BatchNorm1d(32), nn.Dropout(0.1), nn.Tanh(), nn.Linear(32, 1)
        self.net, self.method = nn.Sequential(*layers), method
        self.resident: list[float] = []

    def training_step(self, batch: list[Tensor]) -> Tensor:
        loss = (self.net(batch[0]) - batch[1]).square().mean()
        self.log("loss", loss, on_epoch=True)
        return loss

    def on_train_epoch_end(self) -> None:
        if (self.current_epoch + 1) % max((self.trainer.max_epochs or 0) // 4, 1) == 0:
            gc.collect()
            self.resident.append(round(psutil.Process().memory_info().rss / 2**20, 1))

    def configure_optimizers(self) -> Any:
        options: dict[str, Any] = {
            "LSVRP": {"lr": 0.1, "solver": torchprox.solvers.LBFGS(2), "p": 0.002},
            "ProxSkip": {"prox": torchprox.prox.L1(1e-4)},
        }
        return getattr(torchprox, self.method)(self.parameters(), **options.get(self.method, {}))


def run(quick: bool) -> list[Row]:
    inputs = torch.randn(16 * _BATCHES, 8)
    loader = DataLoader(TensorDataset(inputs, inputs.sum(1, keepdim=True).sin()), 16, shuffle=True)
    rows, epochs = [], 1 if quick else 200
    for method in ("LSVRP", "ProxAdam", "ProxSkip"):
        module = _Regressor(method)
        with tempfile.TemporaryDirectory() as folder:
            lightning.Trainer(
                accelerator="cpu",
                callbacks=[ProxCallback()],
                default_root_dir=folder,
                enable_model_summary=False,
                enable_progress_bar=False,
                max_epochs=epochs,
            ).fit(module, loader)
        every = epochs * _BATCHES // len(module.resident)
        sizes = {
            f"MiB at step {every * n:,}": mib for n, mib in enumerate(module.resident, start=1)
        }
        rows.append({"Optimizer": method, **sizes})
    return rows
