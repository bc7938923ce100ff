"""Gauss-Newton iterations on rows that change: samples of a large problem, or fresh points."""

from dataclasses import replace
from typing import Any

from torchprox._core import Vector, tensors
from torchprox.solvers._base import Solution, StopReason
from torchprox.solvers._iterations import Iterations
from torchprox.solvers._linear_model import Candidate, LinearModel
from torchprox.solvers._problem import Problem

_MOMENTUM = 0.9
_BACK_OFF = 10.0
"""The factor on the damping after a solve that more than doubled the squares."""
_GROWTH, _SHRINKAGE = 1.25, 0.95
"""The factors on the sample's size after a solve that raised Ψ, and after one that lowered it."""


class StochasticIterations(Iterations):
    """Each is judged on its own rows. Judged on all, they would stall at a sharp front, where a
    step that fits some rows nearly always harms a few others."""

    has_gradient = False
    _aimed_fraction = 0.3
    """A model of few rows is worth less than one of all, so steps are more damped and longer."""

    def __init__(self, problem: Problem, model: LinearModel, *args: Any) -> None:
        super().__init__(problem, model, *args)
        self._state, self._is_sampled = problem.context.search_state(), model.sample is not None
        self._fraction = self._state.step_fraction
        self._best, self._ceiling = self.point, self.point.value + model.all_squares
        saved = problem.context.momentum()
        self._last_step: Vector | None = saved and problem.workspace.pack(saved)

    def finish(self, reason: StopReason) -> Solution:
        problem, state = self._problem, self._state
        if self._is_sampled:
            factor = _SHRINKAGE if self.point.value < problem.origin.value else _GROWTH
            self._linearize.resize_sample(factor, self._all_rows)
        if self.point.value > self._ceiling:
            self.point, self._last_step = self._best, None
            self._damping = self._scaled(self._damping, _BACK_OFF)
        state.step_fraction = self._fraction if self.iterations and not self._has_stalled else 1.0
        last_step = self._last_step or tensors.zeros_like(self.point.offset)
        problem.context.keep_momentum(problem.workspace.views(last_step))
        # The point's gradient is incomplete, so only its weights are handed back.
        return replace(super().finish(reason), point=problem.weights_at(self.point.offset))

    def _aim(self, model: LinearModel) -> None:
        # With less damping a step would fit its few rows at the expense of all others.
        model.damp(max(self._damping, model.safe_damping))
        # The last step holds what earlier rows have shown, for as long as whole steps succeed.
        if self._last_step is not None and self._fraction == 1:
            model.center_on(tensors.scale(self._last_step, _MOMENTUM))
        self._last_step = None

    def _improves(self, straight: Candidate) -> bool:
        return straight.gain > 0

    def _accept(self, model: LinearModel, taken: Candidate) -> None:
        super()._accept(model, taken)
        self._last_step = taken.trial.step
        self._best = min(self._best, self.point, key=lambda point: point.value)
        if model.sample is None:  # The points were new, so the step's start had not seen them.
            metrics = self._problem.metrics
            metrics.fitted_loss, metrics.held_out_loss = self.point.loss, self._problem.origin.loss
