"""Batches that are cut once, for methods that keep state for each."""

from typing import Any, NamedTuple

import numpy as np
from torch.utils.data import DataLoader, Dataset, default_collate

from torchprox.sampling._base import (
    BatchedDataset,
    Collate,
    SeededSampler,
    batch_loader,
    integer,
    split,
)


class IndexedBatch(NamedTuple):
    """A fixed batch and its index, which is Point SAGA's ``index``."""

    component: int
    data: Any


class FixedBatches(BatchedDataset):
    """A dataset cut once into batches of consecutive examples; item j is an IndexedBatch.

    ``len(batches)`` is Point SAGA's ``num_components``. Batches hold at most ``batch_size``
    examples, and their sizes differ by at most one. Point SAGA weighs all batches alike, so where
    sizes differ, divide the summed loss by a constant to weigh all examples alike too.
    """

    def __init__(
        self, dataset: Dataset[Any], batch_size: int, *, collate_fn: Collate = default_collate
    ) -> None:
        super().__init__(dataset, collate_fn)
        n = integer("The dataset's length", len(self.dataset))
        self._batches = split(n, integer("batch_size", batch_size))

    def loader(
        self, *, seed: int = 0, replacement: bool = False, **options: Any
    ) -> DataLoader[IndexedBatch]:
        """Load the batches in a new order each epoch. ``options`` go to the DataLoader.

        With ``replacement`` each batch is an independent draw, as Point SAGA's bound assumes.
        """
        return batch_loader(self, Shuffled(len(self), seed, replacement), options)

    def __len__(self) -> int:
        return len(self._batches)

    def __getitem__(self, component: int) -> IndexedBatch:
        component = range(len(self))[component]
        return IndexedBatch(component, self._fetch(self._batches[component]))

    def _cover(self) -> list[int]:
        return list(range(len(self)))


class Shuffled(SeededSampler):
    def __init__(self, n: int, seed: int, replacement: bool) -> None:
        super().__init__(n, seed)
        self._replacement = replacement

    def _draws(self, rng: np.random.Generator) -> list[int]:
        return rng.choice(len(self), len(self), replace=self._replacement).tolist()
