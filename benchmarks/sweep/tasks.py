"""The five training problems. Their models are the recipes', and their data stay in memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import ClassVar, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from recipes import classifier, pinn, transformer
from recipes.data import load_images, python_manual

FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")  # Debian's dataset-fashion-mnist

Batch = tuple[Tensor, ...]
Split = Literal["train", "validation", "test"]


@dataclass
class Task(ABC):
    """A model, its data, and a budget of gradient evaluations on one batch each."""

    title: str
    model: Callable[[], nn.Module]
    evaluations: int
    batch_size: int

    metric: ClassVar[str]
    higher_is_better: ClassVar[bool] = False

    @property
    @abstractmethod
    def data(self) -> dict[Split, Batch]:
        """Every example of each split."""

    @abstractmethod
    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        """Return the mean training loss on a batch."""

    @abstractmethod
    def measure(self, model: nn.Module, split: Split) -> tuple[float, float]:
        """Return the task's metric and its loss on a split."""

    def batches(self, seed: int) -> Iterator[Batch]:
        """Yield whole training batches for ever, reshuffled on each pass."""
        generator = torch.Generator().manual_seed(seed)
        train = self.data["train"]
        size = len(train[0])
        while True:
            order = torch.randperm(size, generator=generator)[: size - size % self.batch_size]
            for rows in order.split(self.batch_size):
                yield tuple(tensor[rows] for tensor in train)

    def full_pass(self) -> list[Batch]:
        """Return the training set in batches."""
        return list(zip(*(t.split(self.batch_size) for t in self.data["train"]), strict=True))


@dataclass
class Images(Task):
    """Classify images averaged down to 14×14."""

    folder: Path = FASHION_MNIST

    metric = "accuracy, %"
    higher_is_better = True

    @property
    def data(self) -> dict[Split, Batch]:
        return _small_images(self.folder)

    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        images, labels = batch
        return F.cross_entropy(model(images), labels)

    @torch.no_grad()
    def measure(self, model: nn.Module, split: Split) -> tuple[float, float]:
        images, labels = self.data[split]
        logits = torch.cat([model(chunk) for chunk in images.split(250)])
        accuracy = 100 * (logits.argmax(1) == labels).double().mean()
        return accuracy.item(), F.cross_entropy(logits, labels).item()


class Characters(Task):
    """Predict the next character of Python's language reference."""

    metric = "loss, nats a character"

    @cached_property
    def data(self) -> dict[Split, Batch]:
        codes, _ = transformer.encode(python_manual())
        train, validation, test = transformer.split_windows(codes)
        return {"train": (train,), "validation": (validation,), "test": (test,)}

    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        return transformer.next_character_loss(model, *batch)

    @torch.no_grad()
    def measure(self, model: nn.Module, split: Split) -> tuple[float, float]:
        loss = self.loss(model, self.data[split]).item()
        return loss, loss


class StiffFront(Task):
    """Solve the stiff equation. Each batch is a fresh draw of collocation points."""

    metric = "relative L2 error"

    @cached_property
    def data(self) -> dict[Split, Batch]:
        generator = torch.Generator().manual_seed(1234)
        splits: list[Split] = ["train", "validation", "test"]
        return {split: (pinn.collocation_points(1024, generator),) for split in splits}

    def batches(self, seed: int) -> Iterator[Batch]:
        generator = torch.Generator().manual_seed(seed)
        while True:
            yield (pinn.collocation_points(self.batch_size, generator),)

    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        return pinn.physics_loss(model, *batch)

    def measure(self, model: nn.Module, split: Split) -> tuple[float, float]:
        points = self.data[split]
        return pinn.solution_error(model, *points).item(), self.loss(model, points).item()


def make_tasks(folder: Path = FASHION_MNIST) -> dict[str, Task]:
    """Return the tasks by name. Each reads its data when first used."""
    return {
        "mlp": Images("MLP", lambda: classifier.mlp(196, 128, 128, 10), 2400, 128, folder),
        "cnn": Images("BatchNorm CNN", lambda: classifier.cnn(14, 14, 10), 1000, 32, folder),
        "deep": Images("Deep MLP", _deep_mlp, 800, 64, folder),
        "transformer": Characters("Transformer", _transformer, 600, 16),
        "pinn": StiffFront("Stiff physics-informed net", pinn.tanh_net, 2000, 128),
    }


def _deep_mlp() -> nn.Module:
    net = classifier.mlp(196, *[96] * 18, 10)
    for layer in net:
        if isinstance(layer, nn.Linear):  # Under torch's default the signal dies at this depth.
            nn.init.kaiming_normal_(layer.weight)
            nn.init.zeros_(layer.bias)
    return net


def _transformer() -> nn.Module:
    return transformer.Transformer(vocabulary=len(set(python_manual())))


@cache
def _small_images(folder: Path) -> dict[Split, Batch]:
    train, validation, test = (
        (F.adaptive_avg_pool2d(split.tensors[0], 14), split.tensors[1])
        for split in load_images(folder)
    )
    return {"train": train, "validation": validation, "test": test}
