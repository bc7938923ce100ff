"""Corrects the trust radius by trying a step before it is taken.

At good step sizes one step changes a batch's gradient by a share of its norm that varies little
from one model to the next. A probe measures that share, at the cost of one evaluation.
"""

import math
from collections.abc import Container, Mapping
from typing import NamedTuple

from torch import Tensor

from torchprox._adaptive import radius
from torchprox._adaptive.probe import GradientChange, Probe
from torchprox._adaptive.rates import Rates
from torchprox._adaptive.update import Update
from torchprox._core import Group, State, Step

TARGET = 0.5
"""The most that a first step may change the gradient. Later steps are shortened above twice that,
and one of them is lengthened below TARGET / RATIO."""
RATIO = 4
"""Between the lengths of two trials. It also bounds the growth from one probe, since a dead or
saturated net reads as smooth."""
_MAX_TRIALS = 5
_PROBE_RATIO = 4
"""Between the numbers of two steps that probe."""


def is_probe_step(number: int) -> bool:
    """Steps 16, 64, 256 and so on. Before that, momentum has not settled."""
    power = round(math.log(number, _PROBE_RATIO))
    return power > 1 and _PROBE_RATIO**power == number


class SearchResult(NamedTuple):
    factor: float
    change: GradientChange
    is_whole: bool
    """Whether ``change`` is of the whole step, and not of a shorter trial."""


class Calibration:
    """Decides from the step count when to probe, and puts the result into the radii.

    Args:
        enabled: the optimizer's ``calibrate``.
    """

    def __init__(self, enabled: bool | None) -> None:
        if not isinstance(enabled, bool | None):
            raise TypeError(f"calibrate must be True, False or None, but got {enabled!r}.")
        self.enabled = enabled

    def is_due(self, groups: list[Group], states: Mapping[Tensor, State]) -> bool:
        """Whether the next step probes, if its batch can be evaluated again."""
        done = groups[0]["step"]
        trainable = (p for group in groups for p in group["params"] if p.requires_grad)
        return (
            self.enabled is not False
            and (is_probe_step(done + 1) or not all(states[p].get("scale") for p in trainable))
            and self._applies(Rates(groups, is_first=not done))
        )

    def may_probe(self, step: Step) -> bool:
        """Known before the step's ``Update`` is, and never wrong when it says no."""
        return self.enabled is not False and (
            is_probe_step(step.number + 1) or not all(step.state("scale"))
        )

    @staticmethod
    def has_work(update: Update) -> bool:
        return not update.buckets.capturable and (
            is_probe_step(update.steps_done + 1) or bool(update.is_new.any())
        )

    def __call__(self, step: Step, update: Update, with_prox: Container[int]) -> None:
        """Correct the radii by a probe, or else warn where their guess cannot be trusted."""
        obstacle: str | None = "Pass calibrate=True"
        if self._applies(update.rates):
            obstacle = None if self.enabled else step.evaluator.why_not_repeatable()
        if obstacle is None:
            advice = self._calibrate(step, update, with_prox)
        else:
            advice = _doubts_about_guess(update, obstacle)
        update.updater.warn_once("calibration", step.options, advice)

    def _applies(self, rates: Rates) -> bool:
        """By default, a rate that was given in AdamW's units is left as it is."""
        return rates.follows_radius if self.enabled is None else self.enabled

    def _calibrate(self, step: Step, update: Update, with_prox: Container[int]) -> str | None:
        """Returns advice, if the radii could not be measured."""
        is_first = (update.is_new & update.is_used).any()
        if not (is_first or is_probe_step(step.number + 1)):
            return None
        chosen, rates = update.is_new | ~is_first, update.rates
        # The full radius is tried, whatever share of it the schedule allows at this step.
        (shares,) = update.buckets.per_tensor([(p / rates.top if p else 0,) for p in rates.peaks])
        probe = Probe(step, update, shares * update.radius() * (chosen & update.is_used), with_prox)
        limit = _first_limit(update) if is_first else 2 * TARGET
        try:
            result = _search(probe, limit, step.evaluator.may_overflow)
        except Exception as error:
            if self.enabled:
                raise
            return (
                f"evaluating the batch again raised {error!r}, so the trust radius is not "
                "measured. Make training_step repeatable, or pass calibrate=False."
            )
        finally:
            step.undo_repeats()
        if result is None:
            return (
                "even a tiny step changes the gradient throughout, so the trust radius cannot be "
                "measured. Let each call of the closure use the same batch and torch's own random "
                "generators, or pass calibrate=False. If it does so already, the loss is very "
                "sharp: give a small lr, as you would to AdamW."
            )
        factor, change, is_whole = result
        # A first step says too little of the next ones, and later noise makes the change small.
        if is_whole and not is_first and step.number + 1 == _PROBE_RATIO**2 and change.overall:
            factor = min(RATIO, max(1, TARGET / RATIO / change.overall))
        radius.rescale(update.radius, chosen, factor)
        step.log(gradient_change=change.overall, local_smoothness=change.smoothness)
        return None


def _doubts_about_guess(update: Update, cure: str) -> str | None:
    if update.looks_trained:
        return (
            "these weights look pretrained, and a trust radius that is not measured can be far too "
            f"long or too short for them. {cure}. Or give an lr as you would to AdamW, such as "
            "3e-5."
        )
    # A whitened step is spread too thinly over the directions to do harm by replacing a matrix.
    if update.rates.follows_radius and not update.updater.method.radius.whitened:
        rms = update.radius.rms
        matrices = update.is_new & (update.buckets.shapes.is_matrix > 0) & (rms > 0)
        if radius.is_majority(matrices & (rms < update.radius()), matrices):
            return (
                "these weights start smaller than one step, so a trust radius that is not measured "
                f"may be too long for them. {cure}. Or give an lr as you would to AdamW, such as "
                "1e-3."
            )
    return None


def _first_limit(update: Update) -> float:
    """A new net grows sharper as it learns, and a whitened first step shows least of that."""
    is_whitened = update.updater.method.radius.whitened
    return TARGET / 2 if is_whitened and not update.looks_trained else TARGET


def _search(probe: Probe, limit: float, may_overflow: bool) -> SearchResult | None:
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
            return SearchResult(min(ceiling, linear), change, is_whole=not trial)
        ceiling = max(linear, length / RATIO)
    return None
