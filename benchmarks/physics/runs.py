"""Trains each run once, and tunes the peers."""

import math
from dataclasses import dataclass

import torch

from benchmarks.physics.methods import METHODS, Training, method_for
from benchmarks.physics.problems import PROBLEMS
from benchmarks.records import Record, Records
from benchmarks.tuning import TUNING_SEED, Setting, walk

_VALIDATION, _TEST = 1, 2
"""The seeds of the points on which errors are measured."""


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
        method_for(problem, method).apply(run, **setting)
        for name, points in (("validation", _VALIDATION), ("test", _TEST)):
            error = task.error(run.net, points)
            record[name] = float(f"{error:.4g}") if math.isfinite(error) else math.inf
        record.update(evaluations=run.evaluations, jacobians=run.jacobians)
        self.add(record)
        return record

    def tune_all(self, problem: str) -> dict[str, Setting]:
        return {name: self.tune(problem, name) for name in METHODS}

    def tune(self, problem: str, name: str) -> Setting:
        def error(setting: Setting) -> float:
            return self.get(problem, name, setting, TUNING_SEED)["validation"]

        method = method_for(problem, name)
        inherited = self.tune(problem, method.builds_on) if method.builds_on else {}
        return walk(inherited | method.start, method.axes, error)
