"""Corrects the trust radius by trying a step before it is taken.

At good step sizes one step changes a batch's gradient by a share of its norm that varies little
from one model to the next. A probe measures that share, at the cost of one evaluation.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

from torch import Tensor

from torchprox._core import Group, State, Step, Totals
from torchprox._geometry import radius
from torchprox._geometry.probe import GradientChange, Probe
from torchprox._geometry.radii import Radii
from torchprox._geometry.rates import Rates

TARGET = 0.5
"""The most that a first step may change the gradient. Later steps are shortened above twice that,
and one of them is lengthened below TARGET / RATIO."""
RATIO = 4
"""Between the lengths of two trials, and between the numbers of two steps that probe. It also
bounds the growth from one probe, since a dead or saturated net reads as smooth."""
_MAX_TRIALS = 5

Direction = Callable[[int, Tensor], Tensor]
"""Given a tensor's index and gradient, what a step of one radius would take from it."""


class Verdict(NamedTuple):
    factor: float
    change: GradientChange
    is_whole: bool
    """Whether ``change`` is of the whole step, and not of a shorter trial."""


class Calibration:
    """It keeps no state: when to probe follows from the step count, and the radii take the result.

    Args:
        enabled: the optimizer's ``calibrate``.
    """

    def __init__(self, enabled: bool | None) -> None:
        if not isinstance(enabled, bool | None):
            raise TypeError(f"calibrate must be True, False or None, but got {enabled!r}.")
        self.enabled = enabled
        self._has_warned = False

    def is_due(self, groups: list[Group], states: Mapping[Tensor, State]) -> bool:
        """Whether the next step probes, if its batch can be evaluated again."""
        done = Totals.read(groups).step
        trainable = (p for group in groups for p in group["params"] if p.requires_grad)
        return self._applies(Rates(groups, is_first=not done)) and (
            _is_scheduled(done + 1) or not all(states[p].get("scale") for p in trainable)
        )

    @staticmethod
    def has_work(step: Step, radii: Radii) -> bool:
        return bool(radii.fresh) or _is_scheduled(step.number + 1)

    def __call__(self, step: Step, radii: Radii, direction: Direction) -> None:
        """Correct the radii by a probe, or else warn where their guess cannot be trusted."""
        obstacle: str | None = "Pass calibrate=True"
        if self._applies(radii.rates):
            obstacle = None if self.enabled else step.evaluator.why_not_repeatable()
        if obstacle is None:
            self._calibrate(step, radii, direction)
        elif radii.looks_trained:
            self._warn(
                step,
                "these weights look pretrained, and a trust radius that is not measured can be far "
                f"too long or too short for them. {obstacle}. Or give an lr as you would to AdamW, "
                "such as 3e-5.",
            )
        elif radii.rates.are_shares and radii.exceed_weights():
            self._warn(
                step,
                "these weights start smaller than one step, so a trust radius that is not measured "
                f"may be too long for them. {obstacle}. Or give an lr as you would to AdamW, such "
                "as 1e-3.",
            )

    def _applies(self, rates: Rates) -> bool:
        """By default, a rate that was given in AdamW's units is left as it is."""
        return rates.are_shares if self.enabled is None else self.enabled

    def _calibrate(self, step: Step, radii: Radii, direction: Direction) -> None:
        is_first = any(step.batch.used[i] for i in radii.fresh)
        if not (is_first or _is_scheduled(step.number + 1)):
            return
        indices = radii.fresh if is_first else range(len(radii.states))
        # The full radius is tried, whatever share of it the schedule allows at this step.
        peaks = {i: radii.rates.peak(step.weights.group_of(i)) for i in indices}
        sizes = {i: radii.rates.share(peaks[i]) * radii[i] for i in indices if step.batch.used[i]}
        limit = _first_limit(radii) if is_first else 2 * TARGET
        try:
            verdict = _search(Probe(step, sizes, direction), limit, step.evaluator.may_overflow)
        except Exception as error:
            if self.enabled:
                raise
            self._warn(
                step,
                f"evaluating the batch again raised {error!r}, so the trust radius is not "
                "measured. Make training_step repeatable, or pass calibrate=False.",
            )
            return
        finally:
            step.undo_repeats()
        if verdict is None:
            self._warn(
                step,
                "even a tiny step changes the gradient throughout, so the trust radius cannot be "
                "measured. Let each call of the closure use the same batch and torch's own random "
                "generators, or pass calibrate=False. If it does so already, the loss is very "
                "sharp: give a small lr, as you would to AdamW.",
            )
            return
        factor, change, is_whole = verdict
        # A first step says too little of the next ones, and later noise makes the change small.
        if is_whole and not is_first and step.number + 1 == RATIO**2 and change.overall:
            factor = min(RATIO, max(1, TARGET / RATIO / change.overall))
        for i in indices:
            radius.rescale(radii.states[i], factor)
        step.log(gradient_change=change.overall, local_smoothness=change.smoothness)

    def _warn(self, step: Step, message: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(f"{step.options['optimizer']}: {message}", stacklevel=2)


def _is_scheduled(number: int) -> bool:
    """Steps 16, 64, 256 and so on. Before that, momentum has not settled."""
    return number > RATIO and RATIO ** round(math.log(number, RATIO)) == number


def _first_limit(radii: Radii) -> float:
    """A new net grows sharper as it learns, and a whitened first step shows least of that."""
    return TARGET / 2 if radii.config.whitened and not radii.looks_trained else TARGET


def _search(probe: Probe, limit: float, may_overflow: bool) -> Verdict | None:
    """Shorten the trial until its change is within the limit, below which the change is linear."""
    ceiling = 1.0
    for trial in range(_MAX_TRIALS):
        length = RATIO**-trial
        if (change := probe(length)) is None:
            # A gradient that is not finite rules its length out, unless a scaler may be the cause.
            ceiling = length if may_overflow else length / RATIO
            continue
        linear = length * (limit / change.least) if change.least else math.inf
        if change.least <= limit:
            return Verdict(min(ceiling, linear), change, is_whole=not trial)
        ceiling = max(linear, length / RATIO)
    return None
