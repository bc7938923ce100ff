"""Evaluations of a subproblem that also yield its residuals, or their Jacobian."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchprox._core import Vector, tensors
from torchprox._core.squares import SquaresCollector
from torchprox._jacobian.budget import OverBudget
from torchprox._jacobian.builder import Builder
from torchprox.solvers._problem import Probe, Problem
from torchprox.solvers._row_sampling import RowLimit, RowSample


class Evaluation:
    """One call of the closure. ``visit`` is that of ``SquaresCollector``.

    Where squares were left out of the backward pass, the trial's gradient lacks theirs.
    """

    def __init__(
        self, problem: Problem, origin: Probe, step: Vector, visit: Callable[[list[Tensor]], bool]
    ) -> None:
        collector = SquaresCollector(problem.params, visit, -1 if problem.context.maximizes else 1)
        self.trial: Probe = collector.call(partial(problem.evaluate, origin, step))
        self.squares, self._total = collector.found, collector.total
        self.shapes = [square.values.shape for square in self.squares]
        self.sizes = [shape.numel() for shape in self.shapes]
        self._like = self.trial.offset[0].new_empty(0, dtype=torch.float64)

    def values(self) -> Tensor:
        """All residuals, as the closure made them."""
        return torch.cat([square.values.flatten().to(self._like) for square in self.squares])

    def row_scales(self) -> Tensor:
        """The factors on the residuals with which the marked squares add up to ‖r‖²/2."""
        # The closure returns the true loss even if it calls backward() on a multiple of it, as
        # under a gradient scaler. A square that is subtracted has no curvature to offer.
        total, scales = float(self._total), []
        factor = self.trial.loss / total if total and math.isfinite(total) else 1.0
        for square, count in zip(self.squares, self.sizes, strict=True):
            weight = max(factor * float(square.weight), 0.0)
            scales.append(self._like.new_full((count,), math.sqrt(2 * weight / count)))
        return torch.cat(scales)


class Differentiation(Evaluation):
    """One more evaluation at a point, in which the residuals are differentiated.

    A trial cannot serve: its graphs are gone by the time that it is known to be good.

    Args:
        sample: the rows to differentiate. None for all.
        is_first: whether the rows have yet to be counted. It then gives the Jacobian up if they
            turn out to be more than ``limit`` allows.

    Attributes:
        has_jacobian: False if the rows were too many, for that limit or for the memory.
        over_budget: the refusal, in the second case.
    """

    def __init__(
        self,
        problem: Problem,
        point: Probe,
        max_bytes: float,
        limit: RowLimit,
        sample: RowSample | None,
        is_first: bool,
    ) -> None:
        self.builder = Builder(problem.params, problem.loss_precision, max_bytes)
        self.sample, self.has_jacobian = sample, True
        self.over_budget: OverBudget | None = None
        self._limit, self._is_first = limit, is_first
        self._seen: list[torch.Size] = []
        super().__init__(problem, point, tensors.zero_(problem.workspace.take()), self._visit)
        if self.trial.finite and not self.squares:
            raise ValueError(
                "GaussNewton needs to know the residuals, but the closure called backward() on no "
                "mean_square. Write\n\n    loss = torchprox.mean_square(residual)\n\nin place of "
                "residual.square().mean() or mse_loss, outside of any compiled function. For a "
                "loss that is no sum of squares, take solvers.LBFGS."
            )

    def _visit(self, residuals: list[Tensor]) -> bool:
        first = len(self._seen)
        self._seen += [residual.shape for residual in residuals]
        rows, sample = sum(shape.numel() for shape in self._seen), self.sample
        if self._is_first:
            self.has_jacobian &= self._limit.sample_size(rows) == rows
        elif sample is not None:
            self.has_jacobian &= self._seen == sample.shapes[: len(self._seen)]
        try:
            if self.has_jacobian and sample is not None:
                self.builder.add_sample(residuals, sample.by_term[first:])
            elif self.has_jacobian:
                for residual in residuals:
                    self.builder.add(residual)
        except OverBudget as refusal:
            self.has_jacobian, self.over_budget = False, refusal
        return sample is not None or self._limit.is_large(rows)
