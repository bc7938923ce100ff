"""Measures how much a step would change the gradient of the batch at hand."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from statistics import median_low
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox._core import Step, space
from torchprox._geometry import shapes
from torchprox._geometry.stats import Column, read_sums


class GradientChange(NamedTuple):
    """‖g(x + Δ) − g(x)‖ over the greater of the two norms."""

    overall: float
    least: float
    """The same for the matrix where it is least. Kinks, such as ReLU's, can turn the gradient of
    early layers around to no harm, whereas a step that is too long changes every layer's."""
    smoothness: float
    """The overall change over ‖Δ‖."""


class Probe:
    """Evaluates the step's batch at x − length·size·direction, for the tensors in ``sizes``.

    Directions are computed one at a time, so that a probe keeps no second copy of the weights
    beside the one that it comes back to.
    """

    def __init__(
        self, step: Step, sizes: Mapping[int, float], direction: Callable[[int, Tensor], Tensor]
    ) -> None:
        self._step, self._sizes, self._direction = step, sizes, direction

    def __call__(self, length: float) -> GradientChange | None:
        """None if the gradient there is not finite. Every rank gets the very same numbers."""
        step, moves = self._step, dict[int, Tensor]()
        after = step.batch.at(self._trial_point(length, moves))[1]
        before = step.batch.unedited_gradient()
        columns = {
            "before": dict(enumerate(space.products(before, before))),
            "after": dict(enumerate(space.products(after, after))),
            "change": dict(enumerate(_square(a - b) for a, b in zip(after, before, strict=True))),
            "move": moves,
        }
        if (sums := read_sums(step, step.ranks, columns)) is None:
            return None

        def ratio(indices: list[int]) -> float:
            change, *norms = (
                sum(sums[k][i] for i in indices) for k in ("change", "before", "after")
            )
            return math.sqrt(change / max(norms)) if change else 0.0

        change, move = (math.sqrt(sum(sums[name].values())) for name in ("change", "move"))
        least = min((ratio([i]) for i in self._main_matrices(sums["before"])), default=0.0)
        return GradientChange(ratio(list(sums["before"])), least, change / move if move else 0.0)

    def _main_matrices(self, squares: dict[int, float]) -> list[int]:
        """The half with the larger gradients. One that only a penalty reaches tells nothing."""
        params, reached = self._step.weights.params, [i for i in self._sizes if squares[i]]
        matrices = [i for i in reached if shapes.is_matrix(params[i].shape)] or reached
        middle = median_low([squares[i] for i in matrices] or [0.0])
        return [i for i in matrices if squares[i] >= middle]

    def _trial_point(self, length: float, moves: Column) -> Iterator[Tensor]:
        """Yields each tensor of the point, and leaves its squared distance in ``moves``."""
        step, gradient = self._step, self._step.batch.gradient()
        for i, x in enumerate(step.weights.point):
            if i not in self._sizes:
                yield x
                continue
            move = self._direction(i, gradient[i]) * (-length * self._sizes[i])
            moves[i] = _square(move)
            if (rounding := self._rounding) > torch.finfo(torch.float32).eps:
                generator = torch.Generator(x.device).manual_seed(step.seed("probe", i))
                move = _stochastically_rounded(move, x.abs() * rounding, generator)
            yield x + move

    @cached_property
    def _rounding(self) -> float:
        return self._step.rounding()


def _square(x: Tensor) -> Tensor:
    return space.products(one := [x], one)[0]


def _stochastically_rounded(move: Tensor, least: Tensor, generator: torch.Generator) -> Tensor:
    """Low precision would round a short move away, and the loss would seem flat.

    So each element below ``least`` goes that far or not at all, and keeps its mean.
    """
    draws = torch.rand(move.shape, generator=generator, dtype=move.dtype, device=move.device)
    return move.where(move.abs() >= least, least.copysign(move) * (draws * least < move.abs()))
