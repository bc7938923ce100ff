"""The methods for the net, each with the grid that it is tuned on."""

import math
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Any

from benchmarks.communication.results import Record
from benchmarks.communication.task import Task


@dataclass(frozen=True)
class Setting:
    """What every method has."""

    lr: float
    momentum: float = 0.0

    def options(self) -> Record:
        """Return the options that differ from their defaults."""
        values = ((field, getattr(self, field.name)) for field in fields(self))
        return {field.name: value for field, value in values if value != field.default}


@dataclass(frozen=True)
class DDP(Setting):
    """SGD with an all-reduce on every step. With `large_batch`, a period's batches are one."""

    large_batch: bool = False
    nesterov: bool = False

    def merge(self, task: Task) -> int:
        """Return the number of batches in one step."""
        return task.period if self.large_batch else 1


@dataclass(frozen=True)
class PostLocal(Setting):
    """torch's post-local SGD, which spends `ddp_share` of its rounds on a first phase of DDP."""

    ddp_share: float = 0.0

    def plan(self, task: Task) -> tuple[int, range]:
        """Return the number of DDP steps, and the steps that end in an average. The last does."""
        rounds = task.steps // task.period
        ddp_steps = int(self.ddp_share * rounds)
        period = math.ceil((task.steps - ddp_steps) / (rounds - ddp_steps))
        return ddp_steps, range(task.steps - 1, ddp_steps - 1, -period)[::-1]


@dataclass(frozen=True)
class Local(Setting):
    """The options of `torchprox.Scaffnew`, with its defaults."""

    periodic: bool = False
    strength: float = 1.0
    control_decay: float = 0.0
    upfront: bool = False
    outer_lr: float = 1.0
    outer_momentum: float = 0.0


def _grid(base: Setting, **axes: tuple[Any, ...]) -> list[Setting]:
    points = product(*axes.values())
    return [replace(base, **dict(zip(axes, point, strict=True))) for point in points]


def _at_equal_reach(settings: list[Setting]) -> list[Setting]:
    """Shrink each rate by as much as its momentum lengthens the steps."""
    return [replace(s, lr=round(s.lr * (1 - s.momentum), 6)) for s in settings]


RECOMMENDED = Local(
    lr=0.1, periodic=True, strength=0.7, control_decay=0.7, upfront=True, outer_momentum=0.9
)
"""The best of its grid with outer_lr = 1. A larger one wins on sorted shards only."""
SPREAD = replace(RECOMMENDED, upfront=False)
CONTROLS_OFF = replace(SPREAD, strength=0.0, control_decay=0.0)
_LOCAL_SGD = Local(0.1, periodic=True, strength=0.0)

METHODS: dict[str, list[Setting]] = {
    "DDP": _grid(DDP(0.1, 0.9), lr=(0.025, 0.05, 0.1, 0.2), nesterov=(False, True)),
    "DDP, 20× the batch": _grid(
        DDP(0.1, nesterov=True, large_batch=True), lr=(0.1, 0.2, 0.4, 0.8), momentum=(0.8, 0.9)
    ),
    "Post-local SGD": _at_equal_reach(
        _grid(
            PostLocal(0.1),
            lr=(0.25, 0.4, 0.6, 0.9, 1.4),
            momentum=(0.0, 0.5, 0.9, 0.95, 0.98),
            ddp_share=(0.0, 0.2),
        )
    ),
    "Local SGD, outer Nesterov": [
        *_grid(
            _LOCAL_SGD,
            lr=(0.05, 0.1, 0.2, 0.4),
            outer_lr=(0.7, 1.0, 2.0),
            outer_momentum=(0.8, 0.9, 0.95),
        ),
        *_grid(_LOCAL_SGD, lr=(0.05, 0.1), outer_lr=(3.0, 4.0), outer_momentum=(0.6, 0.7, 0.8)),
        *_grid(_LOCAL_SGD, lr=(0.07, 0.14), outer_lr=(2.0,), outer_momentum=(0.7, 0.8)),
        *_at_equal_reach(
            _grid(_LOCAL_SGD, lr=(0.15, 0.4), momentum=(0.5, 0.9), outer_momentum=(0.7, 0.9))
        ),
    ],
    "Scaffnew as published": _grid(Local(0.1), lr=(0.025, 0.05, 0.1, 0.2, 0.4)),
    "Upfront control variates, tuned": [
        replace(RECOMMENDED, lr=lr, strength=s, control_decay=s, outer_lr=a, outer_momentum=b)
        for lr, s, (a, b) in product((0.07, 0.1), (0.5, 0.7), ((1.0, 0.9), (1.5, 0.85), (2.0, 0.8)))
    ],
}
