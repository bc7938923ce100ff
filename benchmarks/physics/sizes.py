"""How the time and the memory of a Gauss-Newton iteration grow, on Poisson's equation."""

import multiprocessing
import resource
import sys
import time
from functools import partial
from typing import Any

import torch

import torchprox
from benchmarks.physics.methods import FIXED, Training
from benchmarks.physics.problems import Poisson
from torchprox.solvers import GaussNewton

Row = dict[str, Any]
SIZES = ((20, 2048), (20, 6144), (20, 20_480), (158, 2048))
"""The net's width, and the points."""
ITERATIONS = 20


def run() -> list[Row]:
    """Each size has a process of its own, so that the peak is its own."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return pool.starmap(measure, SIZES, chunksize=1)


def measure(width: int, count: int, iterations: int = ITERATIONS) -> Row:
    torch.set_num_threads(1)
    problem = Poisson()
    problem.count = count
    training = Training(problem, seed=0, seconds=1.0, width=width)
    solver = GaussNewton(max_evals=100 * iterations, max_iters=iterations)
    optimizer = torchprox.SPPM(training.params, 1e12, solver=solver)
    start = time.process_time()
    optimizer.step(partial(training.evaluate, training.points(FIXED)))
    seconds = (time.process_time() - start) / iterations
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "Weights": f"{sum(param.numel() for param in training.params):,}",
        "Points": f"{count:,}",
        "Seconds an iteration": f"{seconds:.2f}",
        "… for each 1,000 points": f"{1000 * seconds / count:.2f}",
        "Peak memory, GB": f"{peak * (1 if sys.platform == 'darwin' else 1024) / 1e9:.2f}",
        "Error": f"{problem.error(training.net, seed=2):.0e}",
    }
