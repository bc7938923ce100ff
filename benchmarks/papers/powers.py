"""Experiments 6-8, on powers of the norm (Tovmasyan, Malinovsky, Condat, Richtárik).

Our copy of the paper lacks its formulas: the functions are inferred from its prose, and all
constants are ours.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

import torchprox
from benchmarks.papers.quadratics import closure_of
from benchmarks.papers.results import Panel, Result, decrease_per_step, falls
from torchprox import solvers, theory

N = 20
POWERS = (2, 3, 4)
SCALES = np.random.default_rng(0).uniform(0.5, 1.5, N)
DIVERGED = 1e30


@dataclass(frozen=True)
class Halving(solvers.Solver):
    """Textbook gradient descent: each step halves t, from γ, until Ψ falls by t‖∇Ψ‖²/2."""

    iterations: int

    def solve(self, problem: solvers.Subproblem) -> solvers.Solution:
        point = problem.start
        for done in range(self.iterations):
            # Beyond this, rounding would decide the test of decrease.
            if problem.lr * point.gradient_norm <= 1e-6 * point.distance:
                return solvers.Solution(point, done, solvers.StopReason.STALLED)
            t = problem.lr
            while True:
                trial = problem.evaluate(point, [-t * part for part in point.gradient])
                if trial.value <= point.value - t * point.gradient_norm**2 / 2:
                    break
                t /= 2
            point = trial
        return solvers.Solution(point, self.iterations, solvers.StopReason.BUDGET)


def run(
    s: int,
    solver: solvers.Solver | None,
    *,
    steps: int,
    lr: float = 1.0,
    distance: float = 1.0,
    decay: float = 0.0,
) -> tuple[np.ndarray, float]:
    """SPPM-inexact on f_i = a_i‖x‖^{2s} + decay·x_i². With no solver, the exact prox (decay 0).

    Returns f at each step, up to one where it diverged, and the mean evaluations in a step.
    """
    x = torch.full([N], distance / N**0.5, dtype=torch.float64, requires_grad=True)

    def loss(i: int) -> Tensor:
        power = SCALES[i] * x.square().sum() ** s
        return power + decay * x[i] ** 2 if decay else power

    def value() -> float:
        square = float(x.detach().square().sum())
        return SCALES.mean() * square**s + decay * square / N

    def prox(centers: list[Tensor], lrs: list[float]) -> list[Tensor]:
        stiffness = 2 * s * lrs[0] * SCALES[i] * float(centers[0].norm()) ** (2 * s - 2)
        return [centers[0] * brentq(lambda t: t + stiffness * t ** (2 * s - 1) - 1, 0, 1)]

    optimizer = torchprox.SPPMInexact(
        [x], lr, safeguard=False, solver=solver or solvers.Exact(prox)
    )
    values = [value()]
    for i in np.random.default_rng(1).integers(N, size=steps).tolist():
        optimizer.step(closure_of([x], partial(loss, i)))
        values.append(value())
        if values[-1] > DIVERGED:
            break
    return np.array(values), optimizer.last_step.gradient_evaluations / (len(values) - 1)


def step_sizes(steps: int = 200, powers: Sequence[int] = POWERS) -> Result:
    """Five steps γ, with inner solves to ‖∇Ψ‖² ≤ 1e-12."""
    solver = solvers.GradientDescent(max_evals=10_000, rtol=0, atol=1e-6)
    lrs = (0.1, 1, 10, 100, 1000)
    panels, final, cost = [], [], []
    for s in powers:
        curves, evaluations = zip(*(run(s, solver, lr=lr, steps=steps) for lr in lrs), strict=True)
        panels.append(Panel(f"s = {s}", ylabel="f − f*"))
        for lr, curve in zip(lrs, curves, strict=True):
            panels[-1].add(curve, f"γ = {lr}")
        final.append([curve[-1] for curve in curves])
        cost.append(evaluations)
    return Result(
        {
            "every γ converges": bool(np.max(final) < 1e-2),
            "a larger γ ends lower": falls(final),
            "a larger γ costs more in a step": falls(np.negative(cost)),
        },
        {"γ": lrs, "final f": final, "evaluations in a step": cost},
        panels,
    )


def starting_points(steps: int = 1000, powers: Sequence[int] = POWERS) -> Result:
    """Four distances from the optimum, with the exact prox."""
    distances = (0.1, 1, 10, 100)
    panels, final = [], []
    for s in powers:
        curves = [run(s, None, distance=distance, steps=steps)[0] for distance in distances]
        panels.append(Panel(f"s = {s}", ylabel="f − f*", xscale="log"))
        for distance, curve in zip(distances, curves, strict=True):
            panels[-1].add(curve, f"‖x₀‖ = {distance}")
        final.append([curve[-1] for curve in curves])
    spread = max(max(values[1:]) / min(values[1:]) - 1 for values in final)
    return Result(
        {"starts at 1, 10 and 100 end within 1%": spread < 0.01},
        {"‖x₀‖": distances, "final f": final, "spread": spread},
        panels,
    )


def inner_budgets(
    steps: int = 100,
    powers: Sequence[int] = POWERS,
    budgets: Sequence[int] = (1, 2, 3, 5, 10, 20, 50),
) -> Result:
    """A fixed number T of inner steps, from ‖x₀‖ = 10."""
    panels, diverged, ratios = [], [], []
    for s in powers:
        exact = run(s, None, distance=10, steps=steps)[0]
        curves = [run(s, Halving(T), distance=10, steps=steps)[0] for T in budgets]
        panels.append(Panel(f"s = {s}", ylabel="f − f*", xscale="log", ylim=(1e-7, DIVERGED)))
        for T, curve in zip(budgets, curves, strict=True):
            panels[-1].add(curve.clip(max=DIVERGED), f"T = {T}")
        panels[-1].add(exact, "exact", "k:")
        diverged.append([T for T, c in zip(budgets, curves, strict=True) if c[-1] > c[0]])
        ratios += [c[-1] / exact[-1] for T, c in zip(budgets, curves, strict=True) if T >= 20]

    decay = 2.0
    linear = run(2, Halving(20), distance=10, steps=3 * steps, decay=decay)[0]
    panels.append(Panel("s = 2, strongly convex, T = 20", ylabel="f − f*"))
    panels[-1].add(linear)
    rates = [decrease_per_step(part, above=0) for part in np.array_split(linear, 3)[1:]]
    Phi = theory.phi(r=10, g=10, L0=4 * SCALES.max() + 2 * decay, L1=3)
    return Result(
        {
            "too few inner steps diverge": all(budgets[0] in found for found in diverged),
            "T ≥ 20 matches the exact prox": bool(np.allclose(ratios, 1, atol=0.05)),
            "strong convexity gives a linear rate": min(rates) > 0.01
            and math.isclose(*rates, rel_tol=0.5),
        },
        {
            "T that diverge": diverged,
            "final f over the exact prox's, T ≥ 20": ratios,
            "decrease per step in the second and last third": rates,
            "guaranteed": theory.sppm_phi_bound(lr=1, mu=2 * decay / N, Phi=Phi).rate,
        },
        panels,
    )
