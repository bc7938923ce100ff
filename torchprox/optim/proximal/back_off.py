"""Notices when averaged solves have raised the loss, goes back to the anchor, and lowers γ.

No rank knows the mean loss at the new weights. Each measures its own part of the change after a
step, and the next all-reduce sums the parts, so the check costs no communication of its own.
"""

import math
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor

from torchprox._core import Group, RunState, Step, Vector, checks, space, tensors
from torchprox._core.part import PendingProx, RankLocal
from torchprox._core.space import Scalar
from torchprox._core.stop_reason import StopReason
from torchprox.optim.frozen_params import FrozenParamTracker
from torchprox.optim.proximal.metric import Geometry, Metric, ProxAdjustments
from torchprox.solvers._problem import SubproblemTerms

_RECOVERY = 1.1
"""What the limit on γ grows by in a step, since shards often differ most early in a run."""
_NOISE = 8
"""Roundings of the loss by which it may seem to rise."""


class LossRose(Exception):
    """Raised on every rank by the all-reduce that shows it."""


@dataclass
class BackOffState(RunState):
    is_unchecked: bool = False
    rise: float = 0.0
    """This rank's part of the change in the loss from the anchor to the weights."""
    lr_limit: float = math.inf
    undone_steps: int = 0


class BackOff(Metric, PendingProx, RankLocal):
    ranges = {"lr": checks.NON_NEGATIVE}
    run_state = BackOffState

    def __init__(self) -> None:
        self._frozen_params = FrozenParamTracker()
        """A step's check covers its parameters even once they are frozen."""

    def at(self, step: Step, shift: Vector | None, adjustments: ProxAdjustments) -> Geometry:
        return _Limited(step, shift)

    def follow(self, step: Step, rise: float) -> None:
        """A step is about to be committed."""
        safeguard = step.run_state(BackOffState)
        safeguard.rise, safeguard.is_unchecked = rise, True
        limit = safeguard.lr_limit * _RECOVERY
        safeguard.lr_limit = limit if limit < max(step.weights.option("lr")) else math.inf
        self._frozen_params.note_moving(step, step.weights.params)

    def resume(self, groups: list[Group], moved: set[Tensor]) -> None:
        self._frozen_params.resume(groups, moved)

    def frozen_params_needing_prox(self, groups: list[Group]) -> set[Tensor]:
        frozen = self._frozen_params.frozen_params_needing_prox(groups)
        return frozen if self.needs_prox(groups) else set()

    def needs_prox(self, groups: list[Group]) -> bool:
        return BackOffState.read(groups).is_unchecked

    def reset_local_state(self, groups: list[Group]) -> None:
        replace(BackOffState.read(groups), is_unchecked=False, rise=0.0).write(groups)

    def totals(self, groups: list[Group]) -> dict[str, Any]:
        safeguard = BackOffState.read(groups)
        limit = safeguard.lr_limit if safeguard.lr_limit < math.inf else None
        return {"undone_steps": safeguard.undone_steps, "lr_limit": limit}


class _Limited(Geometry):
    def terms(self) -> SubproblemTerms:
        terms = super().terms()
        share = min(1.0, self._step.run_state(BackOffState).lr_limit / max(terms.lrs))
        return terms._replace(lrs=[share * lr for lr in terms.lrs])


def take_rise(step: Step) -> float:
    """This rank's part of the change in the loss, to be sent once."""
    safeguard = step.run_state(BackOffState)
    rise, safeguard.rise, safeguard.is_unchecked = safeguard.rise, 0.0, False
    return rise


def measure_rise(step: Step, target: Vector, shift: Vector, at_anchor: Scalar) -> float:
    """Of f_i − ⟨h, ·⟩ from the anchor to the target, beyond rounding. It costs an evaluation.

    The ranks' h sum to zero if their batches stay the same, and then this sums to f's change.
    """
    start = step.state("anchor")
    move = tensors.sub(target, start)
    slope = tensors.scale(tensors.add(target, start), [decay / 2 for decay in step.decays()])
    tensors.add_(slope, shift, -1.0)
    loss, _ = step.batch.at(target)
    distance, size, linear, before, after = step.space.read(
        [move, start],
        [space.products(slope, move)],
        [at_anchor, math.nan if loss is None else loss],
    )
    if distance <= tensors.precision(start) ** 0.75 * size:  # where the loss is mostly rounding
        return 0.0
    return after - before + linear - _NOISE * step.rounding() * abs(before)


def rollback_point(step: Step) -> Vector:
    """The anchor, and the weights as they are where they were added or unfrozen since it moved."""
    latest, rows = _anchor_step(step), zip(step.state("anchor"), step.weights.point, strict=True)
    dated = zip(step.state("anchor_step"), rows, strict=True)
    return [start if number == latest else x for number, (start, x) in dated]


def _put_back_frozen(step: Step) -> None:
    """Return to the anchor the parameters that were frozen since the step that is undone."""
    latest = _anchor_step(step)
    for param, state in step.weights.left_out():
        if state.get("anchor_step") == latest:
            param.copy_(state["anchor"])


def _anchor_step(step: Step) -> int:
    frozen = (state.get("anchor_step", -1) for _, state in step.weights.left_out())
    return max([*step.state("anchor_step"), *frozen])


def undo_step(step: Step) -> None:
    """Commit a return to the anchor, and halve the γ that the way from there amounted to."""
    start, safeguard = rollback_point(step), step.run_state(BackOffState)
    decay = tensors.scale(start, step.decays())
    gradient = tensors.add(step.state("full_gradient"), decay)
    distance, slope = step.space.read([tensors.sub(step.weights.point, start), gradient])
    lr = min(safeguard.lr_limit, max(step.weights.option("lr")))
    safeguard.lr_limit = min(lr, distance / slope if distance and slope else lr) / 2
    if not safeguard.undone_steps:
        warnings.warn(
            f"The mean of the ranks' solves raised the loss, since their shards differ too much "
            f"for lr={lr:.3g}. The step is undone, and lr is held to {safeguard.lr_limit:.3g} for "
            "now; last_step.undone_steps counts such steps. Shuffle the data over the ranks, "
            "lower lr, or raise p. If the shards must differ, try Scaffnew.",
            RuntimeWarning,
            stacklevel=2,
        )
    safeguard.undone_steps += 1
    step.metrics = {"stop_reason": StopReason.UNDONE, "step_distance": distance}
    step.on_commit(partial(step.evaluator.abort, False))  # The buffers have seen bad weights.
    with step.commit() as point:
        tensors.copy_(point, start)
        _put_back_frozen(step)
