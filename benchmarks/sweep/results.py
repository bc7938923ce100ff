"""The results file: one line of JSON a run, appended as runs finish."""

import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from benchmarks.sweep.tasks import Task


class Setting(NamedTuple):
    """What a search chooses."""

    variant: str
    lr: float


UNTUNED = Setting("", 1.0)


class Run(NamedTuple):
    """What to train."""

    task: str
    method: str
    variant: str
    lr: float
    seed: int
    share: float = 1.0
    """Of the task's budget. The schedule is fitted to it."""


class Outcome(NamedTuple):
    """Held-out figures, which are NaN after divergence, and the cost."""

    validation_loss: float
    test_loss: float
    test_metric: float
    steps: int
    evaluations: int
    cpu_seconds: float
    curve: Sequence[float] = ()
    """The validation loss at each of the task's checkpoints."""
    warned: bool = False
    """Whether the optimizer said that its trust radius could not be relied on."""
    gradient_seconds: float = 0.0
    """The part of ``cpu_seconds`` spent in forward and backward passes on single batches."""


def badness(outcomes: Sequence[Outcome]) -> float:
    mean = fmean(outcome.validation_loss for outcome in outcomes)
    return mean if math.isfinite(mean) else math.inf


class Results:
    """Finished runs, in memory and on disk."""

    def __init__(self, path: Path, tasks: dict[str, Task]) -> None:
        self.path, self.tasks = path, tasks
        *lines, unfinished = (path.read_text("utf-8") if path.exists() else "").split("\n")
        self.outcomes = dict(map(_parse, lines))
        if unfinished or not lines:  # A new file, or one whose writer was killed in mid-line.
            self._rewrite()

    def add(self, run: Run, outcome: Outcome) -> None:
        # Keep the digits that the file keeps, so that a resumed sweep ranks runs the same way.
        line = _line(run, outcome)
        self.outcomes[run] = _parse(line)[1]
        with self.path.open("a", encoding="utf-8") as file:
            file.write(line)

    def forget(self, selected: Callable[[Run], bool]) -> None:
        """Drop some runs, so that they are trained again."""
        self.outcomes = {run: out for run, out in self.outcomes.items() if not selected(run)}
        self._rewrite()

    def by_setting(self, task: str, method: str, share: float = 1) -> dict[Setting, list[Outcome]]:
        """Return the outcomes of each setting, in order of seed."""
        grouped: dict[Setting, list[Outcome]] = {}
        for run in sorted(r for r in self.outcomes if r[:2] == (task, method) and r.share == share):
            grouped.setdefault(Setting(run.variant, run.lr), []).append(self.outcomes[run])
        return grouped

    def ranking(self, task: str, method: str) -> list[Setting]:
        """Return the settings tried, best first, on the one seed that all of them have."""
        grouped = self.by_setting(task, method)
        return sorted(grouped, key=lambda setting: badness(grouped[setting][:1]))

    def best(self, task: str, method: str, share: float = 1) -> Setting | None:
        """Return the best setting on validation data, among those that have every seed."""
        grouped, seeds = self.by_setting(task, method, share), len(self.tasks[task].seeds)
        complete = [setting for setting, outcomes in grouped.items() if len(outcomes) == seeds]
        return min(complete, key=lambda setting: badness(grouped[setting]), default=None)

    def chosen(self, task: str, method: str, share: float = 1) -> list[Outcome]:
        """Return that setting's outcomes, if there is one."""
        best = self.best(task, method, share)
        return [] if best is None else self.by_setting(task, method, share)[best]

    def _rewrite(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        lines = (_line(*entry) for entry in sorted(self.outcomes.items()))
        self.path.write_text("".join(lines), "utf-8")


def _line(run: Run, outcome: Outcome) -> str:
    given = outcome._asdict().items()
    values = {name: _rounded(v) for name, v in given if v != Outcome._field_defaults.get(name)}
    return json.dumps(run._asdict() | values, ensure_ascii=False) + "\n"


def _rounded(value: Any) -> Any:
    if isinstance(value, Sequence):
        return list(map(_rounded, value))
    return float(f"{value:.6g}") if isinstance(value, float) else value


def _parse(line: str) -> tuple[Run, Outcome]:
    values = json.loads(line)
    return Run(*map(values.pop, Run._fields)), Outcome(**values)
