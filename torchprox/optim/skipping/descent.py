"""The local work between two proxes: a gradient estimate g, and the step along g − h."""

from typing import Any

import torch

from torchprox._core import Group, Part, State, Step, Vector, Zeros, checks, tensors
from torchprox._core.part import RankLocal
from torchprox.optim.skip_correction import CONTROL
from torchprox.optim.skipping.finite import if_finite
from torchprox.optim.skipping.prox_schedule import Proxes, ProxSchedule


class Estimator(Part):
    """The batch's gradient."""

    may_rest = False

    def __call__(self, step: Step) -> Vector | None:
        """g, without weight decay; None if there is no gradient to follow."""
        return step.batch.gradient() if step.evaluate() else None

    def drop_if_not_finite(self, step: Step, gradient: Vector) -> Vector | None:
        """``gradient``, or None if it is not finite."""
        return if_finite(step, gradient)

    def rests(self, groups: list[Group]) -> bool:
        """Whether the next step will ask for no gradient."""
        return False


class Descent(RankLocal):
    """x ← x − γ(g + λx − h), through a heavy ball in groups with ``momentum``."""

    ranges = {"momentum": checks.BELOW_ONE}
    local_state = {"momentum_buffer": 0}
    may_fail = False
    """Whether it can raise, and so must not work on the live weights."""

    def __call__(self, step: Step, x: Vector, gradient: Vector, schedule: ProxSchedule) -> None:
        """Turn x into x̂ in place."""
        blocks, h = step.weights.blocks, step.state(CONTROL)
        decays = step.decays() if any(group["weight_decay"] for group, _ in blocks) else []
        has_momentum = any(group.get("momentum") for group, _ in blocks)
        velocity = step.edit("momentum_buffer") if has_momentum else []
        for number, (group, members) in enumerate(blocks):
            shift = [] if group.get("upfront") else h
            for indices in tensors.group_by_device_and_dtype(x[members], gradient[members]):
                vectors = x, gradient, shift, velocity, decays
                picked: Any = (
                    [v[members.start + i] for i in indices] if v else [] for v in vectors
                )
                _descend(group, *picked)
            if group.get("upfront") and Proxes.read(step.weights.groups).steps_since_prox == 0:
                taus = schedule.taus(step, [float(group["lr"])] * len(blocks))
                tensors.add_(x[members], h[members], taus[number])

    def check(self, groups: list[Group]) -> None:
        if any(g.get("upfront") and g["strength"] and not g["control_decay"] for g in groups):
            raise ValueError("upfront needs control_decay > 0. Try strength=control_decay=0.7.")

    def initial_state(self, zeros: Zeros, group: Group) -> State:
        return {"momentum_buffer": zeros()} if group.get("momentum") else {}


def _descend(
    group: Group, x: Vector, g: Vector, h: Vector, velocity: Vector, decays: list[float]
) -> None:
    """On tensors of one kind."""
    lr, decay, momentum = float(group["lr"]), float(group["weight_decay"]), group.get("momentum")
    for run in tensors.cache_sized_runs(x, slice(0, len(x))):
        decayed = [index for index in range(run.start, run.stop) if decays[index]] if decay else []
        if momentum:
            if (v := velocity[run])[0].is_cpu:  # one pass for two, where launches are free
                tensors.add_into(v, g[run], v, momentum)
            else:
                torch._foreach_mul_(v, momentum)
                torch._foreach_add_(v, g[run])
            if h:
                torch._foreach_sub_(v, h[run])
            if decayed:
                tensors.add_([velocity[i] for i in decayed], [x[i] for i in decayed], decay)
            torch._foreach_add_(x[run], v, alpha=-lr)
        else:
            if decayed:
                tensors.scale_([x[index] for index in decayed], 1 - lr * decay)
            torch._foreach_add_(x[run], g[run], alpha=-lr)
            if h:
                torch._foreach_add_(x[run], h[run], alpha=lr)
