"""The rules of ProxSOAP and ProxAdam, and how to switch each one off for a run."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from torchprox._adaptive import radius
from torchprox._adaptive.rates import BetaSchedule
from torchprox._kernels import soap

ORDINARY = ("short", "regression", "encoder", "siren")
"""The tasks for a rule that acts in every run. Any other rule gets tasks that have its case."""


class Ablation(NamedTuple):
    title: str
    owner: object
    name: str
    replacement: Callable[..., Any]
    tasks: tuple[str, ...] = ORDINARY
    methods: tuple[str, ...] = ("proxsoap", "proxadam")

    def applied(self) -> AbstractContextManager[object]:
        return patch.object(self.owner, self.name, self.replacement)


def _always(value: object) -> Callable[..., Any]:
    return lambda *_: value


def _row_length(_: radius.Radius, shapes: radius.TensorShapes) -> radius.Array:
    return shapes.row_length


ABLATIONS = {
    "warm-up": Ablation("Warm-up, beside the schedule's", radius, "warm_up", _always(1.0)),
    "fan-in": Ablation(
        "Fan-in",
        radius,
        "_fan_in",
        lambda inputs, _: 0 * inputs + radius.MIN_FAN_IN,
        methods=("proxadam",),
    ),
    "depth": Ablation("Depth", radius, "observe_depth", _always(None)),
    "travel": Ablation("Travel", radius, "_step_cost", _always(0.0)),
    "narrow": Ablation("Narrow tensors", radius, "_width", _always(np.float64(math.inf))),
    "young": Ablation("Young run", radius, "_young_cost", _always(math.inf)),
    "large": Ablation(
        "Large weights", radius, "_width", _row_length, ("regression", "temperature")
    ),
    "large-init": Ablation(
        "Large initialisation", radius, "_large_init_fan_in", _always(0), ("lstm", "encoder")
    ),
    "small-init": Ablation(
        "Small initialisation", radius, "has_small_init", _always(False), ("siren",)
    ),
    "trained": Ablation(
        "Trained weights", radius, "count_as_trained", _always(None), ("finetune",)
    ),
    "growth": Ablation("Steady growth", radius, "_outruns_noise", _always(False), ("late",)),
    "overshoot": Ablation("Overshoot", radius, "_overshoot", _always(1.0), ("temperature",)),
    "near-zero": Ablation("Near zero", radius, "_bounces_about_zero", _always(False), ("tiny",)),
    "spike-cut": Ablation(
        "Spike cut", soap, "clip_top_singular_values_", _always(None), methods=("proxsoap",)
    ),
    "betas": Ablation("Growing betas", BetaSchedule, "growing", lambda betas, _: betas.default),
}
