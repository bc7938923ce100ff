"""Run each optimizer on each task, tuning the peers. Run it again to resume."""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import torch
from tqdm import tqdm

from benchmarks import pages
from benchmarks.sweep import race
from benchmarks.sweep.methods import METHODS, USUAL
from benchmarks.sweep.plot import draw
from benchmarks.sweep.results import Outcome, Results, Run, Setting
from benchmarks.sweep.search import next_runs
from benchmarks.sweep.tables import make_tables
from benchmarks.sweep.tasks import FASHION_MNIST, LARGE, WORDNET, Task, make_tasks
from benchmarks.sweep.train import train
from recipes.data import exit_on_bad_data

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "benchmarks" / "results" / "sweep.jsonl"
PAGES = (
    *(pages.DOCS / f"{name}.md" for name in ("benchmarks", "fine-tuning", "costs", "large-models")),
    pages.README,
    pages.SETTINGS,
)
FIGURE = ROOT / "docs" / "figures" / "loss.png"
QUICK_EVALUATIONS = 20


def main(argv: list[str] | None = None) -> None:
    """Train what the results file lacks, then report."""
    args = _parse(argv)
    sources = args.data, args.wordnet, args.quick
    with exit_on_bad_data(), ExitStack() as stack:
        path = args.results or RESULTS
        if args.quick:
            path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "sweep.jsonl"
        results = Results(path, _tasks(*sources))
        if args.redo:
            results.forget(lambda run: run.task in args.tasks and run.method in args.methods)

        apply: Callable[..., Iterator[tuple[Run, Outcome]]] = map
        if args.workers > 1:
            pool = multiprocessing.get_context("spawn").Pool(args.workers)
            apply = stack.enter_context(pool).imap_unordered
        bar = stack.enter_context(tqdm(total=0, unit="run"))
        while runs := _pending(results, args.tasks, args.methods):
            bar.total = bar.n + len(runs)  # Each stage of the search depends on the one before.
            for run, outcome in apply(partial(_execute, sources), runs):
                results.add(run, outcome)
                bar.set_postfix_str(f"{run.task} {run.method} lr={run.lr:g}", refresh=False)
                bar.update()

        laps = path.with_suffix(".race.json")
        if args.race:
            raced = [task for task in args.tasks if task in (*USUAL, *LARGE)]
            race.run(results, raced, partial(_wall_seconds, sources), laps)
        tables = make_tables(results, race.read(laps))

    for name, table in tables.items():
        print(f"\n{name}\n\n{table}")
    if args.update_docs:
        for page in PAGES:
            pages.update(page, tables)
        draw(results, FIGURE)


def _parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.sweep", description=__doc__)
    tasks = list(make_tasks())
    parser.add_argument("--tasks", nargs="+", choices=tasks, default=tasks)
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--workers", type=int, default=1, help="processes, of one thread each")
    parser.add_argument(
        "--data", type=Path, default=FASHION_MNIST, help="Fashion-MNIST's folder (%(default)s)"
    )
    parser.add_argument(
        "--wordnet", type=Path, default=WORDNET, help="WordNet 3's folder (%(default)s)"
    )
    parser.add_argument("--redo", action="store_true", help="first drop the selected results")
    parser.add_argument("--race", action="store_true", help="then time ProxSOAP against AdamW")
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--update-docs", action="store_true", help="redo the tables and the plot")
    output.add_argument("--results", type=Path, help="a file to use in place of the project's")
    output.add_argument(
        "--quick",
        action="store_true",
        help=f"check that everything runs, at {QUICK_EVALUATIONS} evaluations a run; save nothing",
    )
    return parser.parse_args(argv)


def _pending(results: Results, tasks: Iterable[str], methods: Iterable[str]) -> list[Run]:
    """Return the next runs of the first method that has any."""
    for name in methods:
        method = METHODS[name]
        chosen = [task for task in tasks if task in method.tasks]
        if runs := [run for task in chosen for run in next_runs(results, task, name, method)]:
            return runs
    return []


@cache
def _tasks(images: Path, wordnet: Path, quick: bool) -> dict[str, Task]:
    tasks = make_tasks(images, wordnet)
    if quick:
        return {name: replace(task, evaluations=QUICK_EVALUATIONS) for name, task in tasks.items()}
    return tasks


def _execute(
    sources: tuple[Path, Path, bool], run: Run, clock: Callable[[], float] = time.process_time
) -> tuple[Run, Outcome]:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # Denormal arithmetic would bill dead units to the optimizer.
    task, setting = _tasks(*sources)[run.task], Setting(run.variant, run.lr)
    return run, train(task, METHODS[run.method], setting, run.seed, run.share, clock)


def _wall_seconds(sources: tuple[Path, Path, bool], run: Run) -> race.Seconds:
    outcome = _execute(sources, run, time.perf_counter)[1]
    return round(outcome.cpu_seconds, 3), round(outcome.gradient_seconds, 3)
