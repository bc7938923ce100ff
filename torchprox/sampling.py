"""Seeded samplings for a DataLoader, with the weights that keep the loss unbiased.

A sampling draws a set S that holds example i with probability p_i. The loader yields each batch
with the weights 1/(n p_i), so that the weighted *sum* of its losses estimates the mean loss:

    for weights, (x, y) in sampling.Importance(mu).loader(dataset):
        loss = (weights * per_example_loss(x, y)).sum()

``FixedBatches`` serves Point SAGA, which must know which batch it is looking at.
``ResidualAdaptive`` serves Gauss-Newton, which fits each batch closely and so needs no weights.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch.utils.data import DataLoader, Dataset, IterableDataset, Sampler, default_collate

__all__ = [
    "Block",
    "FixedBatches",
    "Importance",
    "IndexedBatch",
    "Nice",
    "Nonuniform",
    "ResidualAdaptive",
    "Stratified",
    "Uniform",
    "Variance",
    "WeightedBatch",
    "WeightedDataset",
]

_Blocks = Iterable[ArrayLike]
_Law = ArrayLike | None
_Collate = Callable[[list[Any]], Any]
_RESIDUALS_PER_BATCH, _CANDIDATES = 512, 8


class WeightedBatch(NamedTuple):
    """A batch and one weight per example. Train on ``(weights * losses).sum()``."""

    weights: torch.Tensor
    data: Any


class IndexedBatch(NamedTuple):
    """A fixed batch and its index, which is Point SAGA's ``index``."""

    component: int
    data: Any


@dataclass(frozen=True)
class _Draw:
    """Carries the weights along with the indices, so that loader workers need no shared state."""

    indices: np.ndarray
    weights: np.ndarray


class _Seeded(Sampler[Any], ABC):
    """A sampler whose draws depend on (seed, epoch) alone."""

    def __init__(self, steps: int, seed: int) -> None:
        self._steps = _integer("steps", steps)
        self._seed = _integer("seed", seed, low=0)
        self._epoch = 0

    def set_epoch(self, epoch: int) -> None:
        """Choose the next pass's draws. Without this call, each pass moves on by one epoch."""
        self._epoch = _integer("epoch", epoch, low=0)

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[Any]:
        rng = np.random.default_rng([self._seed, self._epoch])
        self._epoch += 1
        yield from self._draws(rng)

    @abstractmethod
    def _draws(self, rng: np.random.Generator) -> Iterable[Any]: ...


class _Sampling(_Seeded):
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
        collate_fn: _Collate = default_collate,
        dtype: torch.dtype | None = None,
        full_batch_size: int | None = None,
        **options: Any,
    ) -> DataLoader[WeightedBatch]:
        """Load a ``WeightedDataset`` with this sampler. ``options`` go to the DataLoader."""
        weighted = WeightedDataset(
            dataset, self, collate_fn=collate_fn, dtype=dtype, full_batch_size=full_batch_size
        )
        return _loader(weighted, self, options)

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
        super().__init__(_integer("batch_size", batch_size) * p, steps, seed)

    def _choose(self, rng: np.random.Generator) -> np.ndarray:
        return np.searchsorted(self._cumulative, rng.random(self._batch_size), side="right")


class Uniform(Nonuniform):
    """Draw each of ``n`` examples with probability 1/n, with replacement."""

    def __init__(
        self, n: int, *, batch_size: int = 1, steps: int | None = None, seed: int = 0
    ) -> None:
        p = np.ones(_integer("n", n)) / n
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
        if _integer("batch_size", batch_size) > _integer("n", n):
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


class ResidualAdaptive(_Seeded):
    """Draw a few hundred of many points for each step, favouring those with large residuals.

    A draw computes the residuals r of eight times as many random points as it takes, and chooses
    among them in proportion to 1 + |r|/mean|r|. It yields a list of distinct indices, in random
    order, so it can be a DataLoader's ``batch_sampler``.

    Args:
        points: The points to draw from, along the first axis. More of them cost no time.
        residual: From some of the points to the model's residuals, with a row for each point. It
            may differentiate by the points.
        batch_size: Points in a batch. By default, as many as have 512 residuals.
        steps: Batches in an epoch.
        seed: With the epoch and the residuals, it determines the draws.

    Examples:
        >>> points = torch.rand(100_000, 2)
        >>> sampler = torchprox.sampling.ResidualAdaptive(points, lambda x: x[:, 0] - x[:, 1])
        >>> next(iter(sampler.loader())).shape
        torch.Size([512, 2])

    References:
        Wu et al., [A comprehensive study of non-adaptive and residual-based adaptive sampling for
        physics-informed neural networks](https://arxiv.org/abs/2207.10289).
    """

    def __init__(
        self,
        points: torch.Tensor,
        residual: Callable[[torch.Tensor], torch.Tensor],
        *,
        batch_size: int | None = None,
        steps: int = 100,
        seed: int = 0,
    ) -> None:
        super().__init__(steps, seed)
        if not isinstance(points, torch.Tensor) or not points.ndim or not callable(residual):
            raise TypeError("Pass a tensor with a row for each point, and then a function of rows.")
        count = _integer("The number of points", len(points))
        if batch_size is not None and _integer("batch_size", batch_size) > count:
            raise ValueError(f"batch_size must be at most the {count} points, got {batch_size}.")
        self._points, self._residual, self._batch_size = points.detach(), residual, batch_size

    def loader(self, **options: Any) -> DataLoader[torch.Tensor]:
        """Load the batches of points themselves. ``options`` go to the DataLoader."""
        return _loader(self._points, self, options)

    @property
    def sampler(self) -> "ResidualAdaptive":
        """Itself. Lightning sets a ``batch_sampler``'s epoch through this attribute."""
        return self

    def _draws(self, rng: np.random.Generator) -> Iterator[list[int]]:
        count = len(self._points)
        if self._batch_size is None:
            width = self._residuals(np.arange(min(count, 2))).shape[1]
            self._batch_size = min(count, math.ceil(_RESIDUALS_PER_BATCH / width))
        for _ in range(len(self)):
            drawn = rng.choice(count, min(count, _CANDIDATES * self._batch_size), replace=False)
            found = self._residuals(drawn)
            sizes = (found / (found.max() or 1)).norm(dim=1).numpy()  # whose squares are finite
            chances = 1 + sizes / (sizes.mean() or 1)
            chosen = rng.choice(drawn, self._batch_size, replace=False, p=chances / chances.sum())
            yield rng.permutation(chosen).tolist()

    def _residuals(self, indices: np.ndarray) -> torch.Tensor:
        """Their magnitudes, with a row for each point."""
        with torch.inference_mode(False), torch.enable_grad():
            found = self._residual(self._points[indices.tolist()])
        is_filled = isinstance(found, torch.Tensor) and found.numel()
        if not is_filled or found.shape[:1] != (len(indices),):
            raise ValueError(
                f"residual must return a tensor with a row for each of its {len(indices)} points, "
                f"but returned {getattr(found, 'shape', type(found).__name__)}. Do not reduce the "
                "residuals, and join those of several equations with torch.cat(dim=1)."
            )
        magnitudes = found.detach().abs().cpu().double().reshape(len(indices), -1)
        if not magnitudes.isfinite().all():
            raise FloatingPointError(
                "Some residuals are not finite. Leave out the points at which the equation is "
                "singular; if there are none, the model has diverged."
            )
        return magnitudes


class _Batches(Dataset[Any], ABC):
    """A view of a dataset whose items are whole batches."""

    def __init__(self, dataset: Any, collate_fn: _Collate) -> None:
        if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__"):
            raise TypeError("Sampling needs a map-style dataset, with __getitem__ and __len__.")
        self.dataset = dataset
        self._collate = collate_fn

    def full_loader(self, *, rank: int = 0, world_size: int = 1, **options: Any) -> DataLoader[Any]:
        """Load every example once, in order; with ``world_size`` > 1, this rank's share of them.

        The batches have the type of the training batches. The mean of their losses, weighted by
        batch size, is the mean loss of the dataset. ``options`` go to the DataLoader.
        """
        if _integer("rank", rank, low=0) >= _integer("world_size", world_size):
            raise ValueError(f"rank must be below world_size = {world_size}, got {rank}.")
        options.setdefault("generator", torch.Generator())  # Spares the global generator.
        return _loader(self, self._cover()[rank::world_size], options)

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


class WeightedDataset(_Batches):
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
        collate_fn: _Collate = default_collate,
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
        self._full_batch_size = _integer("full_batch_size", size)

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, key: _Draw | int) -> WeightedBatch:
        draw = key if isinstance(key, _Draw) else _Draw(np.array([key]), np.ones(1))
        weights = torch.tensor(draw.weights, dtype=self._dtype)
        return WeightedBatch(weights, self._fetch(draw.indices))

    def _cover(self) -> list[_Draw]:
        chunks = _split(len(self), self._full_batch_size)
        return [_Draw(chunk, np.ones(len(chunk)) / len(chunk)) for chunk in chunks]


class FixedBatches(_Batches):
    """A dataset cut once into batches of consecutive examples; item j is an IndexedBatch.

    ``len(batches)`` is Point SAGA's ``num_components``. Batches hold at most ``batch_size``
    examples, and their sizes differ by at most one. Point SAGA weighs all batches alike, so where
    sizes differ, divide the summed loss by a constant to weigh all examples alike too.
    """

    def __init__(
        self, dataset: Dataset[Any], batch_size: int, *, collate_fn: _Collate = default_collate
    ) -> None:
        super().__init__(dataset, collate_fn)
        n = _integer("The dataset's length", len(self.dataset))
        self._batches = _split(n, _integer("batch_size", batch_size))

    def loader(
        self, *, seed: int = 0, replacement: bool = False, **options: Any
    ) -> DataLoader[IndexedBatch]:
        """Load the batches in a new order each epoch. ``options`` go to the DataLoader.

        With ``replacement`` each batch is an independent draw, as Point SAGA's bound assumes.
        """
        return _loader(self, _Shuffled(len(self), seed, replacement), options)

    def __len__(self) -> int:
        return len(self._batches)

    def __getitem__(self, component: int) -> IndexedBatch:
        component = range(len(self))[component]
        return IndexedBatch(component, self._fetch(self._batches[component]))

    def _cover(self) -> list[int]:
        return list(range(len(self)))


class _Shuffled(_Seeded):
    def __init__(self, n: int, seed: int, replacement: bool) -> None:
        super().__init__(n, seed)
        self._replacement = replacement

    def _draws(self, rng: np.random.Generator) -> list[int]:
        return rng.choice(len(self), len(self), replace=self._replacement).tolist()


class _LazyLoader(DataLoader[Any]):
    """Starts on the first ``next``: a resuming Trainer calls ``iter`` before ``set_epoch``."""

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        yield from super().__iter__()


def _loader(batches: Any, keys: Iterable[Any], options: dict[str, Any]) -> DataLoader[Any]:
    taken = {"batch_size", "shuffle", "sampler", "batch_sampler", "drop_last", "collate_fn"}
    if clash := sorted(taken & options.keys()):
        raise TypeError(f"The sampling forms and orders the batches: do not pass {clash} here.")
    return _LazyLoader(batches, batch_size=None, sampler=keys, collate_fn=_unchanged, **options)


def _unchanged(batch: Any) -> Any:
    return batch


def _split(n: int, batch_size: int) -> list[np.ndarray]:
    return np.array_split(np.arange(n), math.ceil(n / batch_size))


def _integer(name: str, value: int, low: int = 1) -> int:
    if not isinstance(value, Integral) or value < low:
        raise ValueError(f"{name} must be an integer of at least {low}, got {value!r}.")
    return int(value)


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
