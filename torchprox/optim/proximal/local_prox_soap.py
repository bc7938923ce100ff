"""ProxSOAP on ranks that talk only every few steps."""

from dataclasses import dataclass, replace

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._adaptive import factors
from torchprox._adaptive.state_layout import KroneckerLayout
from torchprox._adaptive.update import ProxAdjustment
from torchprox._core import (
    Group,
    Ranks,
    RunState,
    State,
    Step,
    Vector,
    Zeros,
    checks,
    space,
    tensors,
)
from torchprox._core.coins import derive_seed
from torchprox._core.part import PendingProx, RankLocal
from torchprox._core.ranks import ALONE
from torchprox._distributed.owners import Owners
from torchprox.optim import outer_step
from torchprox.optim.frozen_params import FrozenParamTracker
from torchprox.optim.model_averager import float_buffers
from torchprox.optim.proximal import prox_soap
from torchprox.optim.proximal.base import ProximalOptimizer
from torchprox.optim.proximal.metric import Geometry
from torchprox.optim.proximal.operators import ProxCalls
from torchprox.optim.proximal.round_edits import RoundEdits
from torchprox.optim.proximal.rounds import WholeRounds
from torchprox.optim.proximal.shared_metric import SharedMetric, StateExchange, drop_corrections
from torchprox.optim.with_prox import WithProx
from torchprox.prox import Consensus
from torchprox.solvers import ModelStep

METHOD = prox_soap.METHOD._replace(
    radius=prox_soap.METHOD.radius._replace(is_carried=True), refreshes_in_steps=False
)
_CORRECTED_STEPS = 8
"""h comes from the momentum, which remembers only a few steps, so it holds for only a few more."""


class LocalProxSOAP(ProximalOptimizer, WithProx):
    """``ProxSOAP`` on ranks that step alone, with one all-reduce every ``period`` steps.

    The momentum m takes in g − h, where the control variate h keeps a rank from drifting towards
    its own data. With x₀ for the weights after the round before, a round is

        h ← m + h − mean(m + h),     m ← mean(m + h)
        d = mean(x) − x₀,     u ← βu + d,     x ← x₀ + d + βu

    It also averages the buffers, and each rank then refreshes its bases. The covariances are
    averaged as often as keeps a mean round under three times the weights, beside the buffers.

    Each rank trains a bare model, not a DDP one, on its own fixed shard. The constructor is a
    collective: it checks that the ranks' options agree and copies the first rank's weights.

    Args:
        params: parameters, or groups of them.
        lr: γ, as in ``ProxSOAP``.
        period: steps from one round to the next. The first step ends in a round too. Take 2 if the
            shards differ much. For fewer rounds, keep it small and accumulate more batches in a
            step: long rounds drift.
        outer_momentum: β, the momentum across rounds. It starts anew if something else changes the
            weights.
        betas: as in ``ProxSOAP``.
        eps: ε, to which the level of the gradient's rounding noise is added.
        weight_decay: λ, decoupled as in AdamW.
        calibrate: as in ``ProxSOAP``. Each rank probes on its own data.
        module: the model, whose buffers a round averages. ``ProxCallback`` passes it by itself.
        process_group: the ranks that train together. Default: all.
        maximize: maximise the loss, as in torch.
        foreach: accepted as in torch, and changes nothing.

    Examples:
        >>> optimizer = torchprox.LocalProxSOAP(model.parameters(), module=model)
        >>> loss_fn(batch).backward()
        >>> optimizer.step()
        >>> optimizer.apply_prox()  # when training ends

    References:
        Vyas et al., [SOAP](https://arxiv.org/abs/2409.11321).
        Douillard et al., [DiLoCo](https://arxiv.org/abs/2311.08105).
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        period: int = 4,
        outer_momentum: float = 0.4,
        betas: tuple[float, float] | None = METHOD.betas.default,
        eps: float = 1e-12,
        weight_decay: float = 0.0,
        calibrate: bool | None = None,
        module: nn.Module | None = None,
        process_group: "dist.ProcessGroup | None" = None,
        maximize: bool = False,
        foreach: bool | None = None,
    ) -> None:
        betas = METHOD.betas.default if betas is None else betas
        steps = dict(lr=lr, weight_decay=weight_decay, betas=betas, eps=eps, nesterov=True)
        rounds = dict(prox=Consensus(process_group), period=period, outer_momentum=outer_momentum)
        metric = SharedMetric(METHOD, KroneckerLayout(Owners(ALONE, distribute=False)), calibrate)
        super().__init__(
            params,
            {**steps, **rounds},
            ModelStep(),
            module,
            Ranks(process_group),
            maximize,
            metric=metric,
            operators=_PeriodicRounds(metric),
        )

    def _adapted(self, state_dict: State) -> State:
        return factors.migrated(state_dict, self.param_groups)


@dataclass
class _Clock(RunState):
    """Counts steps, with those that this rank has skipped, so that all ranks agree."""

    ticks: int = 0
    steps_since_prox: int = 0
    has_moved: bool = False
    """Whether this rank has taken in a gradient since the last round."""


class _PeriodicRounds(WholeRounds, PendingProx, RankLocal):
    ranges = {"period": checks.COUNT, **outer_step.RANGES}
    shared = ("period",)
    local_state = outer_step.LOCAL_STATE
    advice = (
        "Give every rank the same number of batches and learning rate schedule, and let no "
        "GradScaler drop a step: call its unscale_, then optimizer.step."
    )

    def __init__(self, metric: SharedMetric) -> None:
        super().__init__()
        self._metric = metric
        self._frozen_params, self._edits = FrozenParamTracker(), RoundEdits()

    def adjustments(self, step: Step) -> dict[int, ProxAdjustment]:
        self._begin(step)
        return {}

    def may_fail(self, step: Step) -> bool:
        return _is_due(step)

    def after_step_(self, step: Step, geometry: Geometry, point: Vector) -> None:
        step.run_state(_Clock).has_moved = True
        self._tick_(step, point)

    def on_skipped_step(self, step: Step) -> None:
        if step.weights.params:
            self._begin(step)
            with step.moving(in_place=False) as point:
                self._tick_(step, point)

    def force(self, step: Step) -> None:
        self._begin(step)
        self._frozen_params.clear(step)
        with step.moving(in_place=False) as point:
            self._round_(step, point, forced=True)

    def preview(self, step: Step) -> tuple[Vector, Vector]:
        tag = derive_seed(step.run_state(_Clock).ticks, "preview")
        return self.preview_round(step, range(len(step.weights.params)), tag)

    def needs_prox(self, groups: list[Group]) -> bool:
        return _Clock.read(groups).steps_since_prox > 0 or self._frozen_params.needs_prox(groups)

    def resume(self, groups: list[Group], moved: set[Tensor]) -> None:
        super().resume(groups, moved)
        self._frozen_params.resume(groups, moved)
        self._edits = RoundEdits()

    def frozen_params_needing_prox(self, groups: list[Group]) -> set[Tensor]:
        return self._frozen_params.frozen_params_needing_prox(groups)

    def reset_local_state(self, groups: list[Group]) -> None:
        replace(_Clock.read(groups), steps_since_prox=0, has_moved=False).write(groups)

    def initial_state(self, zeros: Zeros, group: Group) -> State:
        return outer_step.initial_state(zeros, group)

    def begin_run(self, groups: list[Group]) -> None:
        super().begin_run(groups)
        _Clock().write(groups)

    def _begin(self, step: Step) -> None:
        outer_step.begin(step)
        if any(outer_step.is_wanted(group) for group, _ in step.weights.blocks):
            self._edits.look(step)

    def _tick_(self, step: Step, point: Vector) -> None:
        clock, is_due = step.run_state(_Clock), _is_due(step)
        clock.ticks += 1
        clock.steps_since_prox += 1
        self._frozen_params.follow(step, [] if is_due else step.weights.params)
        step.log(prox_applied=is_due)
        if is_due:
            self._round_(step, point, forced=False)
        elif clock.steps_since_prox == _CORRECTED_STEPS:
            drop_corrections(step)

    def _round_(self, step: Step, point: Vector, forced: bool) -> None:
        clock, lrs = step.run_state(_Clock), step.weights.option("lr")
        exchange = StateExchange(step, self._metric, step.run_state(ProxCalls).prox_calls)
        tag = derive_seed(clock.ticks, forced, repr(lrs))
        flags = tensors.numbers([not clock.has_moved], like=point[0]), self._edits.vote(point[0])
        own = [*point, *exchange.own, torch.cat(flags)]
        *means, shares = self.sync_round(step, own, tag, float_buffers(step.model))
        is_absent, is_edited = map(bool, space.to_host(shares))
        weights, state = means[: len(point)], means[len(point) :]
        self.report_distance(step, point, weights)
        tensors.copy_(point, weights)
        exchange.adopt(state)
        if is_absent:  # Such a rank's momentum says nothing new of its data.
            drop_corrections(step)
        if is_edited:
            outer_step.drop_momentum(step)
        self._edits.end_round(step, is_edited)
        moving = [group["lr"] > 0 and not (forced or is_edited) for group, _ in step.weights.blocks]
        outer_step.end_round_(step, point, moving)
        clock.steps_since_prox, clock.has_moved = 0, False


def _is_due(step: Step) -> bool:
    """The bases are refreshed only in rounds, so the first step ends in one too."""
    ticks = step.run_state(_Clock).ticks
    return ticks == 0 or (ticks + 1) % step.options["period"] == 0
