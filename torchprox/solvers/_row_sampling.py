"""Which residuals a Gauss-Newton iteration fits, when all of them would cost too much."""

import math
import sys
from dataclasses import dataclass, replace
from itertools import accumulate

import torch
from torch import Tensor

from torchprox._jacobian.builder import stacked_terms

_LARGE_NET = 2000
_COSTLY, _COSTLY_ON_LARGE_NET = 5e9, 1e8
"""The multiplications in a Gram matrix, above which a problem is large. The first is about a second
of one core. The exact solve gains digits on a small net, and overfits on a large one."""
_SLOW = 1e9
"""Below this many, a long solve of a large problem still takes about a second."""
_ROWS_PER_ROOT = 7
"""A Jacobian costs in proportion to all rows, and the kernel to the sample's square. So they are
in balance where the sample is a multiple of the rows' square root."""
_SMALLEST_SAMPLE, _LARGEST_SAMPLE = 512, 4096
_FEWEST_ROWS = 64
"""A problem whose memory does not allow so many is refused."""


@dataclass(frozen=True)
class RowLimit:
    """Tells a problem's size from its numbers of rows and weights."""

    weights: int
    max_rows: int | None
    """The user's limit."""
    growth: float = 1.0
    """A factor on the usual size of a sample."""
    own_limit: int | None = None
    """In place of the usual size: no bound for a linear problem, or what the memory allows."""

    def sample_size(self, rows: int) -> int:
        if (limit := self.max_rows or self.own_limit) is not None:
            return min(rows, limit)
        usual = _usual_size(rows)
        if not (self.is_large(rows) and rows > 2 * usual and 2 * self.weights > usual):
            return rows
        return min(rows, round(self.growth * usual))

    def is_large(self, rows: int) -> bool:
        return self._cost(rows) > (_COSTLY_ON_LARGE_NET if self.weights > _LARGE_NET else _COSTLY)

    def is_slow(self, rows: int) -> bool:
        return self.is_large(rows) and (self._cost(rows) > _SLOW or self.sample_size(rows) < rows)

    def grown(self, factor: float, rows: int) -> "RowLimit":
        """Where rows outnumber the weights, their cost is linear, and a sample may grow to all."""
        largest = rows if 2 * self.weights <= _LARGEST_SAMPLE else _LARGEST_SAMPLE
        growth = min(factor * self.growth, largest / _usual_size(rows))
        return replace(self, growth=max(growth, 1.0))

    def halved(self, rows: int) -> "RowLimit | None":
        """For a sample that did not fit in memory. None if that is for the user to mend."""
        size = self.sample_size(rows) // 2
        may_halve = self.max_rows is None and self.is_large(rows) and size >= _FEWEST_ROWS
        return replace(self, own_limit=size) if may_halve else None

    def lifted(self) -> "RowLimit | None":
        """For all rows. None if the user or the memory has set the limit."""
        return None if self.max_rows or self.own_limit else replace(self, own_limit=sys.maxsize)

    def _cost(self, rows: int) -> int:
        return rows * self.weights * min(rows, self.weights)


def _usual_size(rows: int) -> int:
    return min(max(round(_ROWS_PER_ROOT * math.sqrt(rows)), _SMALLEST_SAMPLE), _LARGEST_SAMPLE)


@dataclass(frozen=True)
class RowSample:
    """Distinct rows, in order, with one at least from each term if there is room."""

    by_term: list[Tensor]
    """Indices into each term's residuals."""
    indices: Tensor
    """Into all of them."""
    scales: Tensor
    """The factors with which the sample's squares stand for all."""
    shapes: list[torch.Size]
    """Of the terms that it was drawn from."""
    is_corrected: bool
    """Whether the gradient of all rows corrects it. Its scales are then unbiased. Otherwise they
    are equal within a term, so large residuals count for more, which resolves a front sooner."""

    @staticmethod
    def draw(
        residuals: Tensor,
        shapes: list[torch.Size],
        count: int,
        is_corrected: bool,
        generator: torch.Generator,
    ) -> "RowSample":
        """At most ``count`` rows. Half go by chance, and half by their squares."""
        sizes, squares = [shape.numel() for shape in shapes], residuals.square().cpu()
        least = torch.cat([squares.new_full((size,), 1 / size) for size in sizes])
        least *= min(1, count / len(sizes))
        preferences = 1 + (squares / squares.mean()).nan_to_num(0)
        chances = _inclusion_probabilities(least, preferences, count)
        order = []
        for rows in _rows_by_point(shapes):
            # One backward pass serves all of a sample in which no point has two rows.
            totals = chances[rows].sum(dim=1, keepdim=True)
            if totals.mean() < 0.5 and chances[rows].sum(dim=0).min() > 2:
                chances[rows] /= totals.clamp_min(1)
                order.append(_shuffled(rows, generator))
            else:
                order += [_shuffled(column, generator) for column in rows.T]
        indices = _systematic(torch.cat([rows.flatten() for rows in order]), chances, generator)
        starts = zip(accumulate(sizes, initial=0), sizes, strict=False)
        by_term = [indices[(s <= indices) & (indices < s + size)] - s for s, size in starts]
        scales = chances[indices].rsqrt()
        if not is_corrected:
            counts = torch.tensor([len(rows) for rows in by_term], device="cpu")
            scales = (scales.new_tensor(sizes) / counts).sqrt().repeat_interleave(counts)
        indices, scales = indices.to(residuals.device), scales.to(residuals)
        return RowSample(by_term, indices, scales, shapes, is_corrected)

    def estimates(self, residuals: Tensor) -> tuple[float, float]:
        """‖r‖²/2, as the rows in the sample show it and as the others do.

        A term that lies wholly on one side counts for both.
        """
        inside = outside = 0.0
        terms = residuals.square().split([shape.numel() for shape in self.shapes])
        for squares, rows in zip(terms, self.by_term, strict=True):
            is_in = torch.zeros_like(squares, dtype=torch.bool)
            is_in[rows] = True
            both = (squares[side] if side.any() else squares for side in (is_in, ~is_in))
            within, without = (float(part.mean()) * len(squares) / 2 for part in both)
            inside, outside = inside + within, outside + without
        return inside, outside


def _rows_by_point(shapes: list[torch.Size]) -> list[Tensor]:
    """Matrices of indices, with a line for each point. The shapes only suggest what a point is."""
    rows = torch.arange(sum(shape.numel() for shape in shapes), device="cpu")
    terms = list(map(Tensor.view, rows.split([shape.numel() for shape in shapes]), shapes))
    return [stack.reshape(len(stack), -1) for _, stack in stacked_terms(terms)]


def _shuffled(rows: Tensor, generator: torch.Generator) -> Tensor:
    return rows[torch.randperm(len(rows), generator=generator, device="cpu")]


def _systematic(order: Tensor, chances: Tensor, generator: torch.Generator) -> Tensor:
    """Lays the chances end to end in this order, and takes the rows under marks that are 1 apart.

    So a run of rows whose chances add up to 1 yields exactly one.
    """
    offset = torch.rand((), generator=generator, device="cpu", dtype=chances.dtype)
    marks = (chances[order].cumsum(0) + offset).floor()
    return order[marks.diff(prepend=marks.new_zeros(1)) > 0].sort().values


def _inclusion_probabilities(least: Tensor, preferences: Tensor, count: int) -> Tensor:
    """min(1, least + c·preferences), with the c at which they add up to ``count``."""
    is_certain = torch.zeros_like(least, dtype=torch.bool)
    while True:
        rest = count - is_certain.sum() - least[~is_certain].sum()
        chances = least + rest.clamp_min(0) / preferences[~is_certain].sum() * preferences
        if not (chances[~is_certain] > 1).any():
            return chances.masked_fill_(is_certain, 1)
        is_certain |= chances > 1
