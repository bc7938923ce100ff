"""Turns the trust radii and the groups' rates into the sizes of one step."""

import math
from dataclasses import dataclass
from typing import Any

from torchprox._core import Group, Step, Vector, tensors
from torchprox._geometry import radius as trust_radius
from torchprox._geometry.metric import ProxAdjustment, ProxAdjustments
from torchprox._geometry.radii import Radii

_FREE = ProxAdjustment()


@dataclass(frozen=True)
class Block:
    """The tensors of one group and kind that have a gradient, and each one's step size η."""

    group: Group
    indices: list[int]
    sizes: list[float]
    steps: list[int]
    gradient_norms: list[float]
    typical_gradient: float
    """The root mean square over all groups."""
    follows_radius: bool
    """Or else its ``lr`` is a rate like AdamW's."""
    relaxation: float
    decay: float
    adjustments: ProxAdjustments
    pulls: list[float]
    """Of each tensor's penalty, on one element."""

    @property
    def rates(self) -> list[float]:
        return [self.relaxation * size for size in self.sizes]

    def pick(self, values: list[Any]) -> list[Any]:
        return [values[index] for index in self.indices]


def plan_blocks(
    step: Step, gradient: Vector, radii: Radii, adjustments: ProxAdjustments
) -> list[Block]:
    """The step's blocks. The radii count the step as taken."""
    used, rates = step.batch.used, radii.rates
    blocks = [
        _block(group, rates.peak(group), indices, radii, adjustments)
        for group, members in step.weights.blocks
        for own in tensors.group_by_device_and_dtype(step.weights.point[members], gradient[members])
        if (indices := [members.start + i for i in own if used[members.start + i]])
    ]
    radii.stage(step)
    return blocks


def _block(
    group: Group, peak: float, indices: list[int], radii: Radii, adjustments: ProxAdjustments
) -> Block:
    lr, decay, rates = float(group["lr"]), float(group["weight_decay"]), radii.rates
    relaxation, limit = rates.share(lr), rates.limit
    if decay:  # which must not overshoot zero
        limit = min(limit, 1 / decay)
    sizes, steps, pulls = [], [], []
    for i in indices:
        state, radius = radii.states[i], radii[i]
        state["step"] += 1
        size = min(limit, radius * trust_radius.warm_up(state))
        is_pushed = radii.gradient_squares[i] or radii.config.is_carried
        if lr and is_pushed:  # Weights that nothing pushes are not held back.
            # A slower group's weights grow less, so it needs less travel for the same radius.
            effort = (lr / peak * size / radius) ** 2 * rates.share(peak)
            shrinkage = 1 - relaxation * size * decay
            trust_radius.record(state, radii.depth, radii.config, effort, shrinkage)
        if (adjustment := adjustments.get(i, _FREE)).density < 1:
            size = min(limit, size * trust_radius.sparsity_factor(state, adjustment.density))
        pulls.append(adjustment.slope + adjustment.curvature * state["scale"])
        sizes.append(size)
        steps.append(state["step"])
    norms = [math.sqrt(radii.gradient_squares[i]) for i in indices]
    typical, follows = radii.typical_gradient, rates.are_shares
    return Block(
        group, indices, sizes, steps, norms, typical, follows, relaxation, decay, adjustments, pulls
    )
