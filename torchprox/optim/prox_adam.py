"""The proximal point method in Adam's metric, with momentum and a trust radius."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._core import checks, tensors
from torchprox._core.objective import Objective
from torchprox._core.tensors import Vector
from torchprox._core.weights import Group
from torchprox.optim import trust_radius
from torchprox.optim.adam_plan import Plan
from torchprox.optim.proximal_point import ProximalPoint
from torchprox.optim.report import StepReport
from torchprox.solvers import ModelStep, Solver, StopReason

_LINEAR_MODEL = ModelStep()


class ProxAdam(ProximalPoint):
    """Adam whose step saturates at a size that the weights set, so ``lr`` needs no tuning.

    With Adam's momentum n and metric D = √v + ε, and a step size η for each tensor:

        z  = argmin_z f_i(z) + ⟨n + λDx − ∇f_i(x), z⟩ + ‖z − x‖²_D/(2η)
        x⁺ = x + (lr/γ)(z − x)

    γ is the group's ``lr`` before any schedule. η is the tensor's trust radius, but at most γ if
    γ < 0.1. The default solver linearises f_i, which gives AdamW's step z = x − η(n/D + λx) from
    one evaluation, with or without a closure.

    Args:
        params: parameters, or groups of them.
        lr: γ. A small one is AdamW's learning rate; from 0.1 up, all give the same run.
        betas: the decay rates of the gradient's running mean and of its running square.
        eps: ε.
        weight_decay: λ, decoupled as in AdamW.
        nesterov: whether n looks one step ahead. False gives AdamW's momentum.
        fused: take the default solver's step with torch's fused kernel.
        solver: the inner loop. Default: ``solvers.ModelStep()``.

    The other arguments are :class:`SPPM`'s.
    """

    _RANGES: ClassVar[dict[str, checks.Range]] = {**ProximalPoint._RANGES, "eps": checks.POSITIVE}
    _COUNTERS: ClassVar[dict[str, Any]] = {
        **ProximalPoint._COUNTERS,
        "depth": trust_radius.MIN_DEPTH,
        "sensitivity": 0.0,
    }

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        betas: tuple[float, float] = (0.9, 0.98),
        eps: float = 1e-12,
        weight_decay: float = 0.0,
        nesterov: bool = True,
        fused: bool | None = None,
        solver: Solver | None = None,
        module: nn.Module | None = None,
        process_group: "dist.ProcessGroup | None" = None,
        sync_ranks: bool = True,
    ) -> None:
        options = {"betas": betas, "eps": eps, "nesterov": nesterov, "fused": fused}
        super().__init__(
            params,
            {"lr": lr, "weight_decay": weight_decay, **options},
            solver=_LINEAR_MODEL if solver is None else solver,
            correction=None,
            module=module,
            process_group=process_group,
            sync_ranks=sync_ranks,
        )

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        param_group.setdefault("peak_lr", float(param_group["lr"]))

    @property
    def _reevaluates(self) -> bool:
        return not isinstance(self.solver, ModelStep)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        betas = group["betas"]
        if not isinstance(betas, tuple | list) or len(betas) != 2:
            raise ValueError(f"betas must be a pair of numbers in [0, 1), but got {betas!r}.")
        for index, beta in enumerate(betas):
            checks.BELOW_ONE.check(f"betas[{index}]", beta)

    def _initial_state(self, zeros: Callable[[], Tensor], group: Group) -> dict[str, Any]:
        return {"exp_avg": zeros(), "exp_avg_sq": zeros(), **trust_radius.INITIAL_STATE}

    def _proximal_step(self, batch: Objective) -> StepReport:
        gradient = batch.gradient()
        plan = Plan(batch, gradient)
        start = tensors.clone(batch.point) if self._link.diagnostics else None
        if self.solver == _LINEAR_MODEL or not any(block.relaxation for block in plan.blocks):
            report = self._linear_step(batch, plan, gradient)
        else:
            report = self._solved_step(batch, plan, gradient)
        if start is None:
            return report
        (distance,) = batch._space.norms({"step": tensors.sub(batch.point, start)}).values()
        norm = plan.gradient_norm
        effective_lr = distance / norm if norm else None
        return replace(
            report, step_distance=distance, effective_lr=effective_lr, gradient_norm=norm
        )

    def _linear_step(self, batch: Objective, plan: Plan, gradient: Vector) -> StepReport:
        """The default solver's step, in closed form and in place."""
        vectors = batch._clipped(gradient), batch.state("exp_avg"), batch.state("exp_avg_sq")
        with batch._commit() as point:
            for block in plan.blocks:
                adam = block.adam(*vectors)
                step = adam.step_fused if block.group["fused"] else adam.step_foreach
                rates = [block.relaxation * size for size in block.sizes]
                step(block.pick(point), rates, block.decay)
            plan.keep()
        return StepReport(inner_iterations=1, stop_reason=StopReason.MODEL_STEP)

    def _solved_step(self, batch: Objective, plan: Plan, gradient: Vector) -> StepReport:
        # Clipping belongs in the moments, as under AdamW. The solve must not apply it again.
        clipped, batch._evaluator.clipping = batch._clipped(gradient), None
        moments = {name: tensors.clone(batch.state(name)) for name in ("exp_avg", "exp_avg_sq")}
        x = batch.point
        metric, correction = tensors.zeros_like(x), tensors.zeros_like(x)
        relaxations = [0.0] * len(x)
        for block in plan.blocks:
            direction = block.adam(clipped, *moments.values()).direction()
            if not block.relaxation:
                continue  # The others must not count on a move that these will not make.
            for i, size, n, D in zip(block.indices, block.sizes, *direction, strict=True):
                metric[i] = size / D
                correction[i] = (gradient[i] - n).addcmul_(D, x[i], value=-block.decay)
                relaxations[i] = block.relaxation
        ones, zeros = [1.0] * len(x), [0.0] * len(x)  # The metric holds the step sizes.
        z, report, curvature = self._solve(batch, ones, zeros, metric=metric, correction=correction)
        for name, values in moments.items():
            batch.stage(name, values)
        with batch._commit() as point:
            torch._foreach_lerp_(point, z, relaxations)
            batch._options["curvature"] = curvature
            plan.keep()
        # These figures were those of z and of the correction, not of the relaxed step.
        return replace(report, step_distance=None, effective_lr=None, correction_norm=None)
