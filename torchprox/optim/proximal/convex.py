"""Convex penalties and constraints in Adam's metric, where an element's step size is rate/D."""

import torch

from torchprox._adaptive.update import ProxAdjustment
from torchprox._core import State, Vector, Zeros, tensors
from torchprox.optim.operators import report_solves
from torchprox.optim.proximal.adaptive_metric import TrustRegion
from torchprox.optim.proximal.handler import GroupSlice, ProxHandler
from torchprox.optim.skip_correction import CONTROL, prox_centers, update_control_variate_
from torchprox.prox import ElasticNet
from torchprox.prox._convex import slope, weighted_prox
from torchprox.prox._inexact import slopes, solve_prox

_SIZES, _SLOPE = "sizes_since_prox", "penalty_slope"
_LARGEST_CONTROL = 2
"""In units of D. h tends to the mean gradient, which D bounds, and more would outrun the radius."""
_SMALLEST_SIZE = 1e-20
"""Below this, dividing by it may overflow."""


class EveryStep(ProxHandler):
    def adjustments(self, group_slice: GroupSlice) -> list[ProxAdjustment]:
        prox, point = group_slice.group["prox"], group_slice.step.weights.point
        curvature = prox.l2 if isinstance(prox, ElasticNet) else 0.0
        return [ProxAdjustment(slope(prox, x), curvature) for x in point[group_slice.span]]

    def after_step_(self, group_slice: GroupSlice, x: Vector, region: TrustRegion) -> None:
        prox, sizes = group_slice.group["prox"], _sizes(*_rates_and_metric(group_slice, x, region))
        if not prox.elementwise and region.is_first(group_slice.span):
            # The start may lie far outside, and one batch's D must not decide who pays for that.
            sizes = tensors.zero_(sizes)
        tensors.copy_(x, weighted_prox(prox, x, sizes))

    def force_(self, group_slice: GroupSlice, x: Vector) -> None:
        tensors.copy_(x, group_slice.group["prox"](x, 0.0))  # which only a constraint acts on


class Skipped(EveryStep):
    """ProxSkip, with a step size for each element, and s for their sum since the last prox.

    Each step adds rate·h/D. Now and then, x⁺ = prox_{sψ}(x − s·h) and h⁺ = h + (x⁺ − x)/s.
    """

    def initial_state(self, zeros: Zeros) -> State:
        return {CONTROL: zeros(), _SIZES: zeros()}

    def is_due(self, group_slice: GroupSlice) -> bool:
        return group_slice.ends_a_period

    def skips_steps(self) -> bool:
        return True

    def after_step_(self, group_slice: GroupSlice, x: Vector, region: TrustRegion) -> None:
        h, sums = group_slice.edit(CONTROL), group_slice.edit(_SIZES)
        rates, metric = _rates_and_metric(group_slice, x, region)
        for side, clamp_ in ((1, torch._foreach_clamp_max_), (-1, torch._foreach_clamp_min_)):
            tensors.foreach(clamp_, h, tensors.scale(metric, side * _LARGEST_CONTROL))
        sizes = _sizes(rates, metric)
        tensors.foreach(torch._foreach_addcmul_, x, sizes, h)
        tensors.add_(sums, sizes)
        if self.is_due(group_slice):
            self.force_(group_slice, x)

    def force_(self, group_slice: GroupSlice, x: Vector) -> None:
        h, sums = group_slice.edit(CONTROL), group_slice.edit(_SIZES)
        after = self._prox(group_slice, prox_centers(x, h, sums), sums)
        gains = [size.reciprocal().where(size > _SMALLEST_SIZE, 0) for size in sums]
        update_control_variate_(h, x, after, gains)
        tensors.copy_(x, after)
        tensors.zero_(sums)

    def _prox(self, group_slice: GroupSlice, centers: Vector, sizes: Vector) -> Vector:
        return weighted_prox(group_slice.group["prox"], centers, sizes)


class Solved(Skipped):
    """A user's penalty, whose slope has to be measured, and whose inner loop may fail."""

    reads_device = True

    def initial_state(self, zeros: Zeros) -> State:
        return {**super().initial_state(zeros), _SLOPE: -1.0}

    def adjustments(self, group_slice: GroupSlice) -> list[ProxAdjustment]:
        step, known = group_slice.step, group_slice.step.state(_SLOPE)
        if self.is_due(group_slice) or min(known[group_slice.span]) < 0:
            known[group_slice.span] = slopes(
                group_slice.group["prox"], step.weights.point[group_slice.span]
            )
            step.stage(_SLOPE, known)
        return [ProxAdjustment(each) for each in known[group_slice.span]]

    def may_fail(self, group_slice: GroupSlice) -> bool:
        return self.is_due(group_slice)

    def _prox(self, group_slice: GroupSlice, centers: Vector, sizes: Vector) -> Vector:
        after, solve = solve_prox(group_slice.group["prox"], centers, 1.0, metric=sizes)
        report_solves(group_slice.step, [solve])
        return after


def _rates_and_metric(
    group_slice: GroupSlice, x: Vector, region: TrustRegion
) -> tuple[list[float], Vector]:
    """A tensor without a gradient is infinitely stiff."""
    rates, metrics = region.step_sizes(group_slice.span), region.diagonals(group_slice.span)
    pairs = zip(group_slice.indices, x, strict=True)
    metric = [metrics[i] if i in metrics else torch.full_like(own, torch.inf) for i, own in pairs]
    return [rates.get(index, 0.0) for index in group_slice.indices], metric


def _sizes(rates: list[float], metric: Vector) -> Vector:
    """rate/D, in D's memory."""
    tensors.foreach(torch._foreach_reciprocal_, metric)
    tensors.scale_(metric, rates)
    return metric
