"""An MLP on label-sorted images: what the real runs and the simulation share."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.communication.results import Record
from recipes.classifier import mlp
from recipes.data import load_images

MAX_SIDE = 14


@dataclass(frozen=True)
class Task:
    """`batch_size` is each worker's. Without a folder the images are scikit-learn's digits."""

    folder: Path | None
    workers: int
    steps: int = 3000
    period: int = 20
    batch_size: int = 32
    width: int = 128

    def data(self, split: str = "train") -> tuple[Tensor, Tensor]:
        """Return the flattened images and their labels."""
        return _load(self.folder)[split]

    def model(self, seed: int) -> nn.Sequential:
        """Return the initial net."""
        images, labels = self.data()
        torch.manual_seed(seed)
        return mlp(images.shape[1], self.width, self.width, int(labels.max()) + 1)

    def shards(self, mixed: bool = False) -> Tensor:
        """Return each worker's examples, in rows: sorted by label unless `mixed`."""
        labels = self.data()[1]
        order = torch.arange(len(labels)) if mixed else labels.argsort(stable=True)
        return order[: len(order) // self.workers * self.workers].view(self.workers, -1)

    def batches(self, seed: int, merge: int = 1, mixed: bool = False) -> Tensor:
        """Return indices by step, worker and example, with `merge` batches joined into one."""
        shards, generator = self.shards(mixed), torch.Generator().manual_seed(seed)
        needed = self.steps * self.batch_size
        epochs = [
            shards[:, torch.randperm(shards.shape[1], generator=generator)]
            for _ in range(needed // shards.shape[1] + 1)
        ]
        stream = torch.cat(epochs, dim=1)[:, :needed]
        return stream.reshape(self.workers, -1, merge * self.batch_size).transpose(0, 1)

    @torch.no_grad()
    def score(self, weights: Tensor, split: str) -> Record:
        """Return the accuracy in percent and the loss; 0 and None if the net has diverged."""
        images, labels = self.data(split)
        model = self.model(seed=0)
        nn.utils.vector_to_parameters(weights, model.parameters())
        logits = model(images)
        if not logits.isfinite().all():
            return {"accuracy": 0.0, "loss": None}
        accuracy = 100 * (logits.argmax(1) == labels).double().mean().item()
        loss = F.cross_entropy(logits, labels).item()
        return {"accuracy": round(accuracy, 2), "loss": round(loss, 4)}


@cache
def _load(folder: Path | None) -> dict[str, tuple[Tensor, Tensor]]:
    splits = {}
    for name, dataset in zip(("train", "validation", "test"), load_images(folder), strict=True):
        images, labels = dataset.tensors
        side = min(MAX_SIDE, *images.shape[2:])
        splits[name] = F.adaptive_avg_pool2d(images, side).flatten(1), labels
    return splits
