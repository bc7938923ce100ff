"""Geodesic acceleration: bends a step so that the residuals change as the linear model says."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchprox.solvers._linear_model import Candidate, LinearModel

_MAX_BEND = 0.75
"""A correction longer than this share of the step means that the step is too long to mend."""
_MAX_CORRECTIONS = 8
"""A Jacobian costs about as much as so many evaluations, and is then worth more."""


def corrections(
    model: LinearModel, straight: Candidate, needs_gradient: bool
) -> Iterator[Candidate]:
    """Ever better attempts, at an evaluation each, until one is not.

    The first adds half of the acceleration along the step, found by a finite difference. Repeating
    that is a fixed-point iteration for the terms of higher order, which Anderson's mixing speeds.
    """
    velocity, latest = straight.step, straight
    steps: list[Tensor] = []
    targets: list[Tensor] = []
    while latest.residuals is not None and len(steps) < _MAX_CORRECTIONS:
        steps.append(latest.step)
        targets.append(velocity + model.acceleration(latest.step, latest.residuals))
        step = _mixed(torch.stack(steps), torch.stack(targets))
        if not 0 < torch.dist(step, velocity) <= _MAX_BEND * velocity.norm():
            return
        attempt = model.attempt(step, needs_gradient)
        if not attempt.gain > latest.gain:
            return
        yield (latest := attempt)


def _mixed(steps: Tensor, targets: Tensor) -> Tensor:
    """The affine combination of the targets whose steps missed them least."""
    misses = targets - steps
    if len(steps) == 1 or not misses.isfinite().all():
        return targets[-1]
    shares = misses[-1] @ torch.linalg.pinv(misses[-1] - misses[:-1])
    return targets[-1] - shares @ (targets[-1] - targets[:-1])
