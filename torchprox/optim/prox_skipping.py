"""The prox-skipping template: estimate, shifted step, coin, prox, update h, report."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._core import checks, tensors
from torchprox._core.evaluator import Evaluator, comes_from_lightning
from torchprox._core.objective import Objective
from torchprox._core.ranks import ALONE, Ranks
from torchprox._core.tensors import Vector
from torchprox._core.weights import Group, Weights
from torchprox.optim import operators
from torchprox.optim.base import ProxOptimizer
from torchprox.optim.iterate import Iterate, has_outer_step
from torchprox.optim.operators import ProxResult
from torchprox.optim.report import StepReport
from torchprox.prox import Consensus


class ProxSkipping(ProxOptimizer):
    """x̂ = x − γ(g − h); at times x⁺ = prox_{τψ}(x̂ − τh) and h⁺ = h + (x⁺ − x̂)/τ, with τ = γ/p."""

    _RANGES: ClassVar[dict[str, checks.Range]] = {
        **ProxOptimizer._RANGES,
        "p": checks.PROBABILITY,
        "q": checks.PROBABILITY,
        "seed": checks.INTEGER,
        "momentum": checks.BELOW_ONE,
        "strength": checks.NON_NEGATIVE,
        "control_decay": checks.FRACTION,
        "outer_lr": checks.POSITIVE,
        "outer_momentum": checks.BELOW_ONE,
    }
    _SHARED: ClassVar[tuple[str, ...]] = ("p", "seed", "periodic", "average_buffers")
    _COUNTERS: ClassVar[dict[str, Any]] = {
        **ProxOptimizer._COUNTERS,
        "prox_calls": 0,
        "bytes_sent": 0,
        "steps_since_prox": 0,
    }
    _ALWAYS_ON_COPIES: ClassVar[bool] = False
    """Whether the shifted step can fail, and so must not work on the live vectors."""

    def __init__(
        self, params: ParamsT, defaults: dict[str, Any], module: nn.Module | None, sync_ranks: bool
    ) -> None:
        self._joined_groups: int | None = None
        super().__init__(params, defaults, module, Ranks(enabled=sync_ranks))
        self._joined_groups = 0
        self._join_ranks()
        self._link.report = self._with_totals(StepReport())

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        param_group["mean_lr"] = param_group["lr_until_first_prox"] = float(param_group["lr"])
        self._join_ranks()

    def apply_prox(self) -> None:
        """Apply the prox now, so that the weights are sparse, feasible or averaged.

        Call it after training; ``ProxCallback`` does. With ``Consensus``, call it on every rank.
        """
        batch = self._between_steps()
        if not batch.point:
            return
        with torch.no_grad():
            iterate = Iterate.of(batch).clone()
            lrs = [group["mean_lr"] for group, _ in iterate.blocks]
            result = self._round(batch, iterate, lrs, forced=True)
            iterate.stage(batch)
            with batch._commit(is_step=False) as point:
                tensors.copy_(point, iterate.point)
                self._record_round(result)
        self._link.report = self._with_totals(self.last_step)

    @contextmanager
    def preview_prox(self) -> Iterator[None]:
        """Inside the block the model holds its sparse, feasible or rank-averaged weights.

        Afterwards training goes on as if nothing had happened. ``ProxCallback`` validates and
        saves this way. With ``Consensus``, enter it on every rank.
        """
        with torch.inference_mode(False), torch.no_grad():
            batch = self._between_steps()
            iterate, buffers = Iterate.of(batch), self._buffers(always=True)
            taus = [self._tau(group, group["mean_lr"], batch) for group, _ in iterate.blocks]
            centers = iterate.centers(taus, plain_mean=True)
            result = operators.apply(
                batch._weights, centers, taus, buffers, tag=batch._seed("preview")
            )
            live = batch._weights.live + buffers
            saved = tensors.clone(live)
        try:
            with torch.no_grad():
                tensors.copy_(live, result.point + result.buffer_means)
            yield
        finally:
            with torch.no_grad():
                tensors.copy_(live, saved)

    @property
    def _reevaluates(self) -> bool:
        return False

    @property
    def _consensus(self) -> Consensus | None:
        return operators.consensus_of(self.param_groups)

    @property
    def _has_prox(self) -> bool:
        return any(group["prox"] is not None for group in self.param_groups)

    @property
    def _between_proxes(self) -> bool:
        """Whether a prox would change the model: it has moved since the last, or buffers have."""
        totals = self.param_groups[0]
        stale_buffers = self._consensus is not None and not totals.get("average_buffers", True)
        return self._has_prox and (totals["steps_since_prox"] > 0 or stale_buffers)

    @property
    def _objective_ranks(self) -> Ranks:
        return ALONE if self._consensus else self._ranks

    def _estimate(self, batch: Objective) -> Vector | None:
        """g, without weight decay; None if there is no gradient to follow."""
        self._start(batch)
        return batch.gradient() if any(batch._used) else None

    def _prox_is_due(self, batch: Objective) -> bool:
        if batch._options.get("periodic"):
            return (batch.step + 1) % self._steps_per_round(batch) == 0
        return batch.coin("prox", batch._options["p"])

    def _steps_per_round(self, batch: Objective) -> float:
        steps = 1 / batch._options["p"]
        return round(steps) if batch._options.get("periodic") else steps

    def _shifted_step(self, batch: Objective, iterate: Iterate, gradient: Vector) -> StepReport:
        """Turn x into x̂ in place."""
        iterate.descend(gradient, batch._decays())
        for group, block in iterate.blocks:
            if group.get("upfront") and batch._options["steps_since_prox"] == 0:
                tau = self._tau(group, float(group["lr"]), batch)
                tensors.add_(iterate.point[block], iterate.control[block], tau)
        return StepReport()

    def _after_prox(self, batch: Objective, before: Vector, after: Vector) -> Vector:
        """x⁺, from x̂ and the prox."""
        return after

    def _advance(self, batch: Objective) -> StepReport:
        self._join_ranks()
        unattended = comes_from_lightning(batch._evaluator.closure) and not self._link.evaluator
        if unattended and self._has_prox and batch.step == 0:
            warnings.warn(
                "Without Trainer(callbacks=[torchprox.lightning.ProxCallback()]), validation, "
                "checkpoints and the final weights will not have the prox applied.",
                stacklevel=5,
            )
        if not batch.point:
            self._start(batch)
            with batch._commit():
                return StepReport(prox_applied=False)
        iterate = Iterate.of(batch)
        iterate.mark_round_start(batch)
        gradient = self._estimate(batch)
        due = self._prox_is_due(batch)
        # Under a schedule τ follows the steps that led here, not the last of them.
        count = batch._options["steps_since_prox"] + 1
        lrs = [_running_mean(g["mean_lr"], float(g["lr"]), count) for g, _ in iterate.blocks]

        report, result = StepReport(), None
        in_place = not (due or self._link.diagnostics or self._ALWAYS_ON_COPIES)
        if not in_place:  # on copies, since an operator or a collective may fail
            iterate = iterate.clone()
            if gradient is not None:
                report = self._shifted_step(batch, iterate, gradient)
            if due:
                result = self._round(batch, iterate, lrs, forced=False)
                report = result.added_to(report)
            if self._link.diagnostics:
                report = self._with_diagnostics(report, batch, iterate, gradient)
            iterate.stage(batch)

        with batch._commit() as point:
            if not in_place:
                tensors.copy_(point, iterate.point)
            elif gradient is not None:
                report = self._shifted_step(batch, replace(iterate, point=point), gradient)
            for (group, _), lr in zip(iterate.blocks, lrs, strict=True):
                group["mean_lr"] = lr
            batch._options["steps_since_prox"] = count
            if result is not None:
                self._record_round(result)
        return replace(report, prox_applied=due)

    def _round(
        self, batch: Objective, iterate: Iterate, lrs: list[float], *, forced: bool
    ) -> ProxResult:
        """Turn x̂ into x⁺ and h into h⁺, in the copies that ``iterate`` holds."""
        groups = [group for group, _ in iterate.blocks]
        taus = [self._tau(group, lr, batch) for group, lr in zip(groups, lrs, strict=True)]
        result = operators.apply(
            batch._weights,
            iterate.centers(taus),
            taus,
            self._buffers(always=forced),
            tag=batch._seed("round", forced, repr(taus)),
            stop=self._link.stop_requested,
        )
        after = result.point if forced else self._after_prox(batch, iterate.point, result.point)
        if self._consensus and (self._link.watched or self._link.diagnostics):
            (distance,) = batch._space.read([tensors.sub(after, iterate.point)])
            result = replace(result, consensus_distance=distance)
        floors = [self._tau(group, _lr_after_warm_up(group), batch) for group in groups]
        iterate.land(after, taus, floors, outer_step=not forced)
        return result

    def _record_round(self, result: ProxResult) -> None:
        tensors.copy_(result.buffers, result.buffer_means)
        totals = self.param_groups[0]
        for group in self.param_groups:
            if any(param.requires_grad for param in group["params"]):
                group["lr_until_first_prox"] = -1.0
        totals["prox_calls"] += 1
        totals["bytes_sent"] += result.bytes_sent
        totals["steps_since_prox"] = 0
        self._link.stop_agreed = result.stop

    def _tau(self, group: Group, lr: float, batch: Objective) -> float:
        # Momentum lengthens the steps, and with them the drift that h has to undo.
        return lr * self._steps_per_round(batch) / (1 - group.get("momentum", 0.0))

    def _with_diagnostics(
        self, report: StepReport, batch: Objective, iterate: Iterate, gradient: Vector | None
    ) -> StepReport:
        vectors = {
            "step_distance": tensors.sub(iterate.point, batch.point),
            "correction_norm": iterate.control,
        }
        if gradient is not None:
            vectors["gradient_norm"] = batch.gradient()
        if "anchor" in batch._weights.states[0]:
            vectors["anchor_distance"] = tensors.sub(batch.point, batch.state("anchor"))
        figures: dict[str, Any] = batch._space.norms(vectors)
        return replace(report, effective_lr=max(batch._weights.option("lr")), **figures)

    def _with_totals(self, report: StepReport, **more: Any) -> StepReport:
        totals = self.param_groups[0]
        sent = totals["bytes_sent"] if self._consensus else None
        return super()._with_totals(
            report, prox_calls=totals["prox_calls"], bytes_sent=sent, **more
        )

    def _initial_state(self, zeros: Callable[[], Tensor], group: Group) -> dict[str, Any]:
        return Iterate.initial_state(zeros, group)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        operators.check_option(group["prox"])
        if has_outer_step(group) and not isinstance(group["prox"], Consensus):
            raise ValueError("outer_lr and outer_momentum need prox=Consensus(), as in Scaffnew.")
        if group.get("upfront") and group["strength"] and not group["control_decay"]:
            raise ValueError("upfront needs control_decay > 0. Try strength=control_decay=0.7.")

    def _check_params(self, group: Group) -> None:
        super()._check_params(group)
        operators.check_params(group, self.param_groups)

    def _join_ranks(self) -> None:
        """Start new groups from the same weights on every rank, once there are ranks."""
        joined, consensus = self._joined_groups, self._consensus
        if joined in (None, len(self.param_groups)) or not consensus or consensus._ranks.size == 1:
            return
        new = [g for g in self.param_groups[joined:] if isinstance(g["prox"], Consensus)]
        params = [param for group in new for param in group["params"]]
        operators.refuse_gradient_averaging(params)
        settings = {name: self.param_groups[0].get(name) for name in self._SHARED}
        settings["lr"] = [float(group["lr"]) for group in new]
        consensus._join(params + ([] if joined else self._buffers()), settings)
        self._joined_groups = len(self.param_groups)

    def _buffers(self, always: bool = False) -> Vector:
        """The buffers that a round averages."""
        module = self._module if self._link.module is None else self._link.module
        wanted = always or self.param_groups[0].get("average_buffers", True)
        if module is None or not (wanted and self._consensus):
            return []
        return operators.float_buffers(module)

    def _between_steps(self) -> Objective:
        self._join_ranks()
        self._allocate()
        weights = Weights(self.param_groups, self.state)
        return Objective(weights, Evaluator(None, None, None, [], None), self._objective_ranks)

    def _restart_from_average(self) -> None:
        """Forget what belonged to one rank, after a change in the number of ranks."""
        for state in self.state.values():
            Iterate.forget_local_state(state)
        self.param_groups[0]["steps_since_prox"] = 0


def _lr_after_warm_up(group: Group) -> float:
    """The rate at which h takes in a group's first prox; 0 for later ones.

    That prox also undoes an infeasible start. Divided by a warm-up's tiny τ, the jump would make h
    huge just as the steps grow.
    """
    constructed = group["lr_until_first_prox"]
    if constructed < 0 or isinstance(group["prox"], Consensus):
        return 0.0
    return float(group.get("max_lr") or constructed)  # OneCycleLR keeps its peak there


def _running_mean(mean: float, value: float, count: int) -> float:
    return value if count == 1 else mean + (value - mean) / count
