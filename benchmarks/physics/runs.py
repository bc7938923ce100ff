"""Trains each run once, and tunes the peers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import geometric_mean

import torch

from benchmarks.physics.large_problems import FRONTS, LARGE
from benchmarks.physics.methods import RATES, Training, methods_for
from benchmarks.physics.problems import SMALL
from benchmarks.records import Record, Records
from benchmarks.tuning import TUNING_SEED, Setting, walk

PROBLEMS = SMALL | LARGE | FRONTS
_VALIDATION, _TEST = 1, 2
"""The seeds of the points on which errors are measured."""
_FAILED = 0.8
"""A run with a larger error is hardly better than a net that returns zero, whose error is 1."""


@dataclass(frozen=True)
class Runs(Records):
    time_factor: float = 1.0

    def get(self, problem: str, method: str, setting: Setting, seed: int) -> Record:
        """Return a run's record, after training if the file lacks it."""
        record: Record = dict(problem=problem, method=method, setting=setting, seed=seed)
        if known := self.records(**record):
            return known[0]
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)
        task = PROBLEMS[problem]
        run = Training(task, seed, self.time_factor * task.seconds)
        methods_for(problem)[method].apply(run, **setting)
        for name, points in (("validation", _VALIDATION), ("test", _TEST)):
            error = task.error(run.net.double(), points)
            record[name] = float(f"{error:.4g}") if math.isfinite(error) else math.inf
        record.update(evaluations=run.evaluations, jacobians=run.jacobians)
        self.add(record)
        return record

    def tune_all(self, problem: str) -> dict[str, Setting]:
        return {name: self.tune(problem, name) for name in methods_for(problem)}

    def tune(self, problem: str, name: str) -> Setting:
        def error(setting: Setting) -> float:
            return self.get(problem, name, setting, TUNING_SEED)["validation"]

        method = methods_for(problem)[name]
        inherited = self.tune(problem, method.builds_on) if method.builds_on else {}
        start, axes = inherited | method.start, method.axes
        if problem.endswith("-128") and axes:
            # The wider net starts from the narrower one's setting, and searches its first option.
            start = self.tune(problem.replace("-128", "-64"), name) | inherited
            axes = dict([next(iter(axes.items()))])
        best = walk(start, axes, error)
        if "lr" in axes and error(best) > _FAILED:
            # Among failures a walk has no slope to follow, so every rate is tried.
            best = walk(min((best | {"lr": lr} for lr in axes["lr"]), key=error), axes, error)
        return best

    def finals(
        self, problem: str, name: str, setting: Setting, seeds: Sequence[int]
    ) -> list[Record]:
        """Return the runs of a tuned setting, or of its next lower rate if those are better.

        The rate that is best on one seed may diverge on others. Only then is the lower one tried.
        """

        def on_seeds(setting: Setting) -> list[Record]:
            return [self.get(problem, name, setting, seed) for seed in seeds]

        runs = on_seeds(setting)
        if setting.get("lr") not in RATES[1:] or max(_errors(runs)) <= _FAILED:
            return runs
        if self.get(problem, name, setting, TUNING_SEED)["validation"] > _FAILED:
            return runs
        lower = on_seeds(setting | {"lr": RATES[RATES.index(setting["lr"]) - 1]})
        return min(runs, lower, key=lambda each: geometric_mean(_errors(each)))


def _errors(records: Sequence[Record]) -> list[float]:
    return [record["validation"] for record in records]
