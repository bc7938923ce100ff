"""Samplings of examples, with the weights that keep the loss unbiased."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch.utils.data import DataLoader, Dataset, default_collate

from torchprox.sampling._base import (
    BatchedDataset,
    Collate,
    SeededSampler,
    batch_loader,
    integer,
    split,
)

_Blocks = Iterable[ArrayLike]
_Law = ArrayLike | None


class WeightedBatch(NamedTuple):
    """A batch and one weight per example. Train on ``(weights * losses).sum()``."""

    weights: torch.Tensor
    data: Any


@dataclass(frozen=True)
class _Draw:
    """Carries the weights along with the indices, so that loader workers need no shared state."""

    indices: np.ndarray
    weights: np.ndarray


class _Sampling(SeededSampler):
    """Independent draws of a set of examples; ``frequencies[i]`` is i's mean count in a draw."""

    def __init__(self, frequencies: np.ndarray, steps: int | None, seed: int) -> None:
        n = len(frequencies)
        self._weights = 1 / (n * frequencies)
        self._batch_size = round(frequencies.sum())
        super().__init__(math.ceil(n / self._batch_size) if steps is None else steps, seed)

    def loader(
        self,
        dataset: Dataset[Any],
        *,
        collate_fn: Collate = default_collate,
        dtype: torch.dtype | None = None,
        full_batch_size: int | None = None,
        **options: Any,
    ) -> DataLoader[WeightedBatch]:
        """Load a ``WeightedDataset`` with this sampler. ``options`` go to the DataLoader."""
        weighted = WeightedDataset(
            dataset, self, collate_fn=collate_fn, dtype=dtype, full_batch_size=full_batch_size
        )
        return batch_loader(weighted, self, options)

    def _draws(self, rng: np.random.Generator) -> Iterator[_Draw]:
        for _ in range(len(self)):
            indices = self._choose(rng)
            yield _Draw(indices, self._weights[indices])

    @abstractmethod
    def _choose(self, rng: np.random.Generator) -> np.ndarray: ...


class Nonuniform(_Sampling):
    """Draw example i with probability ``p[i]``, ``batch_size`` times independently.

    Every sampling takes ``seed`` and ``steps``, the number of batches in an epoch. By default an
    epoch holds about as many examples as the dataset.
    """

    def __init__(
        self, p: ArrayLike, *, batch_size: int = 1, steps: int | None = None, seed: int = 0
    ) -> None:
        p = _distribution(p)
        self._cumulative = np.cumsum(p)[:-1]
        super().__init__(integer("batch_size", batch_size) * p, steps, seed)

    def _choose(self, rng: np.random.Generator) -> np.ndarray:
        return np.searchsorted(self._cumulative, rng.random(self._batch_size), side="right")


class Uniform(Nonuniform):
    """Draw each of ``n`` examples with probability 1/n, with replacement."""

    def __init__(
        self, n: int, *, batch_size: int = 1, steps: int | None = None, seed: int = 0
    ) -> None:
        p = np.ones(integer("n", n)) / n
        super().__init__(p, batch_size=batch_size, steps=steps, seed=seed)


class Importance(Nonuniform):
    """Draw example i in proportion to ``mu[i]``, the strong convexity of its loss."""

    def __init__(
        self, mu: ArrayLike, *, batch_size: int = 1, steps: int | None = None, seed: int = 0
    ) -> None:
        scores = _positive("mu", mu)
        super().__init__(scores / scores.sum(), batch_size=batch_size, steps=steps, seed=seed)


class Variance(Nonuniform):
    """Draw example i in proportion to ``norms[i]`` = ‖∇f_i(x*)‖: the least noise at the optimum."""

    def __init__(
        self, norms: ArrayLike, *, batch_size: int = 1, steps: int | None = None, seed: int = 0
    ) -> None:
        scores = _positive("norms", norms)
        super().__init__(scores / scores.sum(), batch_size=batch_size, steps=steps, seed=seed)


class Nice(_Sampling):
    """τ-nice sampling: ``batch_size`` = τ distinct examples out of ``n``, uniformly."""

    def __init__(self, n: int, *, batch_size: int, steps: int | None = None, seed: int = 0) -> None:
        if integer("batch_size", batch_size) > integer("n", n):
            raise ValueError(f"batch_size must be at most n = {n}, got {batch_size}.")
        super().__init__(np.full(n, batch_size / n), steps, seed)

    def _choose(self, rng: np.random.Generator) -> np.ndarray:
        return rng.choice(len(self._weights), self._batch_size, replace=False)


class Block(_Sampling):
    """Draw one whole block of a partition, block j with probability ``q[j]`` (default: equal)."""

    def __init__(
        self, blocks: _Blocks, q: _Law = None, *, steps: int | None = None, seed: int = 0
    ) -> None:
        self._blocks, owner = _partition(blocks)
        count = len(self._blocks)
        q = np.ones(count) / count if q is None else _distribution(q)
        if len(q) != count:
            raise ValueError(f"Give one probability per block: got {len(q)} for {count} blocks.")
        self._cumulative = np.cumsum(q)[:-1]
        super().__init__(q[owner], steps, seed)

    def _choose(self, rng: np.random.Generator) -> np.ndarray:
        return self._blocks[np.searchsorted(self._cumulative, rng.random(), side="right")]


class Stratified(_Sampling):
    """Draw one example from each block of a partition, uniformly."""

    def __init__(self, blocks: _Blocks, *, steps: int | None = None, seed: int = 0) -> None:
        strata, owner = _partition(blocks)
        self._members = np.concatenate(strata)
        self._sizes = np.bincount(owner)
        self._starts = np.cumsum(self._sizes) - self._sizes
        super().__init__(1 / self._sizes[owner], steps, seed)

    def _choose(self, rng: np.random.Generator) -> np.ndarray:
        return self._members[self._starts + rng.integers(self._sizes)]


class WeightedDataset(BatchedDataset):
    """What ``sampler.loader(dataset)`` loads from, for those who build the DataLoader themselves.

    Use it as ``DataLoader(WeightedDataset(dataset, sampler), sampler=sampler, batch_size=None)``.
    Such a loader's workers start drawing before Lightning has set the epoch, so the first epoch
    after a resume differs from the uninterrupted run's. ``sampler.loader`` has no such flaw.

    Args:
        collate_fn: Turns a list of examples into ``WeightedBatch.data``.
        dtype: Of the weights; torch's default if ``None``.
        full_batch_size: Batch size of ``full_loader``; the sampler's mean if ``None``.
    """

    def __init__(
        self,
        dataset: Dataset[Any],
        sampler: _Sampling,
        *,
        collate_fn: Collate = default_collate,
        dtype: torch.dtype | None = None,
        full_batch_size: int | None = None,
    ) -> None:
        super().__init__(dataset, collate_fn)
        if len(self) != len(sampler._weights):
            raise ValueError(
                f"The sampler has {len(sampler._weights)} examples; the dataset has {len(self)}."
            )
        self._dtype = dtype or torch.get_default_dtype()
        if not self._dtype.is_floating_point:
            raise ValueError(f"dtype must be a floating-point type, got {dtype}.")
        size = sampler._batch_size if full_batch_size is None else full_batch_size
        self._full_batch_size = integer("full_batch_size", size)

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, key: _Draw | int) -> WeightedBatch:
        draw = key if isinstance(key, _Draw) else _Draw(np.array([key]), np.ones(1))
        weights = torch.tensor(draw.weights, dtype=self._dtype)
        return WeightedBatch(weights, self._fetch(draw.indices))

    def _cover(self) -> list[_Draw]:
        chunks = split(len(self), self._full_batch_size)
        return [_Draw(chunk, np.ones(len(chunk)) / len(chunk)) for chunk in chunks]


def _array(values: Any) -> np.ndarray:
    return np.array(values.tolist() if isinstance(values, torch.Tensor) else values)


def _positive(name: str, values: ArrayLike) -> np.ndarray:
    array = _array(values).astype(np.float64)
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a non-empty list of numbers, got shape {array.shape}.")
    if not np.all(np.isfinite(array) & (array > 0)):
        raise ValueError(
            f"{name} must be positive and finite: an example that is never drawn biases the loss."
        )
    return array


def _distribution(probabilities: ArrayLike) -> np.ndarray:
    p = _positive("probabilities", probabilities)
    if not math.isclose(p.sum(), 1, rel_tol=1e-4):
        raise ValueError(f"probabilities must sum to 1, got {p.sum():g}: divide them by their sum.")
    return p / p.sum()


def _partition(blocks: _Blocks) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the blocks as arrays, and for each example the number of its block."""
    parts = [_array(block) for block in blocks]
    if not parts or any(p.ndim != 1 or not p.size or p.dtype.kind not in "iu" for p in parts):
        raise ValueError("blocks must be non-empty lists of integer example indices.")
    members = np.concatenate(parts)
    order = np.argsort(members)
    if not np.array_equal(members[order], np.arange(len(members))):
        raise ValueError("blocks must hold each of the indices 0, ..., n - 1 exactly once.")
    return parts, np.repeat(np.arange(len(parts)), [len(part) for part in parts])[order]
