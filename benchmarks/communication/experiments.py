"""Which runs to make. Each is looked up in the results file before it is made."""

from dataclasses import dataclass, replace
from functools import partial
from statistics import fmean

from benchmarks.communication import convex, real
from benchmarks.communication.diagnosis import diagnose
from benchmarks.communication.methods import (
    CONTROLS_OFF,
    DDP,
    METHODS,
    RECOMMENDED,
    SPREAD,
    Local,
    Setting,
)
from benchmarks.communication.processes import Processes
from benchmarks.communication.results import Record, Results
from benchmarks.communication.simulation import simulate
from benchmarks.communication.task import Task

TUNING_SEEDS = (100, 101)
FINALISTS = 3
BOOST = 4

Runs = dict[str, list[Record]]
"""The rows of a table: for each, one outcome a seed."""


@dataclass(frozen=True)
class Experiments:
    """All the experiments on one number of workers."""

    task: Task
    processes: Processes
    results: Results
    seeds: tuple[int, ...] = (0, 1, 2)
    weight_decay: float = 1e-3
    tolerance: float = 1e-6
    grid_limit: int | None = None

    def convex(self) -> Runs:
        """Rounds to the optimum, at the steps of the theory and at longer ones."""
        methods = ("Gradient descent", "Nesterov", "Scaffnew")
        return {
            f"{method}, L/{boost}" if boost > 1 else method: self._regression(method, boost, False)
            for boost in (1, BOOST)
            for method in methods
        }

    def gradskip(self) -> Runs:
        """Rounds and gradients when only the first worker's problem is hard."""
        return {name: self._regression(name, BOOST, True) for name in ("Scaffnew", "GradSkip")}

    def tuning(self) -> dict[str, Setting]:
        """Each method's best setting: the whole grid on one seed, then its best few on more."""
        best = {}
        for name, grid in METHODS.items():
            finalists = grid[: self.grid_limit]
            if len(finalists) > 1:
                finalists.sort(key=partial(self._validation_error, TUNING_SEEDS[:1]))
                finalists = finalists[:FINALISTS]
                finalists.sort(key=partial(self._validation_error, TUNING_SEEDS))
            best[name] = finalists[0]
        return best

    def net(self) -> Runs:
        """Each method at its best setting, on real processes."""
        return {
            name: [self._train(setting, seed) for seed in self.seeds]
            for name, setting in self.tuning().items()
        }

    def diagnosis(self) -> Runs:
        """Where control variates help, where they stop helping, and what differs."""
        scaffnew, seed = Local(0.1, periodic=True), TUNING_SEEDS[0]
        rows: Runs = {}
        for lr in 0.003, 0.1:
            rows[f"DDP, lr {lr}"] = [self._simulate(DDP(lr), seed)]
            rows[f"Local SGD, lr {lr}"] = self._diagnose(replace(scaffnew, lr=lr, strength=0.0))
            rows[f"Periodic Scaffnew, lr {lr}"] = self._diagnose(replace(scaffnew, lr=lr))
        return rows | {
            "Outer Nesterov": self._diagnose(CONTROLS_OFF),
            "… and the paper's h": self._diagnose(replace(scaffnew, outer_momentum=0.9)),
            "… and a decaying h": self._diagnose(SPREAD),
            "… and a decaying h, upfront": self._diagnose(RECOMMENDED),
            "Outer Nesterov, shuffled shards": self._diagnose(CONTROLS_OFF, mixed=True),
        }

    def _regression(self, method: str, boost: int, uneven: bool) -> list[Record]:
        def compute(seed: int) -> Record:
            problem = convex.Regression.on_digits(self.task.workers, self.weight_decay, uneven)
            arguments = problem, problem.optimum, method, boost, seed, self.tolerance
            ranks = self.processes.run(convex.solve, *arguments)
            converged = ranks[0]["distance"] <= self.tolerance
            return ranks[0] | {"gradients": [r["gradients"] for r in ranks], "converged": converged}

        run = self._key("gradskip" if uneven else "convex", method=method, boost=boost)
        seeds = self.seeds if method in ("Scaffnew", "GradSkip") else self.seeds[:1]
        return [self.results.get(run | {"seed": seed}, partial(compute, seed)) for seed in seeds]

    def _validation_error(self, seeds: tuple[int, ...], setting: Setting) -> float:
        return 100 - fmean(self._simulate(setting, seed)["accuracy"] for seed in seeds)

    def _simulate(self, setting: Setting, seed: int) -> Record:
        return self.results.get(
            self._key("tuning", **_describe(setting), seed=seed),
            lambda: self.task.score(simulate(self.task, setting, seed), "validation"),
        )

    def _train(self, setting: Setting, seed: int) -> Record:
        def compute() -> Record:
            weights, cost = self.processes.run(real.train, self.task, setting, seed)[0]
            return self.task.score(weights, "test") | cost

        return self.results.get(self._key("net", **_describe(setting), seed=seed), compute)

    def _diagnose(self, setting: Local, mixed: bool = False) -> list[Record]:
        seed = TUNING_SEEDS[0]
        run = self._key("diagnosis", **_describe(setting), mixed=mixed, seed=seed)
        return [self.results.get(run, partial(diagnose, self.task, setting, seed, mixed))]

    def _key(self, stage: str, **details: object) -> Record:
        return {"stage": stage, "workers": self.task.workers, **details}


def _describe(setting: Setting) -> Record:
    return {"method": type(setting).__name__, **setting.options()}
