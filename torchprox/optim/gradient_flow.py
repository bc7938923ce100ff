"""Gradient flow by Bogacki and Shampine's Runge-Kutta 3(2) pair, with error control."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torchprox._core import tensors
from torchprox._core.space import Space
from torchprox._core.tensors import Vector

EVALUATIONS_PER_ATTEMPT = 3


@dataclass(frozen=True)
class Flow:
    """Where an integration ended. It is not ``complete`` if the budget ran out."""

    point: Vector
    complete: bool
    iterations: int
    next_step: float


def integrate(
    velocity: Callable[[Vector], Vector],
    point: Vector,
    initial_velocity: Vector,
    duration: float,
    *,
    first_step: float,
    space: Space,
    rtol: float,
    atol: float,
    max_evals: int,
) -> Flow:
    """Follow dx/ds = velocity(x). Each step's error is at most ``atol`` + ``rtol``·its length."""
    k1, remaining, iterations, proposed = initial_velocity, duration, 0, first_step
    for _ in range(max_evals // EVALUATIONS_PER_ATTEMPT):
        if remaining <= 0:
            break
        size = min(proposed, remaining)
        k2 = velocity(tensors.add(point, k1, size / 2))
        k3 = velocity(tensors.add(point, k2, 3 * size / 4))
        move = _combine(size, (2 / 9, k1), (1 / 3, k2), (4 / 9, k3))
        candidate = tensors.add(point, move)
        k4 = velocity(candidate)
        error = _combine(size, (-5 / 72, k1), (1 / 12, k2), (1 / 9, k3), (-1 / 8, k4))
        error_norm, length, extent = space.read([error, move, point])
        # Below the weights' own rounding the error is noise, which shorter steps do not reduce.
        allowed = atol + rtol * length + tensors.precision(point) * extent
        if not math.isfinite(error_norm + length):
            proposed = size / 100
            continue
        growth = 0.9 * (allowed / error_norm) ** (1 / 3) if error_norm else math.inf
        if error_norm <= allowed:
            point, k1, remaining, iterations = candidate, k4, remaining - size, iterations + 1
            if size < proposed:  # cut short by the end, which says nothing against the proposal
                break
        proposed = size * min(max(growth, 0.1), 5.0)
    return Flow(point, remaining <= 0, iterations, proposed)


def _combine(size: float, *terms: tuple[float, Vector]) -> Vector:
    total = tensors.zeros_like(terms[0][1])
    for weight, vector in terms:
        tensors.add_(total, vector, size * weight)
    return total
