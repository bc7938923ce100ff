"""Decide from the results so far which runs come next. Only validation data is consulted."""

from benchmarks.sweep.methods import LADDER, Method
from benchmarks.sweep.results import SEEDS, Results, Run


def next_runs(results: Results, task: str, name: str, method: Method) -> list[Run]:
    """Return the missing runs of the first unfinished stage, or none when the search is over."""

    def missing(rates: list[float], seeds: tuple[int, ...]) -> list[Run]:
        runs = (Run(task, name, lr, seed) for lr in dict.fromkeys(rates) for seed in seeds)
        return [run for run in runs if run not in results.outcomes]

    def neighbours(lr: float | None) -> list[float]:
        if lr is None or not method.finalists:
            return []
        rung = LADDER.index(lr)
        return list(LADDER[max(rung - 1, 0) : rung + 2])

    ranking = results.first_seed_ranking(task, name)
    shared = results.shared_rate(name) if name == "adamw" else None
    return (
        missing([*method.rates, *method.replicated], SEEDS[:1])
        or missing(neighbours(ranking[0]), SEEDS[:1])
        or missing([*ranking[: method.finalists], *method.replicated], SEEDS)
        or missing(neighbours(results.best_rate(task, name)), SEEDS[:1])
        or missing([shared] if shared else [], SEEDS)
    )
