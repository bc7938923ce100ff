"""Trains each run once, and tunes the peers."""

import math
from dataclasses import dataclass, replace
from itertools import islice
from operator import itemgetter

import torch

from benchmarks.records import Record, Records
from benchmarks.sparsity.methods import METHODS, Job
from benchmarks.sparsity.tasks import LEVELS, TASKS, split
from benchmarks.tuning import SEEDS, TUNING_SEED, Setting, walk
from recipes.schedule import rate_factor

_LOSS = itemgetter("validation_loss")


@dataclass(frozen=True)
class Runs(Records):
    length: float = 1.0
    """A factor on each task's steps."""

    def get(self, task: str, level: str, method: str, setting: Setting, seed: int) -> Record:
        """Return a run's record, after training if the file lacks it."""
        record: Record = dict(task=task, level=level, method=method, setting=setting, seed=seed)
        if known := self.records(**record):
            return known[0]
        record |= train(self.length, **record)
        self.add(record)
        return record

    def tune(self, task: str, method: str) -> None:
        """Search at each level, from where the search before it ended."""
        best = METHODS[method].start
        for level in METHODS[method].levels:

            def error(setting: Setting, level: str = level) -> float:
                return _LOSS(self.get(task, level, method, setting, TUNING_SEED))

            best = walk(best, METHODS[method].axes_at(LEVELS[level]), error)

    def final(self, task: str, level: str, method: str) -> list[Record]:
        """The runs of the finalist with the best validation loss over all seeds."""
        tried = self.records(task=task, level=level, method=method, seed=TUNING_SEED)
        best = sorted(tried, key=_LOSS)[: METHODS[method].finalists]
        settings = [record["setting"] for record in best] or [{}]
        finals = ([self.get(task, level, method, s, seed) for seed in SEEDS] for s in settings)
        return min(finals, key=lambda records: sum(map(_LOSS, records)))


def train(length: float, task: str, level: str, method: str, setting: Setting, seed: int) -> Record:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    problem = replace(TASKS[task], evaluations=round(length * TASKS[task].evaluations))
    torch.manual_seed(seed)
    model = problem.model()
    job = Job(*split(model, LEVELS[level]), LEVELS[level], problem.evaluations)
    optimizer = METHODS[method].apply(job, **setting)
    peaks = [group["lr"] for group in optimizer.param_groups]
    for step, batch in enumerate(islice(problem.batches(seed), job.steps)):
        for group, peak in zip(optimizer.param_groups, peaks, strict=True):
            group["lr"] = peak * rate_factor(step, job.steps)
        model.zero_grad()
        problem.loss(model, batch).backward()
        optimizer.step()
    validation, _ = problem.measure(model.eval(), "validation")
    loss, figure = problem.measure(model, "test")
    weights = torch.cat([weight.detach().flatten() for weight in job.pruned])
    figures = dict(validation_loss=validation, test_loss=loss, test=figure)
    return {
        **{name: round(x, 5) if math.isfinite(x) else math.inf for name, x in figures.items()},
        "zeros": int((weights == 0).sum()),
        "weights": len(weights),
    }
