"""Looks for NaN in the steps that may wait for the device: those with a prox or a log."""

import math
import warnings

from torchprox._core import Step, Totals, Vector


def if_finite(step: Step, gradient: Vector) -> Vector | None:
    """The gradient, or None. The step goes on without it, since other ranks wait in its prox."""
    if _is_finite(step, gradient):
        return gradient
    message = "Dropped a gradient that was not finite; last_step.skipped_steps counts those."
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    step.run_state(Totals).skipped_steps += 1
    return None


def warn_unless_finite(step: Step, x: Vector) -> None:
    if not _is_finite(step, x):
        warnings.warn(
            "The weights are no longer finite. Like SGD's, the steps between two proxes follow any "
            "gradient. Resume from a checkpoint, with a lower lr or without the bad data.",
            RuntimeWarning,
            stacklevel=2,
        )


def _is_finite(step: Step, vector: Vector) -> bool:
    return math.isfinite(step.space.own.read([vector])[0])
