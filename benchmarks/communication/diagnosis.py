"""Measure, in simulation, what happens to a worker's gradient within a round."""

from statistics import fmean

from torch import Tensor

from benchmarks.communication.methods import Local
from benchmarks.communication.results import Record
from benchmarks.communication.simulation import StackedNet, simulate
from benchmarks.communication.task import Task

SAMPLE = 2048
PROBE = 0.03  # A finite difference that is long enough to cross some of the ReLUs' kinks.


def diagnose(task: Task, setting: Local, seed: int, mixed: bool) -> Record:
    """Return the validation score, and means over the workers and the run's middle third.

    - `stiffness`: τλ, where λ is a worker's curvature along its gradient at a round's start.
    - `change`: how far that gradient has moved by the round's end, relative to its norm.
    - `dissimilarity`: its distance from the workers' mean gradient.
    """
    net, shards = StackedNet(task, seed), task.shards(mixed)
    sample = shards[:, :: max(1, shards.shape[1] // SAMPLE)]
    figures: dict[str, list[float]] = {"stiffness": [], "change": [], "dissimilarity": []}

    def observe(step: int, start: Tensor, end: Tensor, tau: float) -> None:
        if not task.steps / 3 <= step <= 2 * task.steps / 3:
            return
        g = net.gradients(start, sample)
        direction = g / g.norm(dim=1, keepdim=True)
        bend = (net.gradients(start + PROBE * direction, sample) - g) / PROBE
        figures["stiffness"] += (tau * (bend * direction).sum(1)).tolist()
        figures["change"] += ((net.gradients(end, sample) - g).norm(dim=1) / g.norm(dim=1)).tolist()
        figures["dissimilarity"] += (g - g.mean(0)).norm(dim=1).tolist()

    score = task.score(simulate(task, setting, seed, mixed, observe), "validation")
    return score | {name: round(fmean(values), 3) for name, values in figures.items() if values}
