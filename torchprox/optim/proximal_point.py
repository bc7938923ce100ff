"""The proximal-point template: evaluate, correct, solve, commit, report."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, ClassVar

import torch.distributed as dist
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._core import checks, tensors
from torchprox._core.objective import Objective
from torchprox._core.ranks import Ranks
from torchprox._core.tensors import Vector
from torchprox._core.weights import Group
from torchprox.corrections import Correction
from torchprox.optim.base import NonFiniteStart, ProxOptimizer
from torchprox.optim.report import StepReport
from torchprox.solvers import LBFGS, Solution, Solver, StopReason, Subproblem, Trial


class ProximalPoint(ProxOptimizer):
    """x⁺ ≈ argmin_z f_i(z) + λ‖z‖²/2 − ⟨h, z⟩ + ‖z − x‖²/(2γ), with each group's own γ and λ."""

    _RANGES: ClassVar[dict[str, checks.Range]] = {
        **ProxOptimizer._RANGES,
        "strength": checks.NON_NEGATIVE,
        "p": checks.PROBABILITY,
        "seed": checks.INTEGER,
    }
    _SHARED: ClassVar[tuple[str, ...]] = ("p", "seed", "safeguard", "num_components")
    _COUNTERS: ClassVar[dict[str, Any]] = {**ProxOptimizer._COUNTERS, "curvature": 0.0}

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        *,
        solver: Solver | None,
        correction: Correction | None,
        module: nn.Module | None,
        process_group: "dist.ProcessGroup | None",
        sync_ranks: bool,
    ) -> None:
        if solver is not None and not isinstance(solver, Solver):
            raise TypeError(f"solver must be an instance such as solvers.LBFGS(), got {solver!r}.")
        self.solver = solver or LBFGS()
        self._correction = correction
        super().__init__(params, defaults, module, Ranks(process_group, sync_ranks))

    @property
    def _reevaluates(self) -> bool:
        return True

    @property
    def _needs_callback(self) -> bool:
        return True

    def _initial_state(self, zeros: Callable[[], Tensor], group: Group) -> dict[str, Any]:
        if self._correction is None:
            return {}
        return {"used": False, **self._correction.initial_state(zeros)}

    def _advance(self, batch: Objective) -> StepReport:
        self._start(batch)
        if not any(batch._used):
            with batch._commit():
                return StepReport(inner_iterations=0, stop_reason=StopReason.NO_GRADIENT)
        return self._proximal_step(batch)

    def _proximal_step(self, batch: Objective) -> StepReport:
        lrs = batch._weights.option("lr")
        if not any(lrs):
            with batch._commit():
                return StepReport(inner_iterations=0, stop_reason=StopReason.EXACT, step_distance=0)
        correction = self._correct(batch)
        target, report, curvature = self._solve(batch, lrs, batch._decays(), correction=correction)
        with batch._commit() as point:
            tensors.copy_(point, target)
            batch._options["curvature"] = curvature
        return report

    def _correct(self, batch: Objective) -> Vector | None:
        if self._correction is None:
            return None
        correction = tensors.conform(self._correction(batch), batch.point, "The correction")
        strengths = batch._weights.option("strength")
        return correction if set(strengths) == {1.0} else tensors.scale(correction, strengths)

    def _solve(
        self,
        batch: Objective,
        lrs: list[float],
        decays: list[float],
        *,
        metric: Vector | None = None,
        correction: Vector | None = None,
    ) -> tuple[Vector, StepReport, float]:
        """The new weights, the report, and the curvature to keep for the next step."""
        if batch._loss is None:
            raise ValueError("The closure returned None. The inner solver needs it to return loss.")
        gradient = batch.gradient()
        if clipping := batch._evaluator.clipping:
            # A smaller γ shortens the first step as clipping would, and leaves the loss as it is.
            factors = clipping.factors(gradient, batch._space)
            metric = factors if metric is None else tensors.scale(metric, factors)
        problem = Subproblem(
            batch._evaluate,
            batch.point,
            batch._loss,
            gradient,
            space=batch._space,
            lrs=lrs,
            decays=decays,
            metric=metric,
            correction=correction,
            curvature=batch._options["curvature"] or None,
            dtypes={param.dtype for param in batch._weights.params} | batch._evaluator.dtypes,
        )
        if not problem.start.finite:
            raise NonFiniteStart
        solution = self.solver.solve(problem)
        target, report = self._destination(batch, problem, solution)
        if self._correction is not None:
            self._correction.update(batch, cache(lambda: _gradient_at(batch, problem, solution)))
        if self._link.diagnostics:
            report = _with_diagnostics(report, batch, problem, solution, correction)
        if report.step_distance is not None and problem.start.gradient_norm > 0:
            effective_lr = report.step_distance / problem.start.gradient_norm
            report = replace(report, effective_lr=effective_lr)
        return target, report, solution.curvature or 0.0

    def _destination(
        self, batch: Objective, problem: Subproblem, solution: Solution
    ) -> tuple[Vector, StepReport]:
        """Where the step goes: by default, to the solver's point."""
        report = StepReport(inner_iterations=solution.iterations, stop_reason=solution.reason)
        point = solution.point
        if not isinstance(point, Trial):
            return point, replace(report, step_distance=finite_distance(batch, point))
        if not point.finite:
            raise FloatingPointError("The solver ended at a non-finite point. Nothing was changed.")
        residual = problem.lr * point.gradient_norm
        report = replace(report, residual=residual, step_distance=point._weight_distance)
        return problem.weights_at(point.offset), report


def finite_distance(batch: Objective, target: Vector) -> float:
    """How far away a point is that no evaluation has vouched for."""
    (distance,) = batch._space.read([tensors.sub(target, batch.point)])
    if not math.isfinite(distance):
        raise FloatingPointError(
            "The step would make the weights non-finite, so nothing was changed. Lower lr, or "
            "use a solver that checks its steps, such as solvers.LBFGS."
        )
    return distance


def _gradient_at(batch: Objective, problem: Subproblem, solution: Solution) -> Vector:
    if isinstance(solution.point, Trial):
        return problem._layout.views(solution.point._loss_gradient)
    gradient = batch.gradient(at=solution.point)
    if not math.isfinite(batch._space.read([gradient])[0]):
        raise NonFiniteStart
    return gradient


def _with_diagnostics(
    report: StepReport,
    batch: Objective,
    problem: Subproblem,
    solution: Solution,
    correction: Vector | None,
) -> StepReport:
    vectors = {"gradient_norm": batch.gradient()}
    if correction is not None:
        vectors["correction_norm"] = correction
    if "anchor" in batch._weights.states[0]:
        vectors["anchor_distance"] = tensors.sub(batch.point, batch.state("anchor"))
    distance = solution.point._weight_distance if isinstance(solution.point, Trial) else 0.0
    if distance > 0:
        change = tensors.sub(_gradient_at(batch, problem, solution), batch.gradient())
        vectors["local_smoothness"] = tensors.scale(change, 1 / distance)
    figures: dict[str, Any] = batch._space.norms(vectors)
    return replace(report, **figures)
