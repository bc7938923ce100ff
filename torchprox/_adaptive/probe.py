"""Measures how much a step would change the gradient of the batch at hand."""

import math
from collections.abc import Container, Iterator
from functools import cached_property
from statistics import median_low
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprox._adaptive import shapes
from torchprox._adaptive.batches import Block, reader
from torchprox._adaptive.buckets import Coefficients, Phase
from torchprox._adaptive.moves import moves
from torchprox._adaptive.radius import WARM_UP, Array
from torchprox._adaptive.update import Update
from torchprox._core import Step, Vector, chunks, space, tensors
from torchprox._core.weights import Changes


class GradientChange(NamedTuple):
    """‖g(x + Δ) − g(x)‖ over the greater of the two norms."""

    overall: float
    least: float
    """The least ratio of a single matrix. Kinks, such as ReLU's, can turn the gradient of
    early layers around to no harm, whereas a step that is too long changes every layer's."""
    smoothness: float
    """The overall change over ‖Δ‖."""


class Probe:
    """Evaluates the step's batch at x − length·size·direction.

    The direction is m/D from the moments as they are, or else a tensor's first step. It is computed
    bucket by bucket, so that a probe keeps no second copy of the weights beside the one that it
    comes back to.

    Args:
        sizes: in the order of the buckets. 0 for a tensor that stays.
        with_prox: the tensors that have a prox operator, by their index in the step's weights.
    """

    def __init__(self, step: Step, update: Update, sizes: Array, with_prox: Container[int]) -> None:
        self._step, self._update, self._sizes, self._with_prox = step, update, sizes, with_prox

    def __call__(self, length: float) -> GradientChange | None:
        """None if the gradient there is not finite. Every rank gets the very same numbers."""
        step = self._step
        distances = [x.new_zeros(()) for x in step.weights.point]
        after = step.batch.at(self._trial_point(length, distances))[1]
        before = step.batch.unedited_gradient()
        changes = map(_norm, after, before)
        squares = self._read([*map(_norm, before), *map(_norm, after), *changes, *distances])
        if not np.isfinite(squares).all():
            return None

        def ratio(indices: list[int] | slice) -> float:
            *norms, change, _ = squares[:, indices].sum(1)
            return math.sqrt(change / max(norms)) if change else 0.0

        change, move = np.sqrt(squares[2:].sum(1)).tolist()
        least = min((ratio([i]) for i in self._main_matrices(squares[0])), default=0.0)
        return GradientChange(ratio(slice(None)), least, change / move if move else 0.0)

    def _read(self, norms: Vector) -> Array:
        """The norms' squares, summed over all ranks, in rows with one number for each tensor."""
        step, buckets = self._step, self._update.buckets
        squares = torch.stack([norm.to(buckets.device, buckets.wide_dtype) for norm in norms])
        squares = squares.square_().view(-1, len(step.weights.params))
        step.ranks.sum_(squares.mul_(tensors.numbers(step.space.shares, like=squares)))
        return np.array(space.to_host(squares))

    def _main_matrices(self, squares: Array) -> list[int]:
        """The half with the larger gradients. One that only a penalty reaches tells nothing."""
        params, sizes = self._step.weights.params, self._update.buckets.unsorted(self._sizes)
        reached = [i for i, size in enumerate(sizes) if size and squares[i]]
        matrices = [i for i in reached if shapes.is_matrix(params[i].shape)] or reached
        middle = median_low([squares[i] for i in matrices] or [0.0])
        return [i for i in matrices if squares[i] >= middle]

    def _trial_point(self, length: float, norms: Vector) -> Changes:
        """It leaves in ``norms`` how far each tensor moves."""
        step, update = self._step, self._update
        generators: dict[int, torch.Generator] = {}
        for place, rows, move in self._moves(length):
            x = rows.of(step.weights.point[index := update.buckets.order[place]])
            if index in self._with_prox and update.steps[place]:
                move *= x != 0  # The prox would put these back.
            norms[index] = _norm(move).hypot(norms[index])
            if (rounding := self._rounding) > torch.finfo(torch.float32).eps:
                if index not in generators:
                    seed = step.seed("probe", index)
                    generators[index] = torch.Generator(x.device).manual_seed(seed)
                move = _stochastically_rounded(move, x.abs() * rounding, generators[index])
            yield index, rows, x + move

    def _moves(self, length: float) -> Iterator[Block]:
        """The method's own rule, applied to zeros, with moments that take nothing in."""
        update, buckets = self._update, self._update.buckets
        gradient, is_first = buckets.sorted(self._step.batch.gradient()), update.radius.step == 0
        sizes = length * np.where(is_first, self._sizes / WARM_UP, self._sizes)
        usual = update.adam_coefficients(update.radius.step.clip(min=1), sizes, pull=0)
        root = usual.square_correction**0.5
        frozen = usual._replace(bias_correction=root, signal_correction=root)
        frozen = frozen._replace(momentum_weight=0, nesterov_weight=0, square_weight=0)
        pairs = zip(usual, frozen, strict=True)
        update.set_coefficients(Coefficients(*(np.where(is_first, *pair) for pair in pairs)))
        phases = [
            (run, Phase(is_first=bool(is_first[run.span.start]), scales_grad=True))
            for run in update.runs(buckets.buckets)
            if sizes[run.span].any()
        ]
        for blocks in moves(update, phases, reader(gradient), is_trial=True):
            yield from (block for block in blocks if sizes[block.place])

    @cached_property
    def _rounding(self) -> float:
        return self._step.rounding()


def _norm(x: Tensor, minus: Tensor | None = None) -> Tensor:
    """In float64 where there is one, since a large loss would overflow."""
    norms = []
    for rows in chunks.split(x.shape, x.device):
        part = rows.of(x).to(tensors.working_dtype(x))
        part = part if minus is None else part - rows.of(minus)
        norms.append(torch.linalg.vector_norm(part, dtype=None if x.is_mps else torch.float64))
    return norms[0] if len(norms) == 1 else torch.linalg.vector_norm(torch.stack(norms))


def _stochastically_rounded(move: Tensor, least: Tensor, generator: torch.Generator) -> Tensor:
    """Low precision would round a short move away, and the loss would seem flat.

    So each element below ``least`` goes that far or not at all, and keeps its mean.
    """
    draws = torch.rand(move.shape, generator=generator, dtype=move.dtype, device=move.device)
    return move.where(move.abs() >= least, least.copysign(move) * (draws * least < move.abs()))
