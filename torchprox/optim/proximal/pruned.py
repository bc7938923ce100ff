"""Pruning in Adam's metric, where a zero costs D·x². Between two choices the zeros are held."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import torch

from torchprox._adaptive.saliency import Saliency
from torchprox._adaptive.update import ProxAdjustment
from torchprox._core import Group, State, Step, Vector, Zeros, space, tensors
from torchprox.optim.proximal.adaptive_metric import TrustRegion
from torchprox.optim.proximal.handler import PERIOD, GroupSlice, ProxHandler
from torchprox.optim.ramp import Ramp
from torchprox.prox._pruning import already_pruned, choose

_PRUNED, _DENSITY = "pruned", "density"
_COMEBACK = math.sqrt(PERIOD)
"""The steps that a pruned weight is credited with: as far as a period's random walk goes."""


class Pruned(ProxHandler):
    reads_device = True

    def __init__(self, saliency: Saliency, ramp: Callable[[Step, Group], Ramp]) -> None:
        self._saliency, self._ramp = saliency, ramp

    def initial_state(self, zeros: Zeros) -> State:
        return {_PRUNED: zeros().bool(), _DENSITY: 1.0, **self._saliency.initial_state(zeros)}

    def adjustments(self, group_slice: GroupSlice) -> list[ProxAdjustment]:
        step = group_slice.step
        densities = step.state(_DENSITY)[group_slice.span]
        if self._ramp(step, group_slice.group).age == 1:  # which takes the weights as it finds them
            found = list(map(already_pruned, step.weights.point[group_slice.span]))
            tensors.copy_(step.edit(_PRUNED)[group_slice.span], found)
            densities = _densities(found)
        pairs = zip(step.state(_PRUNED)[group_slice.span], densities, strict=True)
        return [ProxAdjustment(pruned=mask, density=density) for mask, density in pairs]

    def is_due(self, group_slice: GroupSlice) -> bool:
        age = self._ramp(group_slice.step, group_slice.group).age
        return group_slice.ends_a_period or age in (1, group_slice.group["prox"].steps)

    def after_step_(self, group_slice: GroupSlice, x: Vector, region: TrustRegion) -> None:
        rates = region.step_sizes(group_slice.span)
        self._saliency.observe(group_slice.step, rates, region.gradient)
        for weights, pruned in zip(
            x, group_slice.step.state(_PRUNED)[group_slice.span], strict=True
        ):
            weights.masked_fill_(pruned, 0)
        if self.is_due(group_slice):
            self._choose_(group_slice, x, rates)

    def force_(self, group_slice: GroupSlice, x: Vector) -> None:
        self._choose_(group_slice, x, {})

    def _choose_(self, group_slice: GroupSlice, x: Vector, rates: Mapping[int, float]) -> None:
        """A pruned weight competes with the value that its gradient would have given it."""
        step, group, masks = (
            group_slice.step,
            group_slice.group,
            group_slice.step.edit(_PRUNED)[group_slice.span],
        )
        means, metric = self._saliency.read(step, group, group_slice.indices, moved=rates.keys())
        for index, weights, pruned, mean, D in zip(
            group_slice.indices, x, masks, means, metric, strict=True
        ):
            if rate := rates.get(index):
                weights.addcmul_(mean.div_(D), pruned, value=-_COMEBACK * rate)
            D.mul_(weights).mul_(weights)
        tensors.copy_(masks, choose(group["prox"], metric, self._ramp(step, group).share))
        states = step.weights.states[group_slice.span]
        for weights, pruned, state, density in zip(
            x, masks, states, _densities(masks), strict=True
        ):
            weights.masked_fill_(pruned, 0)
            step.on_commit(partial(state.update, {_DENSITY: density}))


def _densities(masks: Vector) -> list[float]:
    counts = torch.stack([mask.count_nonzero().to(masks[0].device) for mask in masks])
    return [
        1 - n / max(mask.numel(), 1) for n, mask in zip(space.to_host(counts), masks, strict=True)
    ]
