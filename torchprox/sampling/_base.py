"""What the samplers share: seeded draws, and loaders of whole batches."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from numbers import Integral
from typing import Any, NoReturn

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset, Sampler

Collate = Callable[[list[Any]], Any]


class SeededSampler(Sampler[Any], ABC):
    """A sampler whose draws depend on (seed, epoch) alone."""

    def __init__(self, steps: int, seed: int) -> None:
        self._steps = integer("steps", steps)
        self._seed = integer("seed", seed, low=0)
        self._epoch = 0

    def set_epoch(self, epoch: int) -> None:
        """Choose the next pass's draws. Without this call, each pass moves on by one epoch."""
        self._epoch = integer("epoch", epoch, low=0)

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[Any]:
        rng = np.random.default_rng([self._seed, self._epoch])
        self._epoch += 1
        yield from self._draws(rng)

    @abstractmethod
    def _draws(self, rng: np.random.Generator) -> Iterable[Any]: ...


class BatchedDataset(Dataset[Any], ABC):
    """A view of a dataset whose items are whole batches."""

    def __init__(self, dataset: Any, collate_fn: Collate) -> None:
        if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__"):
            raise TypeError("Sampling needs a map-style dataset, with __getitem__ and __len__.")
        self.dataset = dataset
        self._collate = collate_fn

    def full_loader(self, *, rank: int = 0, world_size: int = 1, **options: Any) -> DataLoader[Any]:
        """Load every example once, in order; with ``world_size`` > 1, this rank's share of them.

        The batches have the type of the training batches. The mean of their losses, weighted by
        batch size, is the mean loss of the dataset. ``options`` go to the DataLoader.
        """
        if integer("rank", rank, low=0) >= integer("world_size", world_size):
            raise ValueError(f"rank must be below world_size = {world_size}, got {rank}.")
        options.setdefault("generator", torch.Generator())  # Spares the global generator.
        return batch_loader(self, self._cover()[rank::world_size], options)

    def __getitems__(self, keys: list[Any]) -> NoReturn:
        raise ValueError(
            f"Each item of a {type(self).__name__} is already a batch: "
            "pass batch_size=None to the DataLoader."
        )

    def _fetch(self, indices: np.ndarray) -> Any:
        if fetch_many := getattr(self.dataset, "__getitems__", None):
            return self._collate(fetch_many(indices.tolist()))
        return self._collate([self.dataset[i] for i in indices.tolist()])

    @abstractmethod
    def _cover(self) -> list[Any]:
        """The keys of batches that hold every example once."""


class LazyLoader(DataLoader[Any]):
    """Starts on the first ``next``: a resuming Trainer calls ``iter`` before ``set_epoch``."""

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        yield from super().__iter__()


def batch_loader(batches: Any, keys: Iterable[Any], options: dict[str, Any]) -> DataLoader[Any]:
    taken = {"batch_size", "shuffle", "sampler", "batch_sampler", "drop_last", "collate_fn"}
    if clash := sorted(taken & options.keys()):
        raise TypeError(f"The sampling forms and orders the batches: do not pass {clash} here.")
    return LazyLoader(batches, batch_size=None, sampler=keys, collate_fn=unchanged, **options)


def unchanged(batch: Any) -> Any:
    return batch


def split(n: int, batch_size: int) -> list[np.ndarray]:
    return np.array_split(np.arange(n), math.ceil(n / batch_size))


def integer(name: str, value: int, low: int = 1) -> int:
    if not isinstance(value, Integral) or value < low:
        raise ValueError(f"{name} must be an integer of at least {low}, got {value!r}.")
    return int(value)
