"""A Kronecker metric that ranks learn together, with a control variate in each one's momentum.

Each rank has its own bases, so momenta and covariances are averaged in the weights' own basis.
The momentum takes in g − h, where h is by how much this rank's gradients have differed from the
mean. Each rank's own v takes in g itself, so steps are short where ranks disagree.
"""

import math
from contextlib import ExitStack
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
from torchprox._kernels import soap
from torchprox._kernels.soap import COLUMNS, ROWS, KroneckerFactor
from torchprox.optim.proximal.adaptive_metric import RADIUS, KroneckerMetric
from torchprox.optim.proximal.metric import Geometry, ProxAdjustments

_BUDGET = 2.98
"""What a mean round may send, in multiples of the weights. The covariances get what is left."""
_USUAL_RATIO = 2
"""Up to this factor, a rank's v may be below the ranks' mean just because its shard is easier."""
_MIN_SIDE = 8
"""The row means of a thinner table would be much of its size."""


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
        rounds: how many there have been.
    """

    def __init__(self, step: Step, metric: SharedMetric, rounds: int) -> None:
        self._step, self._buckets = step, metric.editable_buckets(step)
        self._schedule = metric.updater.method.betas
        self._radius = radius = step.once(RADIUS, partial(_draft_of_radius, step, metric))
        self._means = [bucket.exp_avg for bucket in self._buckets]
        self._controls = [cast(Tensor, bucket.control_variate) for bucket in self._buckets]
        # Averaging m + h, not m, restores Σh = 0 after any upset.
        self._uncorrected = tensors.add(self._means, self._controls)
        self._factors = [factor for bucket in self._buckets for factor in bucket.factors]
        filled = [bucket for bucket in self._buckets if bucket.exp_avg.numel()]
        self._squares = [bucket.exp_avg_sq.view(-1, *bucket.matrix) for bucket in filled]
        pairs = zip(self._squares, map(_pooled_axes, filled), strict=True)
        self._square_means = [v.mean(axes, keepdim=True) for v, axes in pairs]
        # Each rank measures its radii on its own data. A scale of 0 is not set yet.
        numbers = step.state("used"), radius.scale, radius.scale > 0, [radius.depth]
        self.own = [tensors.numbers(list(map(float, n)), step.weights.point[0]) for n in numbers]
        with self._full_precision():
            self.own += map(soap.project_back, self._uncorrected, self._sides())
            self.own += self._square_means
            if self._can_afford_covariances(rounds):
                self.own += map(_packed, self._factors)

    def adopt(self, means: Vector) -> None:
        radius, parts = self._radius, iter(means)
        used, scales, are_set, (depth,) = map(space.to_host, islice(parts, 4))
        radius.assign(radius.scale > 0, scale=np.divide(scales, np.maximum(are_set, 1e-30)))
        radius.depth = depth
        self._step.stage("used", [share > 0 for share in used])
        with self._full_precision():
            momenta = list(map(soap.project, islice(parts, len(self._means)), self._sides()))
            self._raise_second_moments_(momenta, list(islice(parts, len(self._squares))))
            tensors.copy_(self._means, momenta)
            tensors.add_into(self._controls, self._uncorrected, self._means, -1.0)
            for factor, triangles in zip(self._factors, parts, strict=False):
                _unpack_into_(factor, triangles)
            for bucket, control in zip(self._buckets, self._controls, strict=True):
                for factor in bucket.factors:
                    soap.update_eigenbasis_(factor, [bucket.exp_avg, control], bucket.exp_avg_sq)

    def _raise_second_moments_(self, momenta: Vector, square_means: Vector) -> None:
        """v is not sent, and the mean momentum has gradients in it that this rank has not seen.

        So v is at least what a gradient would leave there that changes m as the round does. Where
        its mean is far below the ranks', it gets the rest too, spread over columns as in Adafactor.
        """
        groups, steps = self._step.weights.groups, self._step.number + 1
        for bucket, mean in zip(self._buckets, momenta, strict=True):
            beta1, beta2 = self._schedule.current(groups, bucket.group, steps)
            jump = (mean - bucket.exp_avg).div_(1 - beta1)
            bucket.exp_avg_sq.clamp_min_(jump.square_().mul_(1 - beta2))
        for v, own, mean in zip(self._squares, self._square_means, square_means, strict=True):
            columns = v.mean(ROWS, keepdim=True)
            spread = (columns / columns.mean(COLUMNS, keepdim=True)).nan_to_num_(1)
            v.clamp_min_((mean - _USUAL_RATIO * own) * spread)

    def _can_afford_covariances(self, rounds: int) -> bool:
        """Whether what the rounds so far have left of the budget pays for them once more."""
        weights = sum(mean.numel() for mean in self._means)
        spare = (_BUDGET - 1) * weights - sum(tensor.numel() for tensor in self.own)
        shapes = (factor.covariance.shape for factor in self._factors)
        size = max(sum(count * math.comb(width + 1, 2) for count, width, _ in shapes), 1)
        return (rounds + 1) * spare // size > rounds * spare // size

    def _sides(self) -> list[list[KroneckerFactor]]:
        return [bucket.factors for bucket in self._buckets]

    def _full_precision(self) -> ExitStack:
        return full_precision({mean.device.type for mean in self._means})


def _pooled_axes(bucket: Bucket) -> tuple[int, ...]:
    """Those along which v is sent as a mean. Unrotated rows mean the same on every rank."""
    is_table = min(bucket.matrix) >= _MIN_SIDE and all(f.axis != ROWS for f in bucket.factors)
    return (COLUMNS,) if is_table else (ROWS, COLUMNS)


def _packed(factor: KroneckerFactor) -> Tensor:
    """The upper triangles of a covariance's symmetric blocks, in the weights' own basis."""
    blocks = factor.basis.bmm(factor.covariance).bmm(factor.basis.mT)
    return blocks.flatten(1).index_select(1, _halves(blocks)[0])


def _unpack_into_(factor: KroneckerFactor, triangles: Tensor) -> None:
    blocks = torch.empty_like(factor.covariance)
    for indices in _halves(blocks):
        blocks.flatten(1).index_copy_(1, indices, triangles)
    torch.bmm(factor.basis.mT.bmm(blocks), factor.basis, out=factor.covariance)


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
