"""What ``lr`` means under the trust radius: a share of the greatest rate of all groups."""

import math
import warnings

from torchprox._core import Group

LARGE_LR = 0.1
"""From here up the radius alone sets the step. Below lie the rates that people give AdamW."""
_FAR_BELOW = 20
"""A rate this many times below the greatest was more likely meant for AdamW than as a share."""
_PATIENCE, _LONG_PATIENCE = 3, 1000
"""Steps at one low rate that are no warm-up: by the step, and by the epoch."""


class Rates:
    """The groups' rates at one step."""

    def __init__(self, groups: list[Group], is_first: bool) -> None:
        self.groups, self.is_first = groups, is_first
        self._peaks = {id(group): _peak(group, is_first) for group in groups}
        self.top = max(self._peaks.values())
        self.are_shares = self.top >= LARGE_LR
        self.limit = math.inf if self.are_shares else self.top
        """On the step size of a group at the greatest rate."""

    def share(self, lr: float) -> float:
        return lr / self.top if lr else 0.0

    def peak(self, group: Group) -> float:
        return self._peaks[id(group)]

    def keep(self) -> None:
        for group in self.groups:
            group["peak_lr"] = self.peak(group)


def _peak(group: Group, is_first: bool) -> float:
    # OneCycleLR, CyclicLR and rate finders ignore the optimizer's lr, and leave their own.
    planned = float(group["max_lr" if "max_lr" in group else "peak_lr"])
    if is_first and "max_lr" not in group and 0 < group.get("initial_lr", 0) < LARGE_LR:
        planned = float(group["initial_lr"])
    return max(planned, float(group["lr"]))


class LRWarnings:
    """Warns, once, of rates that will not do what they would under AdamW."""

    def __init__(self) -> None:
        self._has_warned = self._has_been_high = self._rises_by_the_step = False
        self._previous: float | None = None
        self._level_steps = self._groups_seen = 0

    def resume(self, groups: list[Group]) -> None:
        """A saved run may have decayed to any rate. What is set after loading is watched."""
        if groups[0]["step"]:
            self._has_been_high, self._previous = True, _greatest(groups, "lr")
            self._groups_seen = len(groups)

    def watch(self, rates: Rates) -> None:
        lr, previous = _greatest(rates.groups, "lr"), self._previous
        if lr != previous:
            self._rises_by_the_step = previous is not None and not self._level_steps
        self._level_steps = self._level_steps + 1 if lr == previous else 0
        self._has_been_high |= lr > 0 and not _is_adamws(lr, rates.top)
        if rates.are_shares and not self._has_warned and (trap := self._trap(rates, lr)):
            self._has_warned = True
            warnings.warn(f"{rates.groups[0]['optimizer']}: {trap}", stacklevel=2)
        self._previous, self._groups_seen = lr, len(rates.groups)

    def _trap(self, rates: Rates, lr: float) -> str | None:
        groups, top, seen = rates.groups, rates.top, self._groups_seen
        earlier_top = _greatest(groups[:seen], "peak_lr") if seen else top
        has_risen = top > 1.001 * earlier_top
        # A group that is added late takes its rate from the schedule, not from the peak.
        beside = top if rates.is_first or has_risen else lr
        for peak in map(rates.peak, groups[0 if has_risen else seen :]):
            if _is_adamws(peak, beside):
                return _taken_as_share(f"a group's lr of {peak:g}", peak, top, "every group")
        if has_risen and earlier_top >= LARGE_LR:
            return (
                f"lr has risen to {top:g}, past its peak of {earlier_top:g}. Steps were at their "
                "full size already, so they will not grow. Give the constructor the greatest lr "
                "of the run, and let a schedule only scale it down. Give CyclicLR rates that are "
                f"both below {LARGE_LR}, or neither."
            )
        if _is_adamws(target := groups[0].get("swa_lr", 0), top):
            return _taken_as_share(f"swa_lr={target:g}", target, top, "the constructor")
        if _is_adamws(lr, top) and self._is_no_schedule(rates, lr):
            return _taken_as_share(f"lr={lr:g}", lr, top, "the constructor")
        return None

    def _is_no_schedule(self, rates: Rates, lr: float) -> bool:
        """A low rate is fine in a warm-up, which rises, and after a decay, which is gradual."""
        previous, is_scheduled = self._previous or 0.0, "initial_lr" in rates.groups[0]
        if self._has_been_high:
            was_high = 2 * previous > rates.top or not is_scheduled
            return was_high and _is_adamws(lr, previous) and not _is_adamws(previous, rates.top)
        by_the_epoch = is_scheduled and not self._rises_by_the_step
        return lr < previous or self._level_steps >= (_LONG_PATIENCE if by_the_epoch else _PATIENCE)


def _greatest(groups: list[Group], key: str) -> float:
    return max(float(group[key]) for group in groups)


def _is_adamws(lr: float, beside: float) -> bool:
    return 0 < lr < LARGE_LR and _FAR_BELOW * lr <= beside


def _taken_as_share(what: str, lr: float, top: float, where: str) -> str:
    return (
        f"{what} takes {lr / top:.2g} of the full step, since the greatest lr is {top:g}. If it "
        f"was meant as AdamW's rate, give {where} an lr below {LARGE_LR}: rates are then AdamW's."
    )
