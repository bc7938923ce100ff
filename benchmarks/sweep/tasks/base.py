"""What the sweep needs to know of a training problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import torch
from torch import Tensor, nn

Batch = tuple[Tensor, ...]
Split = Literal["train", "validation", "test"]
Splits = dict[Split, Batch]


@dataclass
class Task(ABC):
    """A model, its data, and a budget of gradient evaluations on one batch each."""

    title: str
    model: Callable[[], nn.Module]
    read: Callable[[], Splits]
    """Returns every example of each split, from a cache."""
    evaluations: int
    batch_size: int
    _: KW_ONLY
    rate: float = 0.005
    """Where the search for an Adam-like rate starts."""
    finalists: int = 2
    """How many of a peer's best settings get every seed."""
    seeds: tuple[int, ...] = (0, 1, 2)
    checkpoints: int = 0
    """At how many points a run notes its validation loss."""
    usual_rate: float | None = None
    """The rate that people give AdamW without a search, on a pretrained model."""
    scheduled: bool = True
    """If not, the rate is constant, as where a run has no known end."""
    loss_falls: bool = True
    """Whether a good run's batches soon have a lower loss than its first. In a game, for a policy
    and for a pretrained model they need not."""

    @abstractmethod
    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        """Return the mean loss on a batch."""

    @torch.no_grad()
    def measure(self, model: nn.Module, split: Split) -> tuple[float, float]:
        """Return the loss on a split, and the figure that people would quote."""
        loss = self.loss(model, self.read()[split]).item()
        return loss, loss

    def batches(self, seed: int) -> Iterator[Batch]:
        """Yield whole training batches for ever, reshuffled on each pass."""
        generator = torch.Generator().manual_seed(seed)
        train = self.read()["train"]
        size = len(train[0])
        while True:
            order = torch.randperm(size, generator=generator)[: size - size % self.batch_size]
            for rows in order.split(self.batch_size):
                yield tuple(tensor[rows] for tensor in train)

    def full_pass(self) -> list[Batch]:
        """Return the training set in batches."""
        return list(zip(*(t.split(self.batch_size) for t in self.read()["train"]), strict=True))


class Classification(Task):
    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        inputs, labels = batch
        return nn.functional.cross_entropy(model(inputs), labels)

    @torch.no_grad()
    def measure(self, model: nn.Module, split: Split) -> tuple[float, float]:
        inputs, labels = self.read()[split]
        logits = torch.cat([model(chunk) for chunk in inputs.split(250)])
        accuracy = 100 * (logits.argmax(1) == labels).double().mean()
        return nn.functional.cross_entropy(logits, labels).item(), accuracy.item()


class Regression(Task):
    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        inputs, targets = batch
        return nn.functional.mse_loss(model(inputs), targets)


def split_off(*columns: Tensor, held_out: int) -> Splits:
    """Shuffle, and keep so many examples for validation and as many for the test."""
    order = torch.randperm(len(columns[0]), generator=torch.Generator().manual_seed(0))
    held_out = min(held_out, len(order) // 4)
    validation, test, train = order.tensor_split([held_out, 2 * held_out])
    rows: dict[Split, Tensor] = {"train": train, "validation": validation, "test": test}
    return {split: tuple(column[rows[split]] for column in columns) for split in rows}
