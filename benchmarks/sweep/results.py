"""The results file: one CSV row a run, appended as runs finish."""

import csv
import math
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from benchmarks.sweep.tasks import Task

SEEDS = (0, 1, 2)


class Run(NamedTuple):
    """What to train."""

    task: str
    method: str
    lr: float
    seed: int


class Outcome(NamedTuple):
    """The task's metric and loss on both held-out sets (NaN after divergence), and the cost."""

    validation: float
    validation_loss: float
    test: float
    test_loss: float
    steps: int
    evaluations: int
    cpu_seconds: float


class Results:
    """Finished runs, in memory and on disk."""

    def __init__(self, path: Path, tasks: dict[str, Task]) -> None:
        self.path, self.tasks = path, tasks
        self.outcomes: dict[Run, Outcome] = {}
        text = path.read_text() if path.exists() else ""
        *lines, unfinished = text.split("\n")
        for task, method, lr, seed, *scores, steps, evaluations, seconds in csv.reader(lines[1:]):
            validation, validation_loss, test, test_loss = map(float, scores)
            self.outcomes[Run(task, method, float(lr), int(seed))] = Outcome(
                validation, validation_loss, test, test_loss,
                int(steps), int(evaluations), float(seconds),
            )  # fmt: skip
        if unfinished or not lines:  # A new file, or one whose writer was killed in mid-row.
            self._rewrite()

    def add(self, run: Run, outcome: Outcome) -> None:
        """Record a run."""
        # Keep the digits that the file keeps, so that a resumed sweep ranks runs the same way.
        self.outcomes[run] = Outcome._make(type(v)(float(f"{v:.6g}")) for v in outcome)
        with self.path.open("a") as file:
            file.write(_row(*run, *self.outcomes[run]))

    def forget(self, selected: Callable[[Run], bool]) -> None:
        """Drop some runs, so that they are trained again."""
        self.outcomes = {run: out for run, out in self.outcomes.items() if not selected(run)}
        self._rewrite()

    def by_rate(self, task: str, method: str) -> dict[float, list[Outcome]]:
        """Return the outcomes at each rate, in order of rate and then of seed."""
        grouped: dict[float, list[Outcome]] = {}
        for run in sorted(run for run in self.outcomes if run[:2] == (task, method)):
            grouped.setdefault(run.lr, []).append(self.outcomes[run])
        return grouped

    def badness(self, task: str, outcomes: list[Outcome]) -> float:
        """Return the mean validation metric, signed so that lower is better."""
        mean = fmean(outcome.validation for outcome in outcomes)
        if not math.isfinite(mean):
            return math.inf
        return -mean if self.tasks[task].higher_is_better else mean

    def best_rate(self, task: str, method: str) -> float | None:
        """Return the best rate on validation data, among those that have every seed."""
        grouped = self.by_rate(task, method)
        complete = [lr for lr, outcomes in grouped.items() if len(outcomes) == len(SEEDS)]
        return min(complete, key=lambda lr: self.badness(task, grouped[lr]), default=None)

    def first_seed_ranking(self, task: str, method: str) -> list[float]:
        """Return the rates tried, best first, on the one seed that all of them have."""
        grouped = self.by_rate(task, method)
        return sorted(grouped, key=lambda lr: self.badness(task, grouped[lr][:1]))

    def shared_rate(self, method: str) -> float | None:
        """Return the one rate with the best mean rank over all tasks, once all have been tuned."""
        if any(self.best_rate(task, method) is None for task in self.tasks):
            return None
        rankings = [self.first_seed_ranking(task, method) for task in self.tasks]
        common = sorted(set(rankings[0]).intersection(*rankings))
        return min(common, key=lambda lr: sum(ranking.index(lr) for ranking in rankings))

    def _rewrite(self) -> None:
        rows = [_row(*run, *outcome) for run, outcome in sorted(self.outcomes.items())]
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.write_text(_row(*Run._fields, *Outcome._fields) + "".join(rows))


def _row(*values: object) -> str:
    return ",".join(map(str, values)) + "\n"
