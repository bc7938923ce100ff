"""The trust radius: how far the elements of a tensor may move in one step.

    radius = scale / √(fan_in·(depth/REACH)² + travel)

A step of some fraction of the scale can change a layer's output by that fraction times √fan_in, and
the layers' changes add up: hence the first term. The second counts the steps so far, so that the
radius shrinks unless the weights grow. It is a guess from sizes and shapes, which ``calibration``
can correct.

The rules work on arrays with one number for each tensor, and never branch on one. So they run in
NumPy on the host, or in torch on the device under ``capturable``.
"""

from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchprox._core import Group, RunState, State

Array = Any
"""A NumPy array or a tensor."""

INITIAL_STATE: State = {
    "step": 0,
    "fan_in": 0,
    "rms": 0.0,  # as last measured; 0 asks for a new measurement
    "scale": 0.0,  # 0 until the first step in which the tensor is trainable
    "travel": 0.0,
    "sensitivity": 0.0,  # 0 for a tensor that the depth leaves out
}
NUMBERS = tuple(INITIAL_STATE)

WARM_UP = 10
"""Steps over which a tensor's step size rises, and from one measurement of its size to the next."""
REACH = 5
"""The most that a step may change the output, in units of the output's size, were all aligned."""
MIN_DEPTH = 2.0
"""Normalisation hides layers from the count, but their changes still add up."""
MIN_FAN_IN = 32
"""No step should replace most of a tensor, however few its inputs."""
WIDE = 128
"""Inputs from which a step counts in full. The room to store noise in goes with their square."""
MAX_SCALE = 1e4
"""Longer steps grow the weights, which lengthens the steps. That ends at this size."""
SMALL_INIT = 1 / 16
"""A model whose matrices start below this fraction of 1/√inputs multiplies them up, as a SIREN
does, and their steps too. So its scales start at that fraction."""
_LEAST_SENSITIVITY = 1e-37


class RadiusConfig(NamedTuple):
    """What the radius has to know of a method's steps."""

    whitened: bool
    """Whether they spread over all directions, so that a layer's inputs do not add up."""
    min_travel: float
    max_travel: float
    """What a full step adds to the travel of the narrowest tensor, and of a wide one."""
    is_carried: bool = False
    """Whether other ranks' gradients move a tensor that has none here."""


class TensorShapes(NamedTuple):
    numel: Array
    inputs: Array
    outputs: Array
    row_length: Array
    is_matrix: Array


class WeightStats(NamedTuple):
    """The count and size of the elements that have had a gradient, unlike a table's idle rows."""

    in_use: Array
    rms: Array
    """Of all elements, where none has had one."""


@dataclass
class Depth(RunState):
    depth: float = MIN_DEPTH
    sensitivity: float = 0.0


@dataclass
class Radius:
    """A draft of the states' ``NUMBERS``, and of the first group's ``Depth``."""

    step: Array
    fan_in: Array
    rms: Array
    scale: Array
    travel: Array
    sensitivity: Array
    depth: Array
    total_sensitivity: Array

    @classmethod
    def load(cls, states: list[State], header: Group) -> Self:
        rows = np.array(list(map(itemgetter(*NUMBERS), states)), dtype=np.float64)
        return cls(*rows.T, *np.array([header["depth"], header["sensitivity"]]))

    def store(self, states: list[State], header: Group) -> None:
        counts = self.step.astype(int), self.fan_in.astype(int)
        columns = (*counts, self.rms, self.scale, self.travel, self.sensitivity)
        for key, column in zip(NUMBERS, columns, strict=True):
            for state, value in zip(states, column.tolist(), strict=True):
                state[key] = value
        header.update(depth=float(self.depth), sensitivity=float(self.total_sensitivity))

    def assign(self, mask: Array, **arrays: Array) -> None:
        """Replace these arrays' numbers where the mask holds."""
        where = namespace(self.step).where
        for name, array in arrays.items():
            setattr(self, name, where(mask, array, getattr(self, name)))

    def __call__(self) -> Array:
        return self.scale / (_initial_travel(self.fan_in, self.depth) + self.travel) ** 0.5


def namespace(array: Array) -> Any:
    """The module whose functions take this array."""
    return torch if isinstance(array, Tensor) else np


def warm_up(radius: Radius) -> Array:
    """The fraction of its radius that each tensor's next step may take."""
    return (radius.step / WARM_UP).clip(max=1)


def begin(
    radius: Radius,
    config: RadiusConfig,
    shapes: TensorShapes,
    weights: WeightStats,
    slopes: Array,
    is_trained: Array,
    follows_radius: Array,
) -> Array:
    """Give the new tensors their scale and fan-in. Returns whether they are a trained net's.

    Unless the step ``follows_radius``, the user has chosen a rate for this net, and the rules for
    trained and for small weights are left out.
    """
    xp, new, rms = namespace(slopes), radius.scale == 0, weights.rms
    in_use = xp.where(weights.in_use > 0, weights.in_use, shapes.numel)
    inputs, outputs = xp.minimum(shapes.inputs, in_use), xp.minimum(shapes.outputs, in_use)
    usual = xp.maximum(inputs, outputs).clip(min=1) ** -0.5  # smaller weights may seek this size
    fan_in = _fan_in(inputs, config)
    fan_in = fan_in.clip(min=_large_init_fan_in(fan_in, inputs, rms))
    radius.assign(new, rms=rms, scale=xp.maximum(usual, rms), fan_in=fan_in)

    matrices = new & (shapes.is_matrix > 0)
    # One matrix of zeros hides every slope if it is the head. Several are adapters.
    is_hidden = ((matrices & (rms == 0)).sum() < 2) & (slopes == 0).all()
    radius.assign(new & is_hidden, sensitivity=_LEAST_SENSITIVITY)

    trained = matrices & is_trained & follows_radius
    vectors = new & (shapes.is_matrix == 0) & trained.any()  # which cannot show that they are
    count_as_trained(radius, trained | vectors, trained.sum(), config, shapes)
    # Tables, whose rows are mostly idle, and matrices of zeros start small for other reasons.
    dense = matrices & (weights.in_use == shapes.numel) & (rms > 0)
    is_small = has_small_init(rms * shapes.inputs**0.5, dense) & follows_radius
    radius.assign(new & is_small, scale=radius.scale * SMALL_INIT)
    return trained.any()


def has_small_init(sizes: Array, matrices: Array) -> Array:
    """Whether most of these matrices are far smaller than 1/√inputs, which ``sizes`` is in.

    One alone may be a head, which often starts small.
    """
    return is_majority(matrices & (sizes < SMALL_INIT), matrices)


def is_majority(some: Array, among: Array) -> Array:
    """Whether one mask holds for over half of the tensors of another, which are two or more."""
    return (among.sum() > 1) & (2 * some.sum() > among.sum())


def count_as_trained(
    radius: Radius, mask: Array, layers: Array, config: RadiusConfig, shapes: TensorShapes
) -> None:
    """What a net has learnt is lost to a change in any layer, normalised or not.

    Its matrices are as large as training has made them, so none counts as a large initialisation.
    """
    radius.assign(mask & (shapes.is_matrix > 0), fan_in=_fan_in(shapes.inputs, config))
    radius.assign(mask, travel=_initial_travel(radius.fan_in, depth=layers))


def rescale(radius: Radius, mask: Array, factor: float) -> None:
    """Correct some scales, so that later measurements of the weights keep the correction."""
    if factor != 1:  # An rms of 0 stands for weights as large as the scale.
        radius.assign(mask & (radius.step > 0) & (radius.rms == 0), rms=radius.scale)
    radius.assign(mask, scale=radius.scale * factor)


def sparsity_factor(shapes: TensorShapes, density: Array) -> Array:
    """The factor on a pruned tensor's radius: with fewer inputs, each has to be larger."""
    return density.clip(min=1 / shapes.inputs.clip(min=1)) ** -0.5


def observe_size(radius: Radius, mask: Array, rms: Array, follows_radius: Array) -> None:
    """Take in a new measurement of some tensors' root mean square.

    Where the radius sets the step, a tensor that grows steadily is measured again in the next.
    """
    xp, old, travel = namespace(rms), radius.scale, radius.travel
    last = xp.where(radius.rms > 0, radius.rms, old)
    outruns = _outruns_noise(radius, rms - last)
    # Some travel stays, or momentum would overshoot.
    travel = xp.where(outruns, travel.clip(max=(travel * MIN_FAN_IN) ** 0.5), travel)
    # A scale that was set below the weights grows only in proportion to them.
    scale = xp.maximum(old, (rms * (old / last).clip(max=1)).clip(max=MAX_SCALE))
    is_growing, overshoot = outruns & (scale == rms) & (rms > old), _overshoot(last, rms)
    rms = xp.where(is_growing & follows_radius, 0, rms)
    radius.assign(mask, rms=rms, scale=scale / overshoot, travel=travel * overshoot**2)


def observe_depth(radius: Radius, mask: Array, slopes: Array) -> None:
    """Update the number of tensors whose scales multiply in the output.

    A tensor's slope ⟨g, x⟩ is the loss's response to scaling it. The slopes are equal along a
    chain of plain layers and zero before a normalisation, so their sum over the greatest of them
    counts the layers of the chain. The count never falls: steps that are too long saturate
    units, which hides layers, and a lower count would make the steps longer still.
    """
    xp, kept = namespace(slopes), 1 - 1 / WARM_UP
    slopes = xp.where(mask, slopes, 0)
    unit = abs(slopes).max()
    sensitivity = kept * radius.sensitivity + (slopes / unit) ** 2
    total = kept * radius.total_sensitivity + (slopes.sum() / unit) ** 2
    depth = xp.maximum(radius.depth, (total / sensitivity.max()) ** 0.5)
    radius.assign(unit > 0, sensitivity=sensitivity, total_sensitivity=total, depth=depth)


def record(
    radius: Radius,
    mask: Array,
    config: RadiusConfig,
    shapes: TensorShapes,
    effort: Array,
    shrinkage: Array,
) -> None:
    """Account for steps of √effort radii, in which weight decay kept ``shrinkage`` of x."""
    xp = namespace(effort)
    shrunk = radius.scale * xp.exp(-effort / _initial_travel(radius.fan_in, radius.depth))
    radius.assign(mask & _bounces_about_zero(radius), scale=xp.maximum(radius.rms, shrunk))
    travel = shrinkage**2 * radius.travel + _step_cost(radius, config, shapes) * effort
    radius.assign(mask, travel=travel)


def _initial_travel(fan_in: Array, depth: Array) -> Array:
    return fan_in * depth**2 / REACH**2


def _fan_in(inputs: Array, config: RadiusConfig) -> Array:
    return inputs.clip(min=MIN_FAN_IN, max=MIN_FAN_IN if config.whitened else None)


def _large_init_fan_in(fan_in: Array, inputs: Array, rms: Array) -> Array:
    """Tables and gains start large, and mostly have no further to go than usual weights."""
    return (fan_in * inputs * rms**2).clip(max=MIN_FAN_IN * WIDE).round()


def _step_cost(radius: Radius, config: RadiusConfig, shapes: TensorShapes) -> Array:
    """What a full step adds to the travel."""
    cost = (_width(radius, shapes) / WIDE).clip(max=1) ** 2 * config.max_travel
    return cost.clip(max=_young_cost(radius)).clip(min=config.min_travel)


def _width(radius: Radius, shapes: TensorShapes) -> Array:
    """A scale above 1 counts as width, since at a low cost noise alone would grow the weights."""
    return shapes.row_length * radius.scale.clip(min=1) ** 2


def _young_cost(radius: Radius) -> Array:
    """A young run has fitted no noise yet, and needs its steps."""
    return radius.step / (REACH * WARM_UP)


def _outruns_noise(radius: Radius, growth: Array) -> Array:
    """Whether small weights grew by half their steps' length. Noise covers a third at most."""
    path = namespace(growth).where(radius.rms > 0, WARM_UP * radius(), radius())
    return (growth > path / 2) & (radius.scale < 1)


def _overshoot(last: Array, rms: Array) -> Array:
    """The factor by which large weights fell back at once. Each swing would outgrow the last.

    A slower fall is no swing: the weights may just have to shrink.
    """
    fall = last / rms.clip(min=1)
    return namespace(fall).where(fall > 1.5, fall, 1)


def _bounces_about_zero(radius: Radius) -> Array:
    return (radius.rms > 0) & (radius.rms < radius().clip(max=radius.scale))
