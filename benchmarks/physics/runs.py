"""Runs that are made once and kept, one line of JSON each, and the search among settings."""

import json
import math
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import torch

from benchmarks.physics.methods import METHODS, Setting, Training, method_for
from benchmarks.physics.problems import PROBLEMS

Record = dict[str, Any]
TUNING_SEED = 100
SEEDS = (0, 1, 2)
_VALIDATION, _TEST = 1, 2
"""The seeds of the points on which errors are measured."""


@dataclass(frozen=True)
class Runs:
    """A results file, to which several processes may append."""

    path: Path
    time_factor: float = 1.0

    def records(self, **wanted: Any) -> list[Record]:
        lines = self.path.read_text("utf-8").splitlines() if self.path.exists() else []
        return [record for record in map(json.loads, lines) if _matches(record, wanted)]

    def forget(self, **wanted: Any) -> None:
        kept = (record for record in self.records() if not _matches(record, wanted))
        self.path.write_text("".join(json.dumps(record) + "\n" for record in kept), "utf-8")

    def get(self, problem: str, method: str, setting: Setting, seed: int) -> Record:
        """Return a run's record, after training if the file lacks it."""
        record: Record = dict(problem=problem, method=method, setting=setting, seed=seed)
        if known := self.records(**record):
            return known[0]
        torch.set_num_threads(1)
        torch.set_flush_denormal(True)
        task = PROBLEMS[problem]
        run = Training(task, seed, self.time_factor * task.seconds)
        method_for(problem, method).train(run, **setting)
        for name, points in (("validation", _VALIDATION), ("test", _TEST)):
            error = task.error(run.net, points)
            record[name] = float(f"{error:.4g}") if math.isfinite(error) else math.inf
        record.update(evaluations=run.evaluations, jacobians=run.jacobians)
        with self.path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(record) + "\n")
        print(*record.values(), flush=True)
        return record

    def tune_all(self, problem: str) -> dict[str, Setting]:
        return {name: self.tune(problem, name) for name in METHODS}

    def tune(self, problem: str, name: str) -> Setting:
        """Walk along each option in turn, until no neighbour has a lower validation error."""

        def error(setting: Setting) -> float:
            return self.get(problem, name, setting, TUNING_SEED)["validation"]

        method = method_for(problem, name)
        best = (self.tune(problem, method.builds_on) if method.builds_on else {}) | method.start
        before = None
        while best != before:
            before = best
            for (option, values), direction in product(method.axes.items(), (1, -1)):
                while 0 <= (place := values.index(best[option]) + direction) < len(values):
                    candidate = best | {option: values[place]}
                    if error(best) <= error(candidate):
                        break
                    best = candidate
        return best


def _matches(record: Record, wanted: Record) -> bool:
    return all(record[name] == value for name, value in wanted.items())
