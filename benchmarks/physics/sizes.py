"""How the time and the memory of a Gauss-Newton iteration grow, on Poisson's equation."""

import math
import multiprocessing
import resource
import sys
import time
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchprox
from benchmarks.physics.methods import FIXED, Training
from benchmarks.physics.problems import Poisson
from torchprox.solvers import GaussNewton

Row = dict[str, Any]
SIZES = (
    (3, 20, 2000, False, 8),
    (3, 20, 20_000, False, 8),
    (4, 40, 5000, False, 8),
    (4, 40, 50_000, False, 8),
    (4, 128, 5000, False, 8),
    (5, 256, 50_000, False, 2),
    (5, 256, 50_000, True, 24),
)
"""The arguments of `measure`."""
_CHUNK = 5000
"""The points in one backward pass. Autograd's graph of all would take more than the solver."""


def run() -> list[Row]:
    """Each size has a process of its own, so that the peak is its own."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return pool.starmap(measure, SIZES, chunksize=1)


def measure(depth: int, width: int, count: int, is_fresh: bool, iterations: int) -> Row:
    torch.set_num_threads(1)
    problem = Poisson()
    problem.depth, problem.width, problem.count = depth, width, count
    training = Training(problem, seed=0, seconds=1.0)
    batches = training.adaptive_points(count) if is_fresh else training.batches(FIXED, False)

    def closure(points: Tensor) -> Tensor:
        total = points.new_zeros(())
        for chunk in points.split(_CHUNK):
            loss = problem.loss(training.net, chunk) * len(chunk) / len(points)
            loss.backward()
            total += loss.detach()
        return total

    solver = GaussNewton(max_iters=1 if is_fresh else min(4, iterations))
    optimizer = torchprox.SPPM(training.params, math.inf, solver=solver)
    start, done = time.process_time(), 0
    while done < iterations:
        optimizer.step(partial(closure, next(batches)))
        done = optimizer.last_step.jacobian_evaluations or 0
    seconds = (time.process_time() - start) / done
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "Net": f"{depth}×{width}",
        "Weights": f"{sum(param.numel() for param in training.params):,}",
        "Points": f"{count:,}, {'through the sampler' if is_fresh else 'fixed'}",
        "Seconds an iteration": f"{seconds:.2f}",
        "Peak memory, GB": f"{peak * (1 if sys.platform == 'darwin' else 1024) / 1e9:.2f}",
        "Iterations": done,
        "Error": f"{problem.error(training.net, seed=2):.0e}",
    }
