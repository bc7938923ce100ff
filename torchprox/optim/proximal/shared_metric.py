"""A Kronecker metric that ranks learn together, with a control variate in each one's momentum.

Between rounds the bases stand still, so that the ranks' moments and covariances can be averaged.
The momentum takes in g − h, where h is by how much this rank's gradients have differed from the
mean. The metric takes in g itself, so steps are short in the directions in which ranks disagree.
"""

from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchprox._adaptive.factors import CONTROL_VARIATE
from torchprox._adaptive.radius import Radius
from torchprox._core import Group, State, Step, Vector, Zeros, space, tensors
from torchprox._core.guards import full_precision
from torchprox._core.part import RankLocal
from torchprox._kernels.soap import update_eigenbasis_
from torchprox.optim.proximal.adaptive_metric import RADIUS, KroneckerMetric
from torchprox.optim.proximal.metric import Geometry, ProxAdjustments


class SharedMetric(KroneckerMetric, RankLocal):
    local_state = {CONTROL_VARIATE: 0}

    def check(self, groups: list[Group]) -> None:
        super().check(groups)
        if not all(group["betas"][0] for group in groups):
            raise ValueError("betas[0] must be above 0, since the momentum carries the correction.")

    def initial_state(self, zeros: Zeros, group: Group) -> State:
        return {**super().initial_state(zeros, group), CONTROL_VARIATE: zeros(), "used": False}

    def state_keys(self, param: Tensor, group: Group) -> set[str]:
        return {*super().state_keys(param, group), CONTROL_VARIATE, "used"}

    def at(self, step: Step, shift: Vector | None, adjustments: ProxAdjustments) -> Geometry:
        # The corrections sum to zero only if a weight that any rank uses moves on every rank.
        step.batch.used = step.state("used")
        return super().at(step, shift, adjustments)


def drop_corrections(step: Step) -> None:
    """An h that is not renewed outlives the gradients in v, and then steps grow without bound."""
    tensors.zero_(step.edit(CONTROL_VARIATE))


class StateExchange:
    """One rank's side of a round: average ``own`` over the ranks, and ``adopt`` the means."""

    def __init__(self, step: Step, metric: SharedMetric) -> None:
        self._step, self._buckets = step, metric.editable_buckets(step)
        self._radius = radius = step.once(RADIUS, partial(_draft_of_radius, step, metric))
        self._means = [bucket.exp_avg for bucket in self._buckets]
        self._controls = [cast(Tensor, bucket.control_variate) for bucket in self._buckets]
        # Averaging m + h, not m, restores Σh = 0 after any upset.
        self._uncorrected = tensors.add(self._means, self._controls)
        self._factors = [factor for bucket in self._buckets for factor in bucket.factors]
        self._averaged = [bucket.exp_avg_sq for bucket in self._buckets]
        self._averaged += [factor.covariance for factor in self._factors]
        # Each rank measures its radii on its own data. A scale of 0 is not set yet.
        numbers = step.state("used"), radius.scale, radius.scale > 0, [radius.depth]
        as_tensors = (tensors.numbers(list(map(float, n)), step.weights.point[0]) for n in numbers)
        self.own = [*self._uncorrected, *self._averaged, *as_tensors]

    def fingerprint(self) -> str:
        """Of the bases, which the ranks compute apart and which must come out the same."""
        sums = [factor.basis.sum().to(self._means[0].device) for factor in self._factors]
        return repr(space.to_host(torch.stack(sums)) if sums else [])

    def adopt(self, means: Vector) -> None:
        radius = self._radius
        used, scales, are_set, (depth,) = map(space.to_host, means[-4:])
        radius.assign(radius.scale > 0, scale=np.divide(scales, np.maximum(are_set, 1e-30)))
        radius.depth = depth
        self._step.stage("used", [share > 0 for share in used])
        tensors.copy_(self._means + self._averaged, means[:-4])
        tensors.add_into(self._controls, self._uncorrected, self._means, -1.0)
        with full_precision({mean.device.type for mean in self._means}):
            for bucket, mean, control in zip(
                self._buckets, self._means, self._controls, strict=True
            ):
                for factor in bucket.factors:
                    update_eigenbasis_(factor, [mean, control], bucket.exp_avg_sq)


def _draft_of_radius(step: Step, metric: SharedMetric) -> Radius:
    """For a round that follows no update."""
    states = metric.buckets(step).states
    radius = Radius.load(states, step.options)
    step.on_commit(partial(radius.store, states, step.options))
    return radius
