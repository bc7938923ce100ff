"""What the groups' ``lr`` and ``betas`` mean under the trust radius, at one step."""

from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox._core import Group

LARGE_LR = 0.1
"""From here up the radius alone sets the step. Below lie the rates that people give AdamW."""
_FAR_BELOW = 20
"""A rate this many times below the greatest was more likely meant for AdamW than as a share."""
_PATIENCE, _LONG_PATIENCE = 3, 1000
"""Steps at one low rate that are no warm-up: by the step, and by the epoch."""
_RECALLED = 1 / 20
"""The fraction of the run so far that momentum averages over."""
_SHORTEST, _LONGEST = 5, 500
"""In steps. The second moment recalls twice as many."""

Betas = tuple[float, float]
Number = Any
"""A float or a bool. Under ``capturable``, a tensor ``lr`` makes it a tensor too."""


class BetaSchedule(NamedTuple):
    """Under the radius the default betas follow the run. Those that a user chose stay.

    Early gradients are soon out of date. Late ones differ mostly by noise, and only a long average
    finds what they share.
    """

    default: Betas
    longest_momentum: int
    given: dict[int, bool] = {}
    """By group, whether the user wrote its betas. Each optimizer has a dictionary of its own.

    It is no entry of the groups, which torch.distributed.checkpoint would expect in older files.
    """

    def betas(
        self, groups: list[Group], number: int, follows_radius: Number, steps: int
    ) -> tuple[Number, Number]:
        given = tuple(groups[number]["betas"])
        if given != self.default or self.given.get(number, self.given[0]):
            return given
        beta1, beta2 = self.growing(steps)
        return where(follows_radius, beta1, given[0]), where(follows_radius, beta2, given[1])

    def current(self, groups: list[Group], group: Group, steps: int) -> Betas:
        """One group's, for whoever has not worked out the step's ``Rates``."""
        number = next(number for number, each in enumerate(groups) if each is group)
        return self.betas(groups, number, Rates(groups, is_first=False).follows_radius, steps)

    def growing(self, steps: int) -> Betas:
        recalled = min(max(steps * _RECALLED, _SHORTEST), _LONGEST)
        return 1 - 1 / min(recalled, self.longest_momentum), 1 - 1 / (2 * recalled)

    def mark_if_given(self, groups: list[Group]) -> None:
        """Tell a pair that the user wrote for the last group from the signature's.

        It goes by the identity of the floats, which a config parser such as LightningCLI's passes
        on when it rebuilds the tuple.
        """
        betas = groups[-1].get("betas", self.default)
        is_equal = isinstance(betas, tuple | list) and tuple(betas) == self.default
        self.given[len(groups) - 1] = is_equal and betas[1] is not self.default[1]


class Rates:
    """Each group takes the share lr/top of its full step, where top is the greatest peak ``lr``.

    Args:
        lrs: the groups' ``lr``, if they are not to be read from the groups as floats.
    """

    def __init__(
        self, groups: list[Group], is_first: bool, lrs: list[Number] | None = None
    ) -> None:
        self.groups, self.is_first = groups, is_first
        self.lrs = [float(group["lr"]) for group in groups] if lrs is None else lrs
        self.peaks = [_peak(*pair, is_first) for pair in zip(groups, self.lrs, strict=True)]
        self.top = reduce(_maximum, self.peaks)
        self.follows_radius = self.top >= LARGE_LR
        """Or else ``lr`` is a rate like AdamW's, which the radius only bounds."""

    def store(self) -> None:
        for group, peak in zip(self.groups, self.peaks, strict=True):
            group["peak_lr"] = peak


def where(condition: Number, a: Number, b: Number) -> Number:
    if not isinstance(condition, Tensor):
        return a if condition else b
    wide = torch.float32 if condition.device.type == "mps" else torch.float64
    a, b = (x if torch.is_tensor(x) else condition.new_full((), x, dtype=wide) for x in (a, b))
    return torch.where(condition, a, b)


def _maximum(a: Number, b: Number) -> Number:
    return where(a > b, a, b)


def _peak(group: Group, lr: Number, is_first: bool) -> Number:
    # OneCycleLR, CyclicLR and rate finders ignore the optimizer's lr, and leave their own.
    planned = group["max_lr" if "max_lr" in group else "peak_lr"]
    if is_first and "max_lr" not in group:
        initial = group.get("initial_lr", 0)
        planned = where((initial > 0) & (initial < LARGE_LR), initial, planned)
    return _maximum(planned if isinstance(lr, Tensor) else float(planned), lr)


class LRWarnings:
    """Finds rates that will not do what they would under AdamW."""

    def __init__(self) -> None:
        self._has_been_high = self._rises_by_the_step = False
        self._previous: float | None = None
        self._level_steps = self._groups_seen = 0

    def resume(self, groups: list[Group]) -> None:
        """A saved run may have decayed to any rate. What is set after loading is watched."""
        if groups[0]["step"]:
            self._has_been_high, self._previous = True, _greatest(groups, "lr")
            self._groups_seen = len(groups)

    def advice(self, rates: Rates) -> str | None:
        """Call it once in each step."""
        lr, previous = max(rates.lrs), self._previous
        if lr != previous:
            self._rises_by_the_step = previous is not None and not self._level_steps
        self._level_steps = self._level_steps + 1 if lr == previous else 0
        self._has_been_high |= lr > 0 and not _is_adamws(lr, rates.top)
        advice = self._mistake(rates, lr) if rates.follows_radius else None
        self._previous, self._groups_seen = lr, len(rates.groups)
        return advice

    def _mistake(self, rates: Rates, lr: float) -> str | None:
        groups, top, seen = rates.groups, rates.top, self._groups_seen
        earlier_top = _greatest(groups[:seen], "peak_lr") if seen else top
        has_risen = top > 1.001 * earlier_top
        # A group that is added late takes its rate from the schedule, not from the peak.
        beside = top if rates.is_first or has_risen else lr
        for peak in rates.peaks[0 if has_risen else seen :]:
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
