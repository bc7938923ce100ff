"""Gauss-Newton iterations that are judged on all rows, with a search along each step."""

import math
import sys

from torchprox.solvers import _geodesic as geodesic
from torchprox.solvers._base import Solution, StopReason
from torchprox.solvers._evaluation import Evaluation
from torchprox.solvers._line_search import MAX_NEGLIGIBLE_STEPS, LineSearch
from torchprox.solvers._linear_model import Candidate, LinearModel
from torchprox.solvers._linearizer import Linearizer
from torchprox.solvers._problem import Problem

_FIRST_DAMPING = 1e-3
"""Times the largest diagonal element of JᵀJ: Marquardt's choice."""
_LONG = 0.25
"""A step of more than this share of a net's size is damped further."""
_LEAST_FRACTION = 1e-30
_UNDAMPED = sys.float_info.min
"""Is handed on in place of 0, which the next solve would take for no estimate."""
_GOOD, _ENOUGH = 0.75, 0.9
"""The shares of the expected gain at which the next step is longer, and this one is not bent."""


class Iterations:
    """The iterations of one solve, which starts at this model's point.

    Attributes:
        model: the latest one. None if the closure has declined to make another.
        can_be_exact: whether the last step was damped, and then showed that the model is the
            subproblem.
        has_linear_sample: whether the last step showed a sample's residuals to be linear.
        contradicts_gradient: whether the loss rose in proportion to a step that went downhill.
    """

    has_gradient = True
    """Whether each point is evaluated with its whole gradient."""
    _aimed_fraction = 0.1
    """The damping settles where this share of a step is taken. A part of a lightly damped step
    shrinks all residuals alike, while a whole, heavily damped one leaves fine detail for last."""

    def __init__(
        self,
        problem: Problem,
        model: LinearModel,
        linearize: Linearizer,
        max_evals: int,
        max_iters: int | None,
    ) -> None:
        self._problem, self._linearize = problem, linearize
        self._max_evals, self._max_iters = max_evals, max_iters
        self._search = LineSearch(problem, max_evals)
        self._damping = problem.curvature or _FIRST_DAMPING * model.largest_curvature
        if self._damping == _UNDAMPED:
            self._damping = 0.0
        self._fraction, self._other_curvature = 1.0, 0.0
        self._least_curvature = model.least_curvature
        self._negligible_steps = self._held_iterations = 0
        self._latest: Evaluation = model.evaluation
        self._all_rows = model.all_rows
        self._failures: list[float] = []
        self.model: LinearModel | None = model
        self.point, self.iterations = model.point, 0
        self.can_be_exact = self.has_linear_sample = self.contradicts_gradient = False

    @property
    def has_moved(self) -> bool:
        """Whether the point is another than the latest model's."""
        return self.model is None or self.model.point is not self.point

    @property
    def has_evaluations_left(self) -> bool:
        """For an iteration, which takes two at least."""
        return self._problem.evaluations + 2 <= self._max_evals

    @property
    def exhausted(self) -> StopReason | None:
        """Why there can be no further iteration."""
        has_room = self.has_evaluations_left and self.iterations != self._max_iters
        return StopReason.STALLED if self._has_stalled else None if has_room else StopReason.BUDGET

    @property
    def is_held_by_other_terms(self) -> bool:
        return self._held_iterations > max(self.iterations / 2, 5)

    def iterate(self) -> None:
        self.can_be_exact, self.model = False, None  # which frees the last Jacobian
        self.model = self._linearize(self.point, self._latest, is_corrected=self.has_gradient)
        self.step()

    def step(self) -> None:
        """Search along the latest model's step."""
        if (model := self.model) is None:
            return
        self._aim(model)
        self._problem.metrics.damping = self._damping = model.damping
        self._least_curvature, self._failures, cuts = model.least_curvature, [], 0
        while not self._try(model):
            # A step is mostly a little too long, but may be so by many digits.
            cuts += 1
            self._fraction /= 2 ** max(1, cuts - 2)
            if not self._may_try:
                return

    def finish(self, reason: StopReason) -> Solution:
        self._problem.context.search_state().last_loss = self.point.loss
        damping = self._damping
        if not self.iterations and self._fraction < 1:
            # The next solve starts with a whole step too, and must not fail in the same way.
            damping = self._scaled(damping, 2 / self._fraction)
        # A damping that has led to a stall may be its cause, so the next solve guesses anew.
        handed_on = None if self._has_stalled else max(damping, _UNDAMPED)
        return Solution(self.point, self.iterations, reason, handed_on)

    @property
    def _has_stalled(self) -> bool:
        is_lost = self.model is None or self._fraction < _LEAST_FRACTION
        return is_lost or self._negligible_steps >= MAX_NEGLIGIBLE_STEPS

    @property
    def _may_try(self) -> bool:
        return not self._has_stalled and self._problem.evaluations < self._max_evals

    def _aim(self, model: LinearModel) -> None:
        """Give the model its step."""
        model.damp(self._damping)
        # A long step may lower the loss and yet saturate a net's units for good.
        is_long = self._fraction * model.velocity.norm() > _LONG * model.size
        is_linear = not self._damping
        if is_long and not is_linear and model.safe_damping > model.damping:
            model.damp(model.safe_damping)

    def _improves(self, straight: Candidate) -> bool:
        return self._search.improves(self.point, straight.trial)

    def _accept(self, model: LinearModel, taken: Candidate) -> None:
        self.point, self._latest = taken.trial, taken.evaluation
        self.iterations += 1
        if model.sample is not None and taken.residuals is not None:
            metrics, residuals = self._problem.metrics, model.all_residuals(taken.evaluation)
            rest = self.point.loss - float(residuals.square().sum()) / 2
            fitted, held_out = model.sample.estimates(residuals)
            metrics.fitted_loss, metrics.held_out_loss = rest + fitted, rest + held_out
            self.has_linear_sample = model.is_exact_along(taken.step, taken.residuals)
            # The damping would make up for the missing curvature, and slow every direction down.
            if model.sample.is_corrected and model.misses_curvature(taken.step, residuals):
                self._linearize.resize_sample(2.0, self._all_rows)

    def _try(self, model: LinearModel) -> bool:
        """Take a part of the model's step, bent if need be, provided that Ψ falls."""
        best = model.attempt(self._fraction * model.velocity, self.has_gradient)
        expected, improves = model.gain(best.step), self._improves(best)
        # Near zero a loss is all rounding, so its changes are no sign of progress.
        self._negligible_steps += self._search.is_below_resolution(best.trial)
        if not improves and expected > model.resolution:
            self._failures.append(self._success(best, expected))
            self.contradicts_gradient |= _have_settled(self._failures)
        corrections = geodesic.corrections(model, best, self.has_gradient)
        while self._may_try and self._success(best, expected) < _ENOUGH:
            if (better := next(corrections, None)) is None:
                break
            best = better
            improves = self._success(best, expected) > 0
        if improves:
            self._adapt(model, best, self._success(best, expected))
            self._accept(model, best)
        return improves

    def _success(self, attempt: Candidate, expected: float) -> float:
        """The share of the expected gain that came true; NaN if rounding hides it."""
        return attempt.gain / expected if expected > self._search.rounding(self.point) else math.nan

    def _adapt(self, model: LinearModel, taken: Candidate, success: float) -> None:
        precision, fraction = self._problem.loss_precision, self._fraction
        # The model has no curvature for the loss's other terms, so the damping stands in for it.
        unexplained, length = taken.unexplained, float(taken.step.norm())
        if abs(unexplained) > self._search.rounding(self.point) and length:
            self._other_curvature = max(2 * unexplained / length / length, 0.0)
        wanted = self._scaled(model.damping, min(math.sqrt(self._aimed_fraction / fraction), 10.0))
        if fraction == 1 and abs(1 - success) < model.linearity_tolerance:
            # The residuals are linear, so an undamped step ends at the prox itself.
            wanted, dropped = 0.0, model.damping - self._other_curvature
            self.can_be_exact = dropped > precision * model.least_curvature
        self._damping = max(wanted, self._other_curvature)
        self._held_iterations += self._other_curvature > max(wanted / 10, model.least_curvature)
        if not success < _GOOD:
            self._fraction = min(1.5 * fraction, 1.0)

    def _scaled(self, damping: float, factor: float) -> float:
        """The proximal term damps too, and is often enough. It is the sum that changes."""
        return factor * damping + (factor - 1) * self._least_curvature


def _have_settled(successes: list[float]) -> bool:
    """Below zero, for ever shorter steps. Under the true gradient they would tend to 1."""
    last = successes[-3:]
    return len(last) == 3 and -math.inf < 1.05 * max(last) <= min(last) < 0
