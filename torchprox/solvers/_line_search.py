"""Backtracking that survives overflow far out and rounding close in."""

import math

from torchprox._core import Vector, tensors
from torchprox.solvers._base import StopReason, Trial
from torchprox.solvers._problem import Probe, Problem

_SUFFICIENT_DECREASE = 1e-4
_ROUNDING_UNITS = 4
MAX_NEGLIGIBLE_STEPS = 5


class LineSearch:
    """The searches of one solve, which share its budget."""

    def __init__(self, problem: Problem, max_evals: int) -> None:
        self._problem = problem
        self._max_evals = max_evals
        self._negligible_steps = 0
        self.shrinkage = 1.0
        """The fraction of the proposed step that the latest search had come down to."""

    @property
    def exhausted(self) -> StopReason | None:
        if self._negligible_steps >= MAX_NEGLIGIBLE_STEPS:
            return StopReason.STALLED
        return StopReason.BUDGET if self._problem.evaluations >= self._max_evals else None

    def __call__(self, origin: Trial, step: Vector) -> Probe | None:
        """A point along ``step`` that is better than ``origin``. It takes the step over."""
        self.shrinkage, strongest_cut = 1.0, 0.1
        while True:
            trial = self._problem.evaluate(origin, step)
            if self.is_below_resolution(trial) and self._within_rounding(origin, trial):
                self._negligible_steps += 1
            if self.improves(origin, trial):
                return trial
            self._problem.discard(trial)
            if not trial.slope_before < 0:
                break
            cut = min(max(self._interpolate(origin, trial), strongest_cut), 0.9)
            self.shrinkage *= cut
            if self.exhausted:
                break
            # Each failure doubles the digits cut, since a step may be too long by hundreds.
            if cut == strongest_cut:
                strongest_cut = max(strongest_cut**2, 1e-8)
            tensors.scale_(step, cut)
        self._problem.workspace.give_back(step)
        return None

    def is_below_resolution(self, trial: Probe) -> bool:
        return trial.step_norm <= self._problem.weight_precision * trial.moved_size

    def rounding(self, point: Trial) -> float:
        return _ROUNDING_UNITS * self._problem.loss_precision * abs(point.value)

    def improves(self, origin: Trial, trial: Probe) -> bool:
        """Whether a straight step made things better."""
        before, after = trial.slope_before, trial.slope_after
        if not trial.finite or not before < 0:
            return False
        if not self._within_rounding(origin, trial):
            if trial.value <= origin.value + _SUFFICIENT_DECREASE * before:
                return True
            # A loss that cancels to near zero is noisier than its size suggests. Over a step this
            # short Ψ is as good as quadratic, and then a slope that is still negative is proof.
            short = math.sqrt(self._problem.weight_precision) * trial.moved_size
            return trial.step_norm <= short and before <= after <= 0
        # The values say nothing, but the mean of the two slopes still gives the decrease.
        start = self._problem.origin
        no_worse = trial.value <= max(origin.value, start.value + self.rounding(start))
        return no_worse and (before + after) / 2 <= _SUFFICIENT_DECREASE * before

    def _interpolate(self, origin: Trial, trial: Trial) -> float:
        """Where a parabola along the step has its minimum, as a fraction of the step."""
        before, after = trial.slope_before, trial.slope_after
        if not trial.finite or not math.isfinite(before):
            return 0.0
        if self._within_rounding(origin, trial):
            return before / (before - after) if after > 0 else 0.5
        return min(-before / (2 * (trial.value - origin.value - before)), 0.5)

    def _within_rounding(self, origin: Trial, trial: Trial) -> bool:
        return abs(trial.value - origin.value) <= self.rounding(origin)
