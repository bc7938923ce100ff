"""Levenberg and Marquardt's method on the subproblem, with a search along each step."""

import math
import sys
import warnings
from dataclasses import dataclass, field

import torch

from torchprox._core import checks, tensors
from torchprox.solvers import _geodesic as geodesic
from torchprox.solvers._base import Solution, StopReason, Subproblem
from torchprox.solvers._iterative import Iterative
from torchprox.solvers._line_search import MAX_NEGLIGIBLE_STEPS, LineSearch
from torchprox.solvers._linear_model import Candidate, Differentiation, LinearModel
from torchprox.solvers._problem import Probe, Problem

_AIMED_FRACTION = 0.1
"""The damping settles where this share of a step is taken. A part of a lightly damped step shrinks
all residuals alike, while a whole, heavily damped one leaves the fine detail for last."""
_LEAST_FRACTION = 1e-30
_UNDAMPED = sys.float_info.min
"""Is handed on in place of 0, which the next solve would take for no estimate."""
_GOOD, _ENOUGH = 0.75, 0.9
"""The shares of the expected gain at which the next step is longer, and this one is not bent."""


@dataclass(frozen=True)
class GaussNewton(Iterative):
    """For a loss made of ``mean_square`` terms: each iteration solves for linearised residuals.

    An iteration costs a Jacobian and a dense factorisation, and gains far more than one of
    ``LBFGS`` where the loss has little noise. Its damping adapts, and carries over between steps.
    It runs in one process.

    Args:
        max_evals: most evaluations in a solve, beyond the one at its start. An iteration takes one
            for its Jacobian, and one for each point that it tries.
        max_bytes: the memory for the Jacobian and the factorisation. A problem that needs more
            is refused before it is taken.

    The other arguments are those of ``LBFGS``.
    """

    max_evals: int = 100
    max_bytes: float = field(default=2**31, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.Range(2, integer=True).check("max_evals", self.max_evals)
        checks.POSITIVE.check("max_bytes", self.max_bytes)

    @torch.no_grad()
    def solve(self, problem: Subproblem) -> Solution:
        problem = Problem.behind(problem)
        _refuse_ranks(problem)
        walk = _Iterations(problem, self.max_evals, self.max_bytes)
        while True:
            reason = self._stop_reason(problem, walk.point, walk.iterations)
            goes_on = reason is None or (walk.can_be_exact and walk.iterations != self.max_iters)
            if not goes_on or walk.exhausted:
                break
            walk.iterate()
        reason = reason or walk.exhausted
        assert reason is not None
        if reason is StopReason.BUDGET and walk.is_held_back:
            warnings.warn(
                "GaussNewton is held back by terms of the loss that are no mean_square, which it "
                "minimises only as fast as gradient descent. Write every square as a mean_square, "
                "outside of any compiled function; or take solvers.LBFGS.",
                RuntimeWarning,
                stacklevel=2,
            )
        # A damping that has led to a stall may be its cause, so the next solve guesses anew.
        damping = None if reason is StopReason.STALLED else walk.next_damping
        return Solution(walk.point, walk.iterations, reason, damping)


class _Iterations:
    """The iterations of one solve."""

    def __init__(self, problem: Problem, max_evals: int, max_bytes: float) -> None:
        self._problem, self._max_evals, self._max_bytes = problem, max_evals, max_bytes
        self._search = LineSearch(problem, max_evals)
        self._damping = 0.0 if problem.curvature == _UNDAMPED else problem.curvature
        self._fraction, self._other_curvature = 1.0, 0.0
        self._negligible_steps = self._held_iterations = 0
        self._was_declined = False
        self.point, self.iterations = problem.own_start(), 0
        self.can_be_exact = False
        """Whether the last step was damped, and then showed that the model is the subproblem."""

    @property
    def exhausted(self) -> StopReason | None:
        """Why there can be no further iteration, which takes two evaluations at least."""
        has_room = self._problem.evaluations + 2 <= self._max_evals
        return StopReason.STALLED if self._has_stalled else None if has_room else StopReason.BUDGET

    @property
    def is_held_back(self) -> bool:
        return self._held_iterations > max(self.iterations / 2, 5)

    @property
    def next_damping(self) -> float | None:
        if (damping := self._damping) is None:
            return None
        if not self.iterations and self._fraction < 1:
            # The next solve starts with a whole step too, and must not fail in the same way.
            damping = self._scaled(damping, 2 / self._fraction)
        return max(damping, _UNDAMPED)

    def iterate(self) -> None:
        self.can_be_exact = False
        if (model := self._linearise()) is None:
            self._was_declined = True
            return
        cuts = 0
        while self._may_try and not self._try(model):
            # A step is mostly a little too long, but may be so by many digits.
            cuts += 1
            self._fraction /= 2 ** max(1, cuts - 2)

    @property
    def _has_stalled(self) -> bool:
        is_lost = self._was_declined or self._fraction < _LEAST_FRACTION
        return is_lost or self._negligible_steps >= MAX_NEGLIGIBLE_STEPS

    @property
    def _may_try(self) -> bool:
        return not self._has_stalled and self._problem.evaluations < self._max_evals

    def _linearise(self) -> LinearModel | None:
        problem = self._problem
        found = Differentiation(problem, self.point, self._max_bytes)
        if not found.trial.finite:
            return None
        model = LinearModel(problem, self.point, self._damping, found)
        self._damping = problem.work.damping = model.damping
        problem.work.jacobians += 1
        problem.work.passes += found.builder.passes
        return model

    def _try(self, model: LinearModel) -> bool:
        """Take a part of the model's step, bent if need be, provided that the true Ψ falls."""
        best = model.attempt(self._fraction * model.velocity)
        expected, improves = model.gain(best.step), self._search.improves(self.point, best.trial)
        # Near zero a loss is all rounding, so its changes are no sign of progress.
        self._negligible_steps += self._search.is_below_resolution(best.trial)
        corrections = geodesic.corrections(model, best)
        while self._may_try and self._success(best.trial, expected) < _ENOUGH:
            if (better := next(corrections, None)) is None:
                break
            best = better
            improves = self._success(best.trial, expected) > 0
        if improves:
            self._adapt(model, best, self._success(best.trial, expected))
            self.point, self.iterations = best.trial, self.iterations + 1
        return improves

    def _success(self, trial: Probe, expected: float) -> float:
        """The share of the expected gain that came true; NaN if rounding hides it."""
        if not expected > self._search.rounding(self.point):
            return math.nan
        return (self.point.value - trial.value) / expected if trial.finite else -math.inf

    def _adapt(self, model: LinearModel, taken: Candidate, success: float) -> None:
        problem, fraction = self._problem, self._fraction
        # The model has no curvature for the loss's other terms, so the damping stands in for it.
        unexplained, length = model.unexplained(taken), taken.trial.step_norm
        if abs(unexplained) > self._search.rounding(self.point) and length:
            self._other_curvature = max(2 * unexplained / length / length, 0.0)
        wanted = self._scaled(model.damping, min(math.sqrt(_AIMED_FRACTION / fraction), 10.0))
        if fraction == 1 and abs(1 - success) < problem.loss_precision ** (2 / 3):
            # The residuals are linear, so an undamped step ends at the prox itself.
            wanted, dropped = 0.0, model.damping - self._other_curvature
            self.can_be_exact = problem.lr * dropped > problem.loss_precision
        self._damping = max(wanted, self._other_curvature)
        self._held_iterations += self._other_curvature > max(wanted / 10, 1 / problem.lr)
        if not success < _GOOD:
            self._fraction = min(1.5 * fraction, 1.0)

    def _scaled(self, damping: float, factor: float) -> float:
        """The proximal term damps too, and is often enough. It is the sum that changes."""
        return factor * damping + (factor - 1) / self._problem.lr


def _refuse_ranks(problem: Problem) -> None:
    if problem.space.ranks.size > 1 or any(map(tensors.is_sharded, problem.params)):
        raise ValueError(
            "GaussNewton does not run under DistributedDataParallel or FSDP, since each rank would "
            "see its own residuals alone. Train in one process, or take solvers.LBFGS."
        )
