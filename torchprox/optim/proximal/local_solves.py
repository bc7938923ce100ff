"""Proximal point across ranks: evaluate → refresh → correction → solve → average → commit."""

import math
from dataclasses import dataclass
from typing import Any

from torch import nn

from torchprox._core import Group, NonFiniteStart, Step, Vector, space, tensors
from torchprox._core.space import Scalar
from torchprox._core.stop_reason import StopReason
from torchprox.corrections import _anchor as anchor
from torchprox.optim.model_averager import checksum, float_buffers, sync_group
from torchprox.optim.proximal import back_off
from torchprox.optim.proximal.back_off import BackOff, LossRose
from torchprox.optim.proximal.rounds import WholeRounds
from torchprox.optim.proximal.template import ProximalPoint, commit_without_moving


class _AllDeclined(Exception):
    """No rank's closure has given a gradient."""


class WeightedRounds(WholeRounds):
    """Rounds in which each rank has a weight, and which check the step before them."""

    advice = (
        f"{WholeRounds.advice} Their weights must stay equal too: load them on every rank, and "
        "keep the forward pass from editing them, as an Embedding's max_norm does."
    )

    def __init__(self, count: float | None) -> None:
        super().__init__()
        self._count = count  # The shard's size belongs to this rank, so no state saves it.

    def require_model_step(self, groups: list[Group]) -> bool:
        return False

    def prepare(self, groups: list[Group], model: nn.Module | None, shared: list[str]) -> None:
        if model is not None and any(isinstance(m, nn.SyncBatchNorm) for m in model.modules()):
            raise ValueError(
                "SyncBatchNorm waits for all ranks in each forward pass, but their solves differ "
                "in length, so it would hang. Use plain BatchNorm, whose buffers a round averages."
            )
        super().prepare(groups, model, shared)

    def weight(self, step: Step) -> float:
        return float(self._count or step.evaluator.samples() or 1)

    def mean(self, step: Step, x: Vector, weight: float, buffers: Vector, values: Vector) -> Vector:
        """The weighted mean of x. A rank without a gradient weighs 0, and one with a bad one NaN.

        All ranks raise alike: ``LossRose`` if the step before fails its check, ``_AllDeclined``
        if every weight is 0, and ``NonFiniteStart`` if the mean is not finite.
        """
        numbers = tensors.numbers([weight, back_off.take_rise(step)], like=x[0])
        own = [*tensors.scale(x, weight), numbers]
        *sums, numbers = self.sync_round(step, own, _tag(step), buffers, values)
        total, rise = space.to_host(numbers)
        if not rise <= 0:
            raise LossRose
        if total == 0:
            raise _AllDeclined
        means = tensors.scale(sums, 1 / total)
        if not math.isfinite(step.space.read([means])[0]):
            raise NonFiniteStart
        return means

    def force(self, step: Step) -> None:
        if _is_uphill(self.sync_round(step, _rise(step), step.seed("check"), buffers=[])):
            return back_off.undo_step(step)
        with step.commit():
            return None

    def preview(self, step: Step) -> tuple[Vector, Vector]:
        # This step is never committed, so the check stays pending.
        if _is_uphill(self.means(step, _rise(step), step.seed("preview"))):
            return step.weights.live, back_off.rollback_point(step)
        return [], []

    def _own_settings(self) -> dict[str, Any]:
        return {"use of count": self._count is not None}


def _tag(step: Step) -> int:
    """Rounds average moves, so weights that had come apart would stay apart."""
    weights = checksum(step.weights.point) if sync_group(step).size > 1 else 0
    return step.seed("round", repr(step.weights.option("lr")), weights)


def _rise(step: Step) -> Vector:
    """Padded to a step's first all-reduce, which a rank with more batches would meet it with.

    The tags then show the mistake. Unequal sizes would abort the process.
    """
    point = step.weights.point
    rest = [point[0].new_empty(len(point))] if anchor.is_due(step) else float_buffers(step.model)
    numbers = tensors.numbers([0, back_off.take_rise(step)], like=point[0])
    return [*tensors.zeros_like(point + rest), numbers]


def _is_uphill(rise: Vector) -> bool:
    return not space.to_host(rise[-1])[1] <= 0


@dataclass(eq=False)
class LocalSolves(ProximalPoint):
    """A rank that has nothing to give still attends each all-reduce, or the others would wait."""

    metric: BackOff
    operators: WeightedRounds

    def advance(self, step: Step) -> None:
        if self.metric.has_zero_lr(step):
            return self._rest(step)
        try:
            return self._advance_together(step)
        except LossRose:
            return back_off.undo_step(step)
        except _AllDeclined:
            return commit_without_moving(step, StopReason.NO_GRADIENT)

    def _rest(self, step: Step) -> None:
        """At a rate of zero the weights stay, but the forward pass still moves the buffers."""
        has_gradient = step.evaluate()
        if buffers := float_buffers(step.model):
            self.operators.sync_round(step, [], _tag(step), buffers)
        if has_gradient:
            return commit_without_moving(step, StopReason.EXACT, step_distance=0)
        return commit_without_moving(step, StopReason.NO_GRADIENT)

    def _advance_together(self, step: Step) -> None:
        weight = self.operators.weight(step) if step.evaluate() else 0.0
        values = tensors.clone(buffers := float_buffers(step.model))
        if refreshes := anchor.is_due(step):
            self._refresh(step, weight)
        at_anchor, move = None, tensors.zeros_like(step.weights.point)
        try:
            if weight:
                at_anchor, shift = _correction(step, refreshes)
                solution = self._solve(step, self.metric.at(step, list(shift), {}))
                move = tensors.sub(solution, step.weights.point)
        except NonFiniteStart:
            weight = math.nan
        mean = self.operators.mean(step, move, weight, buffers, values)
        target = tensors.add(step.weights.point, mean)
        rise = 0.0 if at_anchor is None else back_off.measure_rise(step, target, shift, at_anchor)
        self.metric.follow(step, weight * rise)
        step.log(prox_applied=True)
        step.measure(step_distance=mean)
        self.operators.report_distance(step, move, mean)
        with step.commit() as point:
            tensors.copy_(point, target)

    def _refresh(self, step: Step, weight: float) -> None:
        """Weight decay must act on every rank where any rank has a gradient."""
        own = step.batch.gradient()
        used = tensors.numbers(step.state("used"), like=own[0])
        *gradient, used = self.operators.mean(step, [*own, used], weight, buffers=[], values=[])
        anchor.move(step, gradient)
        step.stage("used", [share > 0 for share in space.to_host(used)])


def _correction(step: Step, is_at_anchor: bool) -> tuple[Scalar | None, Vector]:
    """f_i(w), and h = ∇f_i(w) − ∇f(w)."""
    if is_at_anchor:
        loss, gradient = step.batch.loss, step.batch.gradient()
    else:
        loss, gradient = step.batch.at(step.state("anchor"))
    shift = tensors.sub(gradient, step.state("full_gradient"))
    step.weights.restore()
    anchor.report_distance(step)
    if step.diagnostics:
        step.measure(correction_norm=shift)
    return loss, shift
