"""What a method that learns a metric consists of, and what it keeps from one step to the next."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox._adaptive.buckets import Bucket, Buckets, Phase
from torchprox._adaptive.radius import RadiusConfig
from torchprox._adaptive.rates import BetaSchedule, LRWarnings
from torchprox._adaptive.repeated_edits import RepeatedEditCheck
from torchprox._adaptive.stats import DeadUnitCheck
from torchprox._core import Group, State, Vector
from torchprox._distributed.owners import Owners

SKIPPED_STEPS = "skipped_steps"
"""A saved state has this key where the host has counted steps that the device skipped."""

Rule = Callable[[list[tuple[Bucket, Phase]], Vector, Vector], None]
"""Updates these buckets, and their part of the weights, given the weights and the gradient."""


class Method(NamedTuple):
    rule: Rule
    radius: RadiusConfig
    betas: BetaSchedule
    refreshes_in_steps: bool = True
    """False for LocalProxSOAP, whose rounds refresh the bases."""


class Updater:
    """What a method keeps between steps besides its state: its buckets, and its warnings."""

    def __init__(self, method: Method, capturable: bool, owners: Owners | None) -> None:
        self.method = method._replace(betas=method.betas._replace(given={}))
        self.capturable, self.owners = capturable, owners
        self.lr_warnings = LRWarnings()
        self.buckets: Buckets | None = None
        self.dead_units: DeadUnitCheck | None = None
        self.edits: RepeatedEditCheck | None = None
        self.steps: dict[Tensor, int] = {}
        """Under ``capturable``, each parameter's steps as the host counts them: skipped too."""
        self._warned: set[str] = set()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "buckets": None, "dead_units": None, "edits": None}

    def buckets_for(
        self, groups: list[Group], params: list[Tensor], states: list[State]
    ) -> Buckets:
        old = self.buckets
        if old and len(old.order) == len(states) and old.still_hold(groups, old.sorted(states)):
            return old
        del old
        # Each old stack is then freed once it is copied.
        self.buckets = self.dead_units = self.edits = None
        for param, state in zip(params, states, strict=True) if self.capturable else ():
            if not (isinstance(state["step"], Tensor) and param in self.steps):
                self.steps[param] = int(state["step"]) + state.pop(SKIPPED_STEPS, 0)
        with torch.inference_mode(False), torch.no_grad():
            self.buckets = Buckets(groups, params, states, self.capturable, self.owners)
        self.dead_units = None if self.capturable else DeadUnitCheck(self.buckets)
        return self.buckets

    def warn_once(self, topic: str, header: Group, advice: str | None) -> None:
        if advice and topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(f"{header['optimizer']}: {advice}", stacklevel=2)
