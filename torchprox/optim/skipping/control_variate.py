"""The control variate h, which stands in for the prox in the steps that skip it."""

from functools import partial

from torchprox._core import Group, State, Step, Vector, Zeros, checks, tensors
from torchprox._core.part import RankLocal
from torchprox.optim.skip_correction import CONTROL, prox_centers, update_control_variate_
from torchprox.optim.skipping.prox_schedule import ProxSchedule
from torchprox.prox import Consensus

_SMALLEST_TAU = 1e-30
"""Below this, where an exponential schedule ends up, 1/τ overflows."""


class SkipControlVariate(RankLocal):
    ranges = {"strength": checks.NON_NEGATIVE, "control_decay": checks.FRACTION}
    group_entries = ("lr_until_first_prox",)
    local_state = {CONTROL: 0}

    def centers(self, step: Step, x: Vector, taus: list[float]) -> Vector:
        """x̂ − τh, the prox's argument. Averaging this, not x̂, restores Σh = 0 after any upset."""
        h, blocks = step.state(CONTROL), zip(step.weights.blocks, taus, strict=True)
        return [v for (_, block), tau in blocks for v in prox_centers(x[block], h[block], tau)]

    def learn(
        self, step: Step, x: Vector, after: Vector, taus: list[float], schedule: ProxSchedule
    ) -> None:
        """h ← h + (x⁺ − x̂)/τ."""
        h, blocks = step.edit(CONTROL), step.weights.blocks
        floors = schedule.taus(step, [_lr_after_warm_up(group) for group, _ in blocks])
        for (group, members), tau, floor in zip(blocks, taus, floors, strict=True):
            step.on_commit(partial(group.update, lr_until_first_prox=-1.0))
            if tau <= _SMALLEST_TAU:
                continue
            gain = group.get("strength", 1.0) / max(tau, floor)
            for run in tensors.cache_sized_runs(x, members):
                if decay := group.get("control_decay"):
                    tensors.scale_(h[run], 1 - decay)
                update_control_variate_(h[run], x[run], after[run], gain)

    def on_add_param_group(self, group: Group, groups: list[Group]) -> None:
        group["lr_until_first_prox"] = float(group["lr"])

    def initial_state(self, zeros: Zeros, group: Group) -> State:
        return {CONTROL: zeros()}


def _lr_after_warm_up(group: Group) -> float:
    """The rate at which h takes in a group's first prox; 0 for later ones.

    That prox also undoes an infeasible start. Divided by a warm-up's tiny τ, the jump would make h
    huge just as the steps grow. Ranks start from the same weights, so they have none to undo.
    """
    constructed = group["lr_until_first_prox"]
    if constructed < 0 or isinstance(group["prox"], Consensus):
        return 0.0
    return float(group.get("max_lr") or constructed)  # OneCycleLR keeps its peak there
