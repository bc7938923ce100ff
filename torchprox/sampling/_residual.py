"""Draws points by the size of their residuals."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader

from torchprox.sampling._base import (
    SeededSampler,
    batch_loader,
    integer,
)

_RESIDUALS_PER_BATCH, _CANDIDATES = 512, 8


class ResidualAdaptive(SeededSampler):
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
        count = integer("The number of points", len(points))
        if batch_size is not None and integer("batch_size", batch_size) > count:
            raise ValueError(f"batch_size must be at most the {count} points, got {batch_size}.")
        self._points, self._residual, self._batch_size = points.detach(), residual, batch_size

    def loader(self, **options: Any) -> DataLoader[torch.Tensor]:
        """Load the batches of points themselves. ``options`` go to the DataLoader."""
        return batch_loader(self._points, self, options)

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
