"""Makes the linear models of one solve, each on as many rows as it can afford."""

import torch

from torchprox._jacobian.budget import OverBudget
from torchprox._jacobian.builder import Builder
from torchprox.solvers._damping_scales import DampingScales
from torchprox.solvers._evaluation import Differentiation, Evaluation
from torchprox.solvers._linear_model import LinearModel
from torchprox.solvers._problem import Probe, Problem, warn_of_changing_loss
from torchprox.solvers._row_sampling import RowLimit, RowSample

FREE_LR = 1e6
"""From this γ on, the proximal term does not keep a step from fitting few rows exactly."""
_MANY_PASSES = 100
"""Fewer backward passes than this are not worth a warning."""


class Linearizer:
    def __init__(self, problem: Problem, max_bytes: float, max_rows: int | None) -> None:
        self._problem, self._max_bytes = problem, max_bytes
        state = problem.context.search_state()
        self.limit = RowLimit(sum(x.numel() for x in problem.point), max_rows, state.sample_growth)
        if state.linear_weights == self.limit.weights:
            self.stop_sampling()
        self._generator = torch.Generator().manual_seed(problem.context.seed)
        self._scales = DampingScales()

    def __call__(
        self, point: Probe, known: Evaluation | None = None, is_corrected: bool | None = None
    ) -> LinearModel | None:
        """The model at a point, or None if the closure declines or does not repeat itself.

        Args:
            known: the residuals there, by which a sample is drawn. Without them, a problem that
                needs one takes another evaluation.
            is_corrected: as in ``RowSample``. By default, unless a step is free to fit the sample.
        """
        while True:
            sample = None if known is None else self._draw(known, is_corrected)
            found = Differentiation(
                self._problem, point, self._max_bytes, self.limit, sample, known is None
            )
            if not found.trial.finite:
                return None
            if sample is not None and sample.shapes != found.shapes:
                warn_of_changing_loss()
                return None
            try:
                if found.over_budget is not None:
                    raise found.over_budget
                if found.has_jacobian:
                    return self._model(point, found)
            except OverBudget:
                if (smaller := self.limit.halved(sum(found.sizes))) is None:
                    raise
                self.limit = smaller
            known = found
            del found.builder

    def resize_sample(self, factor: float, rows: int) -> None:
        """For later models, those of later solves too."""
        self.limit = self.limit.grown(factor, rows)
        self._problem.context.search_state().sample_growth = self.limit.growth

    def stop_sampling(self) -> bool:
        """For as long as the same weights are trained. Returns whether that changes anything."""
        self._problem.context.search_state().linear_weights = self.limit.weights
        lifted = self.limit.lifted()
        self.limit = lifted or self.limit
        return lifted is not None

    def _draw(self, known: Evaluation, is_corrected: bool | None) -> RowSample | None:
        rows = sum(known.sizes)
        if (count := self.limit.sample_size(rows)) == rows:
            return None
        if is_corrected is None:
            is_corrected = self._problem.lr < FREE_LR or count >= 2 * self.limit.weights
            is_corrected |= self._problem.context.needs_exact_prox
        residuals = known.values() * known.row_scales()
        return RowSample.draw(residuals, known.shapes, count, is_corrected, self._generator)

    def _model(self, point: Probe, found: Differentiation) -> LinearModel:
        problem, builder = self._problem, found.builder
        model = LinearModel(problem, point, found, self._scales)
        del found.builder  # The evaluation may outlive the Jacobian.
        problem.metrics.jacobians += 1
        problem.metrics.passes += builder.passes
        if builder.general_passes >= _MANY_PASSES:
            self._warn_of_general_way(builder)
        elif builder.most_fast_passes >= _MANY_PASSES:
            self._warn_of_many_rows_at_a_point(builder)
        return model

    def _warn_of_general_way(self, builder: Builder) -> None:
        self._warn_of_passes(
            builder.general_passes,
            builder.general,
            "It needs only a few for linear and convolutional layers, if each residual depends on "
            "points of its own. So keep points from interacting, as they do under BatchNorm; give "
            "equations on different points a mean_square each; and freeze the weights of norm "
            "layers, tables and custom functions, or train them with another optimizer.",
        )

    def _warn_of_many_rows_at_a_point(self, builder: Builder) -> None:
        self._warn_of_passes(
            builder.most_fast_passes,
            builder.used - builder.general,
            "Each residual of one example takes a pass, as each pixel of an output image does. "
            "So fit a few fresh outputs of many examples in each step, or take solvers.LBFGS.",
        )

    def _warn_of_passes(self, passes: int, indices: set[int], cure: str) -> None:
        params, context, others = self._problem.params, self._problem.context, len(indices) - 1
        largest = max(sorted(indices), key=lambda index: params[index].numel())
        context.warn_once(
            "slow Jacobian",
            f"GaussNewton took {passes:,} backward passes for the Jacobian of "
            f"{context.name_of(largest)}, of shape {tuple(params[largest].shape)}"
            f"{f', and {others} more' if others else ''}. {cure}",
        )
