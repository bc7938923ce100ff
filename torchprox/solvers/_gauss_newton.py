"""Levenberg and Marquardt's method on the subproblem: its options, and which iterations suit."""

import math
from dataclasses import dataclass, field

import torch

from torchprox._core import checks, tensors
from torchprox.solvers import _diagnosis as diagnosis
from torchprox.solvers._base import Solution, StopReason, Subproblem
from torchprox.solvers._iterations import Iterations
from torchprox.solvers._iterative import Iterative
from torchprox.solvers._linear_model import LinearModel
from torchprox.solvers._linearizer import FREE_LR, Linearizer
from torchprox.solvers._problem import Probe, Problem
from torchprox.solvers._row_sampling import RowLimit
from torchprox.solvers._stochastic_iterations import StochasticIterations

_EVALS_PER_LARGE_ITERATION = 25
"""An iteration seldom takes ten evaluations, so this leaves a large problem a few iterations."""


@dataclass(frozen=True)
class GaussNewton(Iterative):
    """For a loss made of ``mean_square`` terms: each iteration solves for linearised residuals.

    An iteration costs a Jacobian and a dense factorisation, and gains far more than one of
    ``LBFGS`` where the loss has little noise. Its damping adapts, and carries over between steps.
    Where all residuals would be costly, each iteration fits a new sample of them. It runs in one
    process.

    Args:
        max_evals: most evaluations in a solve, beyond the one at its start. An iteration takes one
            for its Jacobian, and one for each point that it tries. A solve that samples takes one
            more for its first draw, and so three at least. If memory is short, each halving of
            the sample takes another, even beyond this limit.
        max_iters: most iterations in a solve. By default a problem whose iterations are slow gets
            one for every 25 of ``max_evals``, and one whose points are new in each step gets one.
        max_bytes: the memory for the Jacobian and the factorisation. A large problem that needs
            more gets a smaller sample. Any other is refused before the memory is taken.
        max_rows: the most residuals in one factorisation. None chooses by the problem's size.

    The other arguments are those of ``LBFGS``.
    """

    max_evals: int = 100
    max_bytes: float = field(default=2**31, kw_only=True)
    max_rows: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.Range(2, integer=True).check("max_evals", self.max_evals)
        checks.POSITIVE.check("max_bytes", self.max_bytes)
        if self.max_rows is not None:
            checks.COUNT.check("max_rows", self.max_rows)

    @torch.no_grad()
    def solve(self, problem: Subproblem) -> Solution:
        problem = Problem.behind(problem)
        _refuse_ranks(problem)
        start, linearize = problem.own_start(), Linearizer(problem, self.max_bytes, self.max_rows)
        if (reason := self._stop_reason(problem, start, 0)) and not self._may_be_plateau(start):
            return Solution(start, 0, reason, problem.curvature)
        if (walk := self._first_iteration(problem, start, linearize)) is None:
            return Solution(start, 0, StopReason.STALLED)
        while not (reason := self._reason_to_end(problem, walk)):
            walk.iterate()
        is_flat = walk.has_gradient and self._may_be_plateau(walk.point)
        if is_flat and (walk.has_moved or diagnosis.is_on_plateau(walk.model)):
            reason = StopReason.STALLED
        reason = diagnosis.final_reason(problem, walk, reason, has_tolerance=self.rtol > 0)
        return walk.finish(reason)

    def _may_be_plateau(self, point: Probe) -> bool:
        """A gradient of exactly zero may have underflowed. Only the user's atol accepts that."""
        return not (point.gradient_norm or self.atol) and point.loss != 0

    def _first_iteration(
        self, problem: Problem, start: Probe, linearize: Linearizer
    ) -> Iterations | None:
        """Takes it again on all rows if they are linear, since their model is then exact."""
        if (model := linearize(start)) is None:
            return None
        walk = self._iterations(problem, model, linearize)
        walk.step()
        may_repeat = walk.has_linear_sample and walk.has_evaluations_left
        if not (may_repeat and linearize.stop_sampling()):
            return walk
        problem.metrics.fitted_loss = problem.metrics.held_out_loss = None
        del model, walk  # so that the next Jacobian does not need memory beside this one
        return self._first_iteration(problem, start, linearize)

    def _iterations(
        self, problem: Problem, model: LinearModel, linearize: Linearizer
    ) -> Iterations:
        rows, limit = model.all_rows, linearize.limit
        most = max(1, self.max_evals // _EVALS_PER_LARGE_ITERATION) if limit.is_slow(rows) else None
        kind: type[Iterations] = Iterations
        if model.sample is not None:
            kind = Iterations if model.sample.is_corrected else StochasticIterations
        elif _would_overfit(problem, rows, limit):
            kind, most = StochasticIterations, 1
        return kind(problem, model, linearize, self.max_evals, self.max_iters or most)

    def _reason_to_end(self, problem: Problem, walk: Iterations) -> StopReason | None:
        reason = None
        if walk.has_gradient:
            reason = self._stop_reason(problem, walk.point, walk.iterations)
        if walk.exhausted:
            return reason or walk.exhausted
        if reason and walk.has_moved and self._may_be_plateau(walk.point):
            return None  # Only the Jacobian there can tell.
        # One more iteration, undamped, ends at the prox itself.
        return None if walk.can_be_exact else reason


def _would_overfit(problem: Problem, rows: int, limit: RowLimit) -> bool:
    """Whether a whole solve would fit exactly a few points that the next step replaces."""
    is_free = problem.lr >= FREE_LR and limit.is_large(rows)
    is_free |= problem.lr == math.inf and rows < limit.weights
    if not is_free or problem.context.needs_exact_prox:
        return False
    return problem.context.search_state().has_new_points(problem.origin.loss)


def _refuse_ranks(problem: Problem) -> None:
    if problem.space.ranks.size > 1 or any(map(tensors.is_sharded, problem.params)):
        raise ValueError(
            "GaussNewton does not run under DistributedDataParallel or FSDP, since each rank would "
            "see its own residuals alone. Train in one process, or take solvers.LBFGS."
        )
