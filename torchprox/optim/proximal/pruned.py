"""Pruning in Adam's metric, where a zero costs D·x². Between two choices the zeros are held."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchprox._adaptive.saliency import Saliency, chunked
from torchprox._adaptive.update import ProxAdjustment
from torchprox._core import Group, State, Step, Vector, Zeros, space, tensors
from torchprox._core.chunks import Rows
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
            masks, span = group_slice.edit(_PRUNED), group_slice.span
            found = already_pruned(chunked(step, span, step.weights.point[span]))
            for i, mask in enumerate(masks):
                for rows, zeros in found.chunks(i):
                    tensors.copy_([rows.of(mask)], [zeros])
            densities = _densities(group_slice, masks)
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
        step, group, masks = group_slice.step, group_slice.group, group_slice.edit(_PRUNED)
        means, metric = self._saliency.read(step, group, group_slice.indices, moved=rates.keys())
        for i, index in enumerate(group_slice.indices):
            for rows, mean in means.chunks(i) if (rate := rates.get(index, 0)) else ():
                pull = mean.div_(metric.values(i, rows))
                rows.of(x[i]).addcmul_(pull, rows.of(masks[i]), value=-_COMEBACK * rate)

        def cost(i: int, rows: Rows) -> Tensor:
            return metric.values(i, rows).mul_(rows.of(x[i])).mul_(rows.of(x[i]))

        costs, share = replace(metric, values=cost), self._ramp(step, group).share
        for i, rows, chosen in choose(group["prox"], costs, share):
            tensors.copy_([rows.of(masks[i])], [chosen])
        states = step.weights.states[group_slice.span]
        for weights, pruned, state, density in zip(
            x, masks, states, _densities(group_slice, masks), strict=True
        ):
            weights.masked_fill_(pruned, 0)
            step.on_commit(partial(state.update, {_DENSITY: density}))


def _densities(group_slice: GroupSlice, masks: Vector) -> list[float]:
    own = chunked(group_slice.step, group_slice.span, masks)
    pairs = zip(space.to_host(own.sums(torch.int64)), own.params, strict=True)
    return [1 - count / max(param.numel(), 1) for count, param in pairs]
