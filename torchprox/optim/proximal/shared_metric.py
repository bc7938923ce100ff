"""A Kronecker metric that ranks learn together, with a control variate in each one's momentum.

Between rounds the bases stand still, so that the ranks' momenta and covariances can be averaged.
The momentum takes in g − h, where h is by how much this rank's gradients have differed from the
mean. Each rank's own v takes in g itself, so steps are short where ranks disagree.
"""

import math
from functools import partial
from itertools import islice
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchprox._adaptive.buckets import Bucket
from torchprox._adaptive.factors import CONTROL_VARIATE
from torchprox._adaptive.radius import Radius
from torchprox._core import Group, State, Step, Vector, Zeros, space, tensors
from torchprox._core.guards import full_precision
from torchprox._core.part import RankLocal
from torchprox._kernels.soap import update_eigenbasis_
from torchprox.optim.proximal.adaptive_metric import RADIUS, KroneckerMetric
from torchprox.optim.proximal.metric import Geometry, ProxAdjustments

_BUDGET = 2.98
"""What a mean round may send, in multiples of the weights. The covariances get what is left."""
_LEAST_SPARE = 0.25
"""They get this much in any case, or a model of a few weights would never refresh."""
_MIN_SIDE = 8
"""The row and column means of a thinner matrix would be much of its size."""
_EARLY_ROUNDS = 3
"""These all refresh, in advance of the budget, since young covariances change fast."""


class SharedMetric(KroneckerMetric, RankLocal):
    local_state = {CONTROL_VARIATE: 0}

    def check(self, groups: list[Group]) -> None:
        super().check(groups)
        if not all(group["betas"][0] for group in groups):
            raise ValueError("betas[0] must be above 0, since the momentum carries the correction.")

    def initial_state(self, zeros: Zeros, group: Group) -> State:
        return {**super().initial_state(zeros, group), CONTROL_VARIATE: zeros(), "used": False}

    def at(self, step: Step, shift: Vector | None, adjustments: ProxAdjustments) -> Geometry:
        # The corrections sum to zero only if a weight that any rank uses moves on every rank.
        step.batch.used = step.state("used")
        return super().at(step, shift, adjustments)


def drop_corrections(step: Step) -> None:
    """An h that is not renewed outlives the gradients in v, and then steps grow without bound."""
    tensors.zero_(step.edit(CONTROL_VARIATE))


class StateExchange:
    """One rank's side of a round: average ``own`` over the ranks, and ``adopt`` the means.

    Args:
        rounds: how many there have been. None for a single rank, whose rounds cost nothing.
    """

    def __init__(self, step: Step, metric: SharedMetric, rounds: int | None) -> None:
        self._step, self._buckets = step, metric.editable_buckets(step)
        self._schedule = metric.updater.method.betas
        self._radius = radius = step.once(RADIUS, partial(_draft_of_radius, step, metric))
        self._means = [bucket.exp_avg for bucket in self._buckets]
        self._controls = [cast(Tensor, bucket.control_variate) for bucket in self._buckets]
        # Averaging m + h, not m, restores Σh = 0 after any upset.
        self._uncorrected = tensors.add(self._means, self._controls)
        self._factors = [factor for bucket in self._buckets for factor in bucket.factors]
        self._squares = [
            bucket.exp_avg_sq.view(-1, *bucket.matrix)
            for bucket in self._buckets
            if min(bucket.matrix) >= _MIN_SIDE
        ]
        self._margins = [v.mean(axis, keepdim=True) for axis in (2, 1) for v in self._squares]
        # Each rank measures its radii on its own data. A scale of 0 is not set yet.
        numbers = step.state("used"), radius.scale, radius.scale > 0, [radius.depth]
        as_tensors = (tensors.numbers(list(map(float, n)), step.weights.point[0]) for n in numbers)
        self.own = [*as_tensors, *self._uncorrected, *self._margins]
        self._refreshes = rounds is None or refreshes(rounds, self._rounds_per_refresh())
        self.own += [_triangles(factor.covariance) for factor in self._factors if self._refreshes]

    def fingerprint(self) -> str:
        """Of the bases, which the ranks compute apart and which must come out the same."""
        sums = [factor.basis.sum().to(self._means[0].device) for factor in self._factors]
        return repr(space.to_host(torch.stack(sums)) if sums else [])

    def adopt(self, means: Vector) -> None:
        radius, parts = self._radius, iter(means)
        used, scales, are_set, (depth,) = map(space.to_host, islice(parts, 4))
        radius.assign(radius.scale > 0, scale=np.divide(scales, np.maximum(are_set, 1e-30)))
        radius.depth = depth
        self._step.stage("used", [share > 0 for share in used])
        momenta = list(islice(parts, len(self._means)))
        self._raise_second_moments_(momenta, list(islice(parts, len(self._margins))))
        tensors.copy_(self._means, momenta)
        tensors.add_into(self._controls, self._uncorrected, self._means, -1.0)
        if self._refreshes:
            self._refresh(list(parts))

    def _raise_second_moments_(self, momenta: Vector, margins: Vector) -> None:
        """v is not sent, and the mean momentum has gradients in it that this rank has not seen.

        So v is at least what a gradient would leave there that changes m as the round does. Rows
        and columns that have less than on the other ranks also get Adafactor's estimate of the rest.
        """
        groups, steps = self._step.weights.groups, self._step.number + 1
        for bucket, mean in zip(self._buckets, momenta, strict=True):
            beta1, beta2 = self._schedule.current(groups, bucket.group, steps)
            jump = (mean - bucket.exp_avg).div_(1 - beta1)
            bucket.exp_avg_sq.clamp_min_(jump.square_().mul_(1 - beta2))
        pairs = zip(self._margins, margins, strict=True)
        lacks, count = [(1 - own / mean).nan_to_num_(0) for own, mean in pairs], len(self._squares)
        for i, v in enumerate(self._squares):
            rows, columns = margins[i], margins[count + i]
            estimate = (rows / rows.mean(1, keepdim=True)).nan_to_num_(0) * columns
            v.clamp_min_(estimate.mul_(lacks[i].maximum(lacks[count + i])))

    def _rounds_per_refresh(self) -> float:
        weights = max(sum(mean.numel() for mean in self._means), 1)
        spare = _BUDGET - 1 - sum(tensor.numel() for tensor in self.own) / weights
        shapes = (factor.covariance.shape for factor in self._factors)
        size = sum(count * math.comb(width + 1, 2) for count, width, _ in shapes)
        return size / weights / max(spare, _LEAST_SPARE)

    def _refresh(self, triangles: Vector) -> None:
        for factor, own in zip(self._factors, triangles, strict=True):
            for indices in _halves(factor.covariance):
                factor.covariance.flatten(1).index_copy_(1, indices, own)
        with full_precision({mean.device.type for mean in self._means}):
            for bucket, control in zip(self._buckets, self._controls, strict=True):
                for factor in bucket.factors:
                    update_eigenbasis_(factor, [bucket.exp_avg, control], bucket.exp_avg_sq)


def refreshes(rounds: int, period: float) -> bool:
    """Whether the next round carries the covariances, which one in ``period`` may."""
    if rounds < _EARLY_ROUNDS or period <= 1:
        return True
    return (rounds + 1) // period > max(rounds // period, _EARLY_ROUNDS)


def _triangles(blocks: Tensor) -> Tensor:
    """The upper ones, which are all there is to know of symmetric blocks."""
    return blocks.flatten(1).index_select(1, _halves(blocks)[0])


def _halves(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The flat indices of a block's upper triangle, and of their mirror images."""
    width = blocks.shape[-1]
    rows, columns = torch.triu_indices(width, width, device=blocks.device).unbind()
    return rows * width + columns, columns * width + rows


def _draft_of_radius(step: Step, metric: SharedMetric) -> Radius:
    """For a round that follows no update."""
    states = metric.buckets(step).states
    radius = Radius.load(states, step.options)
    step.on_commit(partial(radius.store, states, step.options))
    return radius
