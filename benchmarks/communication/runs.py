"""Which runs to make. Each is looked up in the results file before it is made."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks.communication import convex, nets, regression
from benchmarks.communication.processes import Processes
from benchmarks.records import Record, Records
from benchmarks.sweep.tasks.base import Classification
from benchmarks.tuning import SEEDS, TUNING_SEED, Method, Setting, walk

Row = dict[tuple[str, str], list[Record]]
"""By problem and kind of shard, the runs of a method's chosen setting."""


@dataclass
class Stage(ABC):
    """Tunes methods on problems, and runs their best settings on every seed."""

    name: str
    methods: Mapping[str, Method]
    problems: list[str]
    kinds: tuple[str, ...]
    results: Records
    processes: Processes
    folder: Path

    def rows(self) -> dict[str, Row]:
        cells = [(problem, kind) for problem in self.problems for kind in self.kinds]
        return {
            method: {cell: self._final(*cell, method) for cell in cells} for method in self.methods
        }

    def tried(self, problem: str, shards: str, method: str) -> list[Record]:
        return self.results.records(**self._key(problem, shards, method), seed=TUNING_SEED)

    @abstractmethod
    def _run(
        self, problem: str, shards: str, method: Method, setting: Setting, seed: int
    ) -> Record:
        """Return the outcome of a run on the processes."""

    @abstractmethod
    def _error(self, record: Record) -> float:
        """What a search lowers."""

    def _final_error(self, record: Record) -> float:
        """What decides among finalists."""
        return self._error(record)

    def _seeds(self, method: str, setting: Setting) -> tuple[int, ...]:
        return SEEDS

    def _final(self, problem: str, shards: str, name: str) -> list[Record]:
        method, get = self.methods[name], partial(self._get, problem, shards, name)
        settings = [method.start]
        if method.axes:
            walk(method.start, method.axes, lambda setting: self._error(get(setting, TUNING_SEED)))
            best = sorted(self.tried(problem, shards, name), key=self._error)[: method.finalists]
            settings = [record["setting"] for record in best]
        finals = ([get(s, seed) for seed in self._seeds(name, s)] for s in settings)
        return min(finals, key=lambda records: sum(map(self._final_error, records)))

    def _get(self, problem: str, shards: str, method: str, setting: Setting, seed: int) -> Record:
        record = self._key(problem, shards, method) | {"setting": setting, "seed": seed}
        if known := self.results.records(**record):
            return known[0]
        record |= self._run(problem, shards, self.methods[method], setting, seed)
        self.results.add(record)
        return record

    def _key(self, problem: str, shards: str, method: str) -> Record:
        ranks = self.processes.size
        return dict(stage=self.name, ranks=ranks, problem=problem, shards=shards, method=method)


@dataclass
class Convex(Stage):
    mu: float = 1e-3
    tolerance: float = 1e-6

    def _run(
        self, problem: str, shards: str, method: Method, setting: Setting, seed: int
    ) -> Record:
        data = regression.load(problem, self.folder, self.processes.size, shards, self.mu)
        race = partial(convex.Race, data, data.optimum, self.tolerance, seed)
        ranks = self.processes.run(convex.solve, race, method, setting)
        converged = ranks[0]["distance"] <= self.tolerance
        return ranks[0] | {"gradients": [r["gradients"] for r in ranks], "converged": converged}

    def _error(self, record: Record) -> float:
        missed = convex.MAX_COLLECTIVES + 2 + record["distance"]
        return record["collectives"] if record["converged"] else missed

    def _seeds(self, method: str, setting: Setting) -> tuple[int, ...]:
        flips_coins = (
            method.startswith(("scaffnew", "gradskip")) and setting.get("timing") != "periodic"
        )
        return SEEDS if flips_coins else (TUNING_SEED,)


@dataclass
class Nets(Stage):
    batches: int = nets.BATCHES

    def is_accuracy(self, problem: str) -> bool:
        return isinstance(nets.tasks(self.folder)[problem], Classification)

    def _run(
        self, problem: str, shards: str, method: Method, setting: Setting, seed: int
    ) -> Record:
        task = nets.tasks(self.folder, self.batches)[problem]
        return self.processes.run(nets.train, task, shards, method, setting, seed)[0]

    def _error(self, record: Record) -> float:
        return record["validation_loss"]

    def _final_error(self, record: Record) -> float:
        return record["validation"] * (-1 if self.is_accuracy(record["problem"]) else 1)
