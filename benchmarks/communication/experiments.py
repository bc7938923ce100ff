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
CONVEX_METHODS = ("Gradient descent", "Nesterov", "Scaffnew")
SIMULATED_STAGES = ("tuning", "diagnosis")
SIMULATED_WORKERS = 4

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
        """Rounds to the optimum, with the parameters of each method's theory."""
        return {name: self._regression("convex", name) for name in CONVEX_METHODS}

    def boosted(self) -> Runs:
        """The same with longer steps, since the bound on the smoothness is loose."""
        return {name: self._regression("boosted", name) for name in CONVEX_METHODS}

    def gradskip(self) -> Runs:
        """Rounds and gradients when only the first worker's problem is hard."""
        return {name: self._regression("gradskip", name) for name in ("Scaffnew", "GradSkip")}

    def tuning(self) -> dict[str, Setting]:
        """Each method's best setting: the whole grid on one seed, then its best few on more."""
        best = {}
        for name, grid in METHODS.items():
            first_seed = partial(self._validation_error, TUNING_SEEDS[:1])
            finalists = sorted(grid[: self.grid_limit], key=first_seed)[:FINALISTS]
            best[name] = min(finalists, key=partial(self._validation_error, TUNING_SEEDS))
        return best

    def net(self) -> Runs:
        """Each method at its best setting, on real processes."""
        settings = self.tuning() | {
            "Recommended": RECOMMENDED,
            "… with control variates off": CONTROLS_OFF,
            "… with `upfront=False`": SPREAD,
        }
        return {
            name: [self._train("net", setting, seed) for seed in self.seeds]
            for name, setting in settings.items()
        }

    def timing(self) -> Runs:
        """A few of the same runs again: unlike the others, these need an idle machine."""
        best = self.tuning()
        settings = {name: best[name] for name in ("DDP", "Post-local SGD")}
        return {
            name: [self._train("timing", setting, seed) for seed in self.seeds]
            for name, setting in (settings | {"Recommended": RECOMMENDED}).items()
        }

    def diagnosis(self) -> Runs:
        """Where control variates help, where they stop helping, and what differs."""
        scaffnew, seed = Local(0.1, periodic=True), TUNING_SEEDS[0]
        tuned = self.tuning()["Upfront control variates, tuned"]
        assert isinstance(tuned, Local)
        rows: Runs = {}
        for lr in 0.01, 0.1:
            rows[f"DDP, lr {lr}"] = [self._simulate(DDP(lr), seed)]
            rows[f"Local SGD, lr {lr}"] = self._diagnose(replace(scaffnew, lr=lr, strength=0.0))
            rows[f"Periodic Scaffnew, lr {lr}"] = self._diagnose(replace(scaffnew, lr=lr))
        return rows | {
            "Outer Nesterov": self._diagnose(CONTROLS_OFF),
            "… and the paper's h": self._diagnose(replace(CONTROLS_OFF, strength=1.0)),
            "… and a decaying h": self._diagnose(SPREAD),
            "… and a decaying h, upfront": self._diagnose(RECOMMENDED),
            "Shuffled shards: outer Nesterov": self._diagnose(CONTROLS_OFF, mixed=True),
            "Shuffled shards: recommended": self._diagnose(RECOMMENDED, mixed=True),
            "Shuffled shards: tuned for sorted ones": self._diagnose(tuned, mixed=True),
        }

    def workers_in(self, stage: str) -> int:
        """The simulation has the same size whatever the number of processes."""
        return SIMULATED_WORKERS if stage in SIMULATED_STAGES else self.task.workers

    def _regression(self, stage: str, method: str) -> list[Record]:
        boost, uneven = 1 if stage == "convex" else BOOST, stage == "gradskip"

        def compute(seed: int) -> Record:
            problem = convex.Regression.on_digits(self.task.workers, self.weight_decay, uneven)
            arguments = problem, problem.optimum, method, boost, seed, self.tolerance
            ranks = self.processes.run(convex.solve, *arguments)
            converged = ranks[0]["distance"] <= self.tolerance
            return ranks[0] | {"gradients": [r["gradients"] for r in ranks], "converged": converged}

        run = self._key(stage, method=method, boost=boost)
        seeds = self.seeds if method in ("Scaffnew", "GradSkip") else self.seeds[:1]
        return [self.results.get(run | {"seed": seed}, partial(compute, seed)) for seed in seeds]

    def _validation_error(self, seeds: tuple[int, ...], setting: Setting) -> float:
        return 100 - fmean(self._simulate(setting, seed)["accuracy"] for seed in seeds)

    def _simulate(self, setting: Setting, seed: int) -> Record:
        return self.results.get(
            self._key("tuning", **_describe(setting), seed=seed),
            lambda: self.task.score(simulate(self._simulated, setting, seed), "validation"),
        )

    def _train(self, stage: str, setting: Setting, seed: int) -> Record:
        def compute() -> Record:
            weights, cost = self.processes.run(real.train, self.task, setting, seed)[0]
            return self.task.score(weights, "test") | cost

        return self.results.get(self._key(stage, **_describe(setting), seed=seed), compute)

    def _diagnose(self, setting: Local, mixed: bool = False) -> list[Record]:
        seed = TUNING_SEEDS[0]
        run = self._key("diagnosis", **_describe(setting), mixed=mixed, seed=seed)
        return [self.results.get(run, partial(diagnose, self._simulated, setting, seed, mixed))]

    @property
    def _simulated(self) -> Task:
        return replace(self.task, workers=SIMULATED_WORKERS)

    def _key(self, stage: str, **details: object) -> Record:
        return {"stage": stage, "workers": self.workers_in(stage), **details}


def _describe(setting: Setting) -> Record:
    return {"method": type(setting).__name__, **setting.options()}
