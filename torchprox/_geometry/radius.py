"""The trust radius: how far the elements of a tensor may move in one step.

    radius = scale / √(fan_in·(depth/REACH)² + travel)

A step of one share of the scale can change a layer's output by share·√fan_in of its size, and the
layers' changes add up: hence the first term. The second counts the steps so far, so that the radius
shrinks unless the weights grow. All of this is arithmetic on a few Python numbers a tensor, which
live in its state. It is a guess from sizes and shapes, which ``calibration`` can correct.
"""

import math
import sys
from dataclasses import dataclass
from statistics import median_high
from typing import NamedTuple

from torchprox._core import RunState, State
from torchprox._geometry import shapes

INITIAL_STATE: State = {
    "step": 0,
    "fan_in": 0,
    "rms": 0.0,  # as last measured; 0 asks for a new measurement
    "scale": 0.0,  # 0 until the first step in which the tensor is trainable
    "travel": 0.0,
    "sensitivity": 0.0,  # 0 for a tensor that the depth leaves out
}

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
"""A model whose matrices start below this share of 1/√inputs multiplies them up, as a SIREN does,
and their steps too. So its scales start at that share."""


class RadiusConfig(NamedTuple):
    """What the radius has to know of a metric's steps."""

    whitened: bool
    """Whether they spread over all directions, so that a layer's inputs do not add up."""
    min_travel: float
    max_travel: float
    """What a full step adds to the travel of the narrowest tensor, and of a wide one."""
    is_carried: bool = False
    """Whether other ranks' gradients move a tensor that has none here."""


@dataclass
class Depth(RunState):
    depth: float = MIN_DEPTH
    sensitivity: float = 0.0


def radius(state: State, depth: float) -> float:
    return state["scale"] / math.sqrt(_initial_travel(state, depth) + state["travel"])


def warm_up(state: State) -> float:
    """The share of its radius that a tensor's next step may take."""
    return min(state["step"] / WARM_UP, 1.0)


def begin(state: State, rms: float, in_use: int, config: RadiusConfig) -> None:
    """Size up a tensor whose first gradient reaches ``in_use`` of its elements."""
    inputs, outputs = (
        min(count(state["shape"]), in_use) for count in (shapes.inputs, shapes.outputs)
    )
    usual = max(inputs, outputs, 1) ** -0.5  # of an initialisation; smaller weights may seek it
    state["rms"], state["scale"] = rms, max(usual, rms)
    fan_in = _fan_in(inputs, config)
    state["fan_in"] = max(fan_in, _large_init_fan_in(fan_in, inputs, rms))


def has_small_init(matrices: list[State]) -> bool:
    """Whether the typical one of these matrices is far smaller than 1/√inputs.

    One alone may be a head, which often starts small.
    """
    sizes = [state["rms"] * math.sqrt(shapes.inputs(state["shape"])) for state in matrices]
    return len(sizes) > 1 and median_high(sizes) < SMALL_INIT


def count_as_trained(state: State, layers: int, config: RadiusConfig) -> None:
    """What a net has learnt is lost to a change in any layer, normalised or not.

    Its matrices are as large as training has made them, so none counts as a large initialisation.
    """
    if shapes.is_matrix(state["shape"]):
        state["fan_in"] = _fan_in(shapes.inputs(state["shape"]), config)
    state["travel"] = _initial_travel(state, depth=layers)


def count_in_depth(state: State) -> None:
    """Let the depth count a tensor whose first slope is zero."""
    state["sensitivity"] = sys.float_info.min


def rescale(state: State, factor: float) -> None:
    """Correct the scale, so that later measurements of the weights keep the correction."""
    if factor != 1 and state["step"]:  # An rms of 0 stands for weights as large as the scale.
        state["rms"] = state["rms"] or state["scale"]
    state["scale"] *= factor


def sparsity_factor(state: State, density: float) -> float:
    """The factor on a pruned tensor's radius: with fewer inputs, each has to be larger."""
    return max(density, 1 / max(shapes.inputs(state["shape"]), 1)) ** -0.5


def observe_size(state: State, rms: float, depth: float) -> None:
    """Take in a new measurement of the weights' root mean square."""
    scale, last = state["scale"], state["rms"] or state["scale"]
    if outruns := _outruns_noise(state, rms - last, depth):
        # Some travel stays, or momentum would overshoot.
        state["travel"] = min(state["travel"], math.sqrt(state["travel"] * MIN_FAN_IN))
    # A scale that was set below the weights grows only in proportion to them.
    state["scale"] = max(scale, min(rms * min(scale / last, 1), MAX_SCALE))
    state["rms"] = 0.0 if outruns and state["scale"] == rms > scale else rms
    overshoot = _overshoot(last, rms)
    state["scale"] /= overshoot
    state["travel"] *= overshoot**2


def record(
    state: State, depth: float, config: RadiusConfig, effort: float, shrinkage: float
) -> None:
    """Account for a step of √effort radii, in which weight decay kept ``shrinkage`` of x."""
    if _bounces_about_zero(state, depth):
        shrunk = state["scale"] * math.exp(-effort / _initial_travel(state, depth))
        state["scale"] = max(state["rms"], shrunk)
    state["travel"] = shrinkage**2 * state["travel"] + _step_cost(state, config) * effort


def observe_depth(totals: Depth, states: list[State], slopes: list[float]) -> None:
    """Update the number of tensors whose scales multiply in the output.

    A tensor's slope ⟨g, x⟩ is the loss's response to scaling it. The slopes are equal along a
    chain of plain layers and zero before a normalisation, so their sum over the greatest of them
    counts the layers of the chain. The count never falls: steps that are too long saturate
    units, which hides layers, and a lower count would make the steps longer still.
    """
    unit, kept = max(map(abs, slopes), default=0), 1 - 1 / WARM_UP
    if unit == 0:
        return
    for state, slope in zip(states, slopes, strict=True):
        state["sensitivity"] = kept * state["sensitivity"] + (slope / unit) ** 2
    totals.sensitivity = kept * totals.sensitivity + (sum(slopes) / unit) ** 2
    greatest = max(state["sensitivity"] for state in states)
    totals.depth = max(totals.depth, math.sqrt(totals.sensitivity / greatest))


def _initial_travel(state: State, depth: float) -> float:
    return state["fan_in"] * (depth / REACH) ** 2


def _fan_in(inputs: int, config: RadiusConfig) -> int:
    return MIN_FAN_IN if config.whitened else max(inputs, MIN_FAN_IN)


def _large_init_fan_in(fan_in: int, inputs: int, rms: float) -> int:
    """Tables and gains start large, and mostly have no further to go than usual weights."""
    return round(min(fan_in * inputs * rms**2, MIN_FAN_IN * WIDE))


def _step_cost(state: State, config: RadiusConfig) -> float:
    """What a full step adds to the travel."""
    cost = min(_width(state) / WIDE, 1) ** 2 * config.max_travel
    return max(min(cost, _young_cost(state)), config.min_travel)


def _width(state: State) -> float:
    """A scale above 1 counts as width, since at a low cost noise alone would grow the weights."""
    return math.prod(shapes.squeezed(state["shape"])[1:]) * max(state["scale"], 1) ** 2


def _young_cost(state: State) -> float:
    """A young run has fitted no noise yet, and needs its steps."""
    return state["step"] / REACH / WARM_UP


def _outruns_noise(state: State, growth: float, depth: float) -> bool:
    """Whether small weights grew by half their steps' length. Noise covers a third at most."""
    path = radius(state, depth) * (WARM_UP if state["rms"] else 1)
    return growth > path / 2 and state["scale"] < 1


def _overshoot(last: float, rms: float) -> float:
    """The factor by which large weights fell back at once. Each swing would outgrow the last.

    A slower fall is no swing: the weights may just have to shrink.
    """
    fall = last / max(rms, 1)
    return fall if fall > 1.5 else 1.0


def _bounces_about_zero(state: State, depth: float) -> bool:
    return 0 < state["rms"] < min(radius(state, depth), state["scale"])
