"""Levenberg and Marquardt's method on the subproblem, with a search along each step."""

import math
import sys
from dataclasses import dataclass, field

import torch

from torchprox._core import checks, tensors
from torchprox.solvers import _geodesic as geodesic
from torchprox.solvers._base import Solution, StopReason, Subproblem
from torchprox.solvers._iterative import Iterative
from torchprox.solvers._line_search import LineSearch
from torchprox.solvers._linear_model import Attempt, Linearisation, LinearModel
from torchprox.solvers._problem import Probe, Problem

_AIMED_FRACTION = 0.1
"""The damping settles where this share of a step is taken. A part of a lightly damped step shrinks
all residuals alike, while a whole, heavily damped one leaves the fine detail for last."""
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
        walk = _Walk(problem, self.max_evals, self.max_bytes)
        while True:
            reason = self._stop_reason(problem, walk.point, walk.iterations)
            goes_on = reason is None or (walk.can_be_exact and walk.iterations != self.max_iters)
            if not goes_on or walk.exhausted:
                break
            walk.iterate()
        reason = reason or walk.exhausted
        assert reason is not None
        return Solution(walk.point, walk.iterations, reason, walk.damping_to_keep(reason))


class _Walk:
    """The iterations of one solve."""

    def __init__(self, problem: Problem, max_evals: int, max_bytes: float) -> None:
        self._problem, self._max_evals, self._max_bytes = problem, max_evals, max_bytes
        self._search = LineSearch(problem, max_evals)
        self._damping, self._fraction, self._floor = problem.curvature, 1.0, 0.0
        self._was_declined = False
        self.point, self.iterations = problem.own_start(), 0
        self.can_be_exact = False
        """Whether the last step was damped, and then showed that the model is the subproblem."""

    @property
    def exhausted(self) -> StopReason | None:
        if self._was_declined:
            return StopReason.STALLED
        has_room = self._problem.evaluations + 2 <= self._max_evals
        return self._search.exhausted or (None if has_room else StopReason.BUDGET)

    def iterate(self) -> None:
        self.can_be_exact = False
        if (model := self._linearise()) is None:
            self._was_declined = True
            return
        cuts = 0
        while not self._search.exhausted:
            if self._try(model):
                return
            # A step is mostly a little too long, but may be so by many digits.
            cuts += 1
            self._fraction /= 2 ** max(1, cuts - 2)

    def damping_to_keep(self, reason: StopReason) -> float | None:
        if not self.iterations and self._damping is not None:
            if reason is StopReason.STALLED:
                return None  # it may be what stalls
            # The next solve starts with a whole step too, and must not fail in the same way.
            self._damping = self._scaled(self._damping, self._fraction**-2)
        # The next solve would take 0 for no estimate.
        return None if self._damping is None else max(self._damping, sys.float_info.min)

    def _linearise(self) -> LinearModel | None:
        problem = self._problem
        call = Linearisation(problem, self.point, self._max_bytes)
        if not call.trial.finite:
            return None
        model = LinearModel(problem, self.point, self._damping, call)
        self._damping = problem.work.damping = model.damping
        problem.work.jacobians += 1
        problem.work.passes += call.builder.passes
        return model

    def _try(self, model: LinearModel) -> bool:
        """Take a part of the model's step, bent if need be, provided that the true Ψ falls."""
        origin, search = self.point, self._search
        best = model.attempt(self._fraction * model.velocity)
        expected, improves = model.gain(best.step), search.judge(origin, best.trial)
        corrections = geodesic.corrections(model, best)
        while not search.exhausted and self._success(best.trial, expected) < _ENOUGH:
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

    def _adapt(self, model: LinearModel, taken: Attempt, success: float) -> None:
        problem, fraction = self._problem, self._fraction
        unexplained = model.unexplained(taken)
        if abs(unexplained) > self._search.rounding(self.point) and taken.trial.step_norm:
            self._floor = 2 * unexplained / taken.trial.step_norm**2
        change = min(math.sqrt(_AIMED_FRACTION / fraction), 10.0)
        self._damping = max(self._scaled(model.damping, change), self._floor, 0.0)
        if fraction == 1 and abs(1 - success) < problem.loss_precision ** (2 / 3):
            self._damping = max(self._floor, 0.0)
            self.can_be_exact = (
                problem.lr * (model.damping - self._damping) > problem.loss_precision
            )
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
