"""Proximal point: evaluate → correction → metric → solve → prox operator → commit → report."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, cast

from torch import Tensor

from torchprox._core import Group, NonFiniteStart, State, Step, Vector, tensors
from torchprox._core.state_layout import StateLayout
from torchprox.corrections._control_variate import ControlVariate
from torchprox.optim.algorithm import Algorithm
from torchprox.optim.proximal.averaging import Averaging
from torchprox.optim.proximal.iterate_update import Curvature, IterateUpdate, Jacobians
from torchprox.optim.proximal.metric import Geometry, Metric
from torchprox.optim.proximal.operators import OperatorHooks
from torchprox.optim.proximal.solve_context import context_of
from torchprox.solvers import Exact, GaussNewton, ModelStep, Solution, Solver, StopReason, Trial
from torchprox.solvers._problem import Probe, Problem


@dataclass(eq=False)
class ProximalPoint(Algorithm):
    """x⁺ ≈ argmin_z f_i(z) − ⟨h, z⟩ + ‖z − x‖²/(2γ), in some metric."""

    correction: ControlVariate | None
    metric: Metric
    solver: Solver
    iterate_update: IterateUpdate
    averaging: Averaging | None
    operators: OperatorHooks
    needs_whole_batch = True

    def advance(self, step: Step) -> None:
        if not step.evaluate():
            return commit_without_moving(step, StopReason.NO_GRADIENT)
        if self.metric.has_zero_lr(step):
            return commit_without_moving(step, StopReason.EXACT, step_distance=0)
        shift = self.correction(step) if self.correction else None
        geometry = self.metric.at(step, shift, self.operators.adjustments(step))
        move = geometry.closed_form(self.solver) or geometry.towards(self._solve(step, geometry))
        in_place, widens = not self.operators.may_fail(step), not geometry.moves_masters
        with step.moving(in_place, widens) as point:
            if self.averaging:
                self.averaging(step, move, point)
            else:
                move(point)
            self.operators.after_step_(step, geometry, point)
        return geometry.report(point)

    def force_prox(self, step: Step) -> None:
        self.operators.force(step)

    def preview_prox(self, step: Step) -> tuple[Vector, Vector]:
        return self.operators.preview(step)

    @property
    def reevaluates(self) -> bool:
        return super().reevaluates or not self.metric.needs_one_gradient(self.solver)

    @property
    def capturable(self) -> bool:  # type: ignore[override]
        return self.metric.capturable

    @property
    def layout(self) -> StateLayout:  # type: ignore[override]
        return self.metric.layout

    @property
    def widens_gradient(self) -> bool:  # type: ignore[override]
        return not self.metric.has_closed_form(self.solver)

    def probes(self, groups: list[Group], states: Mapping[Tensor, State], default: bool) -> bool:
        return self.metric.probes(groups, states, default)

    def on_skipped_step(self, step: Step) -> None:
        self.operators.on_skipped_step(step)

    def begin(self, groups: list[Group]) -> None:
        super().begin(groups)
        if isinstance(self.solver, GaussNewton):
            Jacobians().write(groups)

    def totals(self, groups: list[Group]) -> dict[str, Any]:
        return {**super().totals(groups), **Jacobians.totals(groups)}

    def check(self, groups: list[Group]) -> None:
        if any(g.get("initial_lr") == math.inf and math.isnan(g["lr"]) for g in groups):
            raise ValueError(
                "A scheduler has turned lr=math.inf into nan. An infinite lr cannot be scheduled: "
                "leave the scheduler out, or take a finite lr."
            )
        super().check(groups)
        if self.operators.require_model_step(groups) and not self.metric.has_closed_form(
            self.solver
        ):
            raise ValueError(
                f"A prox follows the default solver's step, and {type(self.solver).__name__}'s "
                "would lead it to another optimum. Leave one of the two out."
            )
        if self.capturable and not self.metric.has_closed_form(self.solver):
            raise ValueError(
                f"{type(self.solver).__name__} reads the device, and capturable=True promises not "
                "to. Leave one of the two out."
            )
        directions = {bool(group.get("maximize")) for group in groups}
        if len(directions) > 1 and not self.metric.has_closed_form(self.solver):
            raise ValueError(
                "A solver minimises one function, so maximize must be the same in every group. "
                "Use two optimizers, or one that evaluates once."
            )
        if True in directions and isinstance(self.solver, Exact):
            raise ValueError("solvers.Exact cannot maximize. Negate the loss and its prox.")
        lrs = [] if self.capturable else [float(group["lr"]) for group in groups]
        if math.inf in lrs and not _takes_infinite_lr(self.solver, lrs):
            raise ValueError(
                f"lr=math.inf leaves nothing to bound a step of {self.solver!r}. Take a finite lr, "
                "or a solver that iterates, such as solvers.LBFGS."
            )

    @cached_property
    def _warned(self) -> set[str]:
        """The kinds of warning that a solver has given. An optimizer's older pickles lack it."""
        return set()

    def _solve(self, step: Step, geometry: Geometry) -> Vector:
        point, rounding = step.weights.point, step.rounding()
        problem = Problem(step.batch, point, step.space, geometry.terms(), rounding)
        if not problem.origin.finite:
            raise NonFiniteStart
        problem.curvature = step.run_state(Curvature).curvature or None
        needs_exact_prox = self.correction is not None or self.iterate_update.needs_exact_prox(step)
        problem.context = context_of(step, self._warned, needs_exact_prox)
        learns = self.correction is not None and self.correction.learns
        problem.keeps_gradients = learns or step.diagnostics
        step.weights.back_up(problem.point)
        if step.follow is not None:
            problem.listener = step.follow(problem, step)
        solution = self.solver.solve(problem)
        target = self.iterate_update(step, problem, solution)
        if self.correction:
            self.correction.update(step, cache(lambda: _gradient_at(step, problem, solution)))
        _report(step, problem, solution)
        return target


def commit_without_moving(step: Step, reason: StopReason, **metrics: float) -> None:
    with step.commit():
        step.log(inner_iterations=0, stop_reason=reason, **metrics)


def _takes_infinite_lr(solver: Solver, lrs: list[float]) -> bool:
    if isinstance(solver, ModelStep):  # It has one step size, so no group may have a shorter one.
        return (solver.floor, solver.radius) != (None, None) and set(lrs) <= {0, math.inf}
    return not isinstance(solver, Exact)


def _gradient_at(step: Step, problem: Problem, solution: Solution) -> Vector:
    if isinstance(solution.point, Trial):
        return problem.loss_gradient(cast(Probe, solution.point))
    gradient = step.batch.gradient_at(solution.point)
    if not math.isfinite(step.space.read([gradient])[0]):
        raise NonFiniteStart
    return gradient


def _report(step: Step, problem: Problem, solution: Solution) -> None:
    step.run_state(Curvature).curvature = solution.curvature or 0.0
    step.log(inner_iterations=solution.iterations, stop_reason=solution.reason)
    if (work := problem.metrics).jacobians:
        step.run_state(Jacobians).jacobian_evaluations += work.jacobians
        step.log(jacobian_passes=work.passes / work.jacobians, damping=work.damping)
        step.log(fitted_loss=work.fitted_loss, held_out_loss=work.held_out_loss)
    if problem.origin.gradient_norm > 0:
        step.log(effective_lr=step.metrics["step_distance"] / problem.origin.gradient_norm)
    if step.diagnostics:
        step.measure(gradient_norm=step.batch.gradient())
        if isinstance(point := solution.point, Probe) and point.weight_distance > 0:
            change = tensors.sub(problem.loss_gradient(point), step.batch.gradient())
            tensors.scale_(change, 1 / point.weight_distance)
            step.measure(local_smoothness=change)
