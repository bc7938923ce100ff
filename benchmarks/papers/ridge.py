"""Experiments 1-4, on ridge regression (Richtárik, Sadiev, Demidovich)."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import torch

import torchprox
from benchmarks.papers.quadratics import Quadratics, run
from benchmarks.papers.results import Panel, Result, falls
from torchprox import theory

DECAYS = 0.5 ** np.arange(1, 11)
DATA_SETS = 20


def ridge(decays: np.ndarray, d: int, seed: int = 0) -> Quadratics:
    """f_i = (a_i·x − b_i)²/2 + λ_i‖x‖²/2, with standard normal a_i and b_i."""
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(len(decays), d)), rng.normal(size=(len(decays), 1))
    hessians = a[:, :, None] * a[:, None] + decays[:, None, None] * np.eye(d)
    return Quadratics.centered(torch.tensor(hessians), torch.tensor(-b * a))


def point(d: int, norm: float = 1.0) -> torch.Tensor:
    return torch.full([d], norm / d**0.5, dtype=torch.float64)


def nice(problem: Quadratics, size: int) -> Quadratics:
    return problem.sampled(list(combinations(range(len(problem.chances)), size)))


def four_samplings(seed: int) -> dict[str, Quadratics]:
    problem, singles = ridge(DECAYS, 3, seed), [[i] for i in range(len(DECAYS))]
    return {
        "importance": problem.sampled(singles, DECAYS),
        "uniform": problem,
        "variance": problem.sampled(singles, problem.gradients.norm(dim=1)),
        "9-nice": nice(problem, 9),
    }


def nice_samplings(seed: int) -> dict[str, Quadratics]:
    return {f"τ = {size}": nice(ridge(DECAYS, 3, seed), size) for size in (1, 2, 5, 9, 10)}


def samplings(
    steps: Sequence[int] = (15_000, 4000, 300, 300), runs: int = 50, data_sets: int = DATA_SETS
) -> Result:
    """The floors of uniform, importance, variance and 9-nice sampling."""
    lrs = (1e-4, 1e-2, 1.0, 100.0)
    floors = _exact_floors(four_samplings, lrs, data_sets)
    lowest = (floors.argmin(axis=2) == 3).sum(axis=0)
    ordered = (np.diff(floors[..., :3]) < 0).all(axis=2).sum(axis=0)
    # The smallest step starts at x*: it would take 10⁵ steps to come down to its floor.
    panels, measured = _simulate(four_samplings(0), lrs, steps, (0, 1, 10, 10), runs)
    panels[0].title += ", starting at x*"
    return Result(
        {
            "9-nice has the lowest floor": all(lowest == data_sets),
            "for γ ≤ 0.01, variance < uniform < importance": all(ordered[:2] == data_sets),
        },
        {
            "γ": lrs,
            "data sets where 9-nice is lowest": lowest.tolist(),
            "data sets with variance < uniform < importance": ordered.tolist(),
            "measured over exact floor": (measured / floors[0]).tolist(),
        },
        panels,
    )


def batch_sizes(
    steps: Sequence[int] = (4000, 500, 200), runs: int = 50, data_sets: int = DATA_SETS
) -> Result:
    """The floor of τ-nice sampling against τ."""
    lrs = (0.01, 0.1, 1.0)
    floors = _exact_floors(nice_samplings, lrs, data_sets)
    panels, measured = _simulate(nice_samplings(0), lrs, steps, (1, 3, 3), runs)
    for panel in panels:
        panel.ylim = (1e-6, 10)
    return Result(
        {
            "the floor falls with τ": falls(floors) and falls(measured),
            "the floor is 0 at τ = n": bool(floors[..., -1].max() < 1e-25),
        },
        {"γ": lrs, "measured over exact floor": (measured / floors[0])[:, :-1].tolist()},
        panels,
    )


def variance_reduction(steps: int = 800, runs: int = 20, data_sets: int = 5) -> Result:
    """Plain SPPM, SPPM-GC and SPPM* at three steps."""
    problems = [ridge(np.ones(1000), 10, seed) for seed in range(data_sets)]
    methods = {"SPPM": torchprox.SPPM, "SPPM-GC": torchprox.SPPMGC, "SPPM*": torchprox.SPPMStar}
    panels, final = [], {name: list[float]() for name in methods}
    for lr in (0.01, 1.0, 100.0):
        panels.append(Panel(f"γ = {lr:g}", ylim=(1e-16, 1e8)))
        for name, method in methods.items():
            errors = run(method, problems[:1], point(10), lr=lr, steps=steps, runs=runs)
            panels[-1].add(errors.mean(axis=(1, 2)), name)
            final[name].append(errors[-1].mean())
    factors = [problem.gc_factor(100) for problem in problems]
    return Result(
        {
            "SPPM levels off": min(final["SPPM"]) > 1e-3,
            "SPPM* always converges": max(final["SPPM*"]) < 1e-10,
            "SPPM-GC converges at γ = 0.01 and 1": max(final["SPPM-GC"][:2]) < 1e-10,
            "SPPM-GC diverges in mean square at γ = 100": min(factors) > 1,
        },
        {
            "final error": final,
            "exact factor of SPPM-GC at γ = 100": factors,
            "the same with λ = 2": ridge(np.full(1000, 2.0), 10).gc_factor(100),
        },
        panels,
    )


def anchor_probabilities(n: int = 1000, runs: int = 3, target: float = 1e-10) -> Result:
    """SPPM-GC, L-SVRP and Point SAGA, each at its theoretical step."""
    problem = ridge(np.ones(n), 10)
    delta, nu = problem.similarity, problem.max_smoothness
    settings: dict[str, tuple[Any, dict[str, Any]]] = {
        "SPPM-GC": (torchprox.SPPMGC, {"lr": theory.sppm_gc_lr(mu=1, delta=delta)})
    }
    for p in (1, 0.1, 0.05, 0.01, 0.005, 0.001):
        lr = theory.lsvrp_star_lr(mu=1, delta=delta, p=p)
        settings[f"p = {p}"] = (torchprox.LSVRP, {"lr": lr, "p": p})
    settings["Point SAGA"] = (torchprox.PointSAGA, {"lr": theory.point_saga_lr(mu=1, nu=nu, n=n)})

    panel = Panel("The median run", xscale="log")
    curves, steps = {}, {}
    for name, (method, options) in settings.items():
        repeats = 1 if name in ("p = 0.001", "Point SAGA") else runs  # These two are slow.
        errors = [
            run(method, [problem], point(10), steps=50_000, seed=seed, until=target, **options)
            for seed in range(repeats)
        ]
        curves[name] = sorted(errors, key=len)[repeats // 2].ravel()
        steps[name] = len(curves[name]) - 1
        panel.add(curves[name], name, "ko" if name == "SPPM-GC" else "-")
    gc, lsvrp, (*_, slowest, saga) = curves["SPPM-GC"], curves["p = 1"], steps.values()
    return Result(
        {
            "all converge": all(curve[-1] < target for curve in curves.values()),
            "p = 1 is SPPM-GC": gc.shape == lsvrp.shape and np.allclose(gc, lsvrp, atol=0),
            "steps grow as p falls": falls(list(steps.values())[-2:0:-1]),
            "Point SAGA is of the order of p = 0.001": 1 / 3 < saga / slowest < 3,
        },
        {"median steps to the target": steps},
        [panel],
    )


def _exact_floors(
    family: Callable[[int], dict[str, Quadratics]], lrs: Sequence[float], data_sets: int
) -> np.ndarray:
    """Indexed by (data set, step, sampling)."""
    problems = [family(seed).values() for seed in range(data_sets)]
    return np.array([[[p.sppm_floor(lr) for p in group] for lr in lrs] for group in problems])


def _simulate(
    problems: dict[str, Quadratics],
    lrs: Sequence[float],
    steps: Sequence[int],
    distances: Sequence[float],
    runs: int,
) -> tuple[list[Panel], np.ndarray]:
    """A panel for each step, and the mean errors over the last quarter of the runs."""
    panels, floors = [], []
    for lr, count, distance in zip(lrs, steps, distances, strict=True):
        start = point(3, distance)
        errors = run(torchprox.SPPM, [*problems.values()], start, lr=lr, steps=count, runs=runs)
        floors.append(errors[-count // 4 :].mean(axis=(0, 2)))
        panels.append(Panel(f"γ = {lr:g}"))
        for number, (name, problem) in enumerate(problems.items()):
            panels[-1].add(errors[:, number].mean(axis=1), name, f"C{number}-")
            panels[-1].add([problem.sppm_floor(lr)] * 2, style=f"C{number}:", x=[0, count])
    return panels, np.array(floors)
