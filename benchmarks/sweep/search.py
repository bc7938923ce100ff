"""Decide from the results so far which runs come next. Only validation data is consulted."""

from collections.abc import Iterable

from benchmarks.sweep.methods import BY_BATCH_SIZE, INNER_EVALUATIONS, LADDER, SLOW, Method
from benchmarks.sweep.results import UNTUNED, Results, Run, Setting, badness
from benchmarks.sweep.tasks import LARGE, PRETRAINED

HALVINGS = (0.5, 0.25, 0.125)
"""The budgets at which ProxSOAP tries to reach AdamW's loss, until it fails."""
BETWEEN = 1.4
"""It then tries this multiple of the one that failed."""
EQUAL_STEPS = 1 / (1 + INNER_EVALUATIONS)
"""The budget at which one evaluation a step makes as many steps as an inner loop does."""


def next_runs(results: Results, task: str, name: str, method: Method) -> list[Run]:
    """Return the missing runs of the first unfinished stage, or none when the search is over."""
    spec = results.tasks[task]

    def missing(settings: Iterable[Setting], seeds: int, share: float = 1.0) -> list[Run]:
        runs = (Run(task, name, *s, seed, share) for s in settings for seed in spec.seeds[:seeds])
        return [run for run in runs if run not in results.outcomes]

    every_seed = len(spec.seeds)
    if not method.tuned:
        shares = _shares(results, task, name)
        return [run for share in shares for run in missing([UNTUNED], every_seed, share)]

    first = next(iter(method.variants))
    if runs := missing([Setting(first, lr) for lr in method.rates or [spec.rate]], 1):
        return runs
    ranking = results.ranking(task, name)
    leader = next(setting for setting in ranking if setting.variant == first)
    variants = [first] if task in SLOW else method.variants
    return (
        missing(_neighbours(leader), 1)
        or missing([Setting(variant, leader.lr) for variant in variants], 1)
        or missing(_neighbours(ranking[0]), 1)
        or missing(ranking[: spec.finalists], every_seed)
        or missing(_neighbours(results.best(task, name) or leader), 1)
    )


def least_share(results: Results, task: str) -> float | None:
    """Return the least budget tried at which ProxSOAP's validation loss is down to AdamW's."""
    if not (adamw := results.chosen(task, "adamw")):
        return None
    tried = {run.share for run in results.outcomes if run[:2] == (task, "proxsoap")}
    whole = {share: ours for share in tried if (ours := results.chosen(task, "proxsoap", share))}
    return min((s for s, ours in whole.items() if badness(ours) <= badness(adamw)), default=None)


def _neighbours(setting: Setting) -> list[Setting]:
    rung = LADDER.index(setting.lr)
    return [setting._replace(lr=lr) for lr in LADDER[max(rung - 1, 0) : rung + 2]]


def _shares(results: Results, task: str, name: str) -> list[float]:
    shares = []
    if name == "proxsoap" and task not in PRETRAINED and (adamw := results.chosen(task, "adamw")):
        for share in HALVINGS:
            shares.append(share)
            if not (ours := results.chosen(task, name, share)):
                break
            if badness(ours) > badness(adamw):
                shares.append(round(BETWEEN * share, 3))
                break
    if name in ("proxsoap", "proxadam") and task in BY_BATCH_SIZE and EQUAL_STEPS not in shares:
        shares.append(EQUAL_STEPS)
    # A large task is there for the race alone, which needs the whole budget only if less fails.
    is_open = not all(results.chosen(task, name, share) for share in shares)
    if task in LARGE and (is_open or least_share(results, task)):
        return shares
    return [1.0, *shares]
