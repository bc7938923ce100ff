"""Tune the peers, then prune each net to each level by each method. Run it again to resume."""

import argparse
from itertools import product
from pathlib import Path

from benchmarks import pages
from benchmarks.options import add_run_options
from benchmarks.sparsity.methods import METHODS
from benchmarks.sparsity.runs import Runs
from benchmarks.sparsity.tables import make_tables
from benchmarks.sparsity.tasks import LEVELS, TASKS
from benchmarks.tuning import workers

RESULTS = Path(__file__).parents[1] / "results" / "sparsity.jsonl"
PAGES = pages.DOCS / "pruning.md", pages.SETTINGS


def main(argv: list[str] | None = None) -> None:
    args = _parse(argv)
    runs = Runs(args.results or RESULTS, args.length)
    for task, method in product(args.tasks, args.redo):
        runs.forget(task=task, method=method)
    cells = [(t, level, m) for t, m in product(args.tasks, METHODS) for level in METHODS[m].levels]
    with workers(args.workers) as apply:
        apply(runs.tune, product(args.tasks, METHODS))
        chosen = apply(runs.final, cells)
    finals: dict[tuple[str, str], dict] = {key: {} for key in product(args.tasks, LEVELS)}
    for (task, level, method), records in zip(cells, chosen, strict=True):
        finals[task, level][method] = records
    tables = make_tables(runs, finals)
    pages.publish(tables, PAGES if args.update_docs else ())


def _parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.sparsity", description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=list(TASKS))
    add_run_options(parser, METHODS)
    parser.add_argument("--length", type=float, default=1.0, help="a factor on each run's steps")
    args = parser.parse_args(argv)
    if args.length != 1 and args.results is None:
        parser.error("--length needs --results, since the project's file holds full-length runs")
    if args.update_docs and args.tasks != list(TASKS):
        parser.error("--update-docs needs all tasks: leave --tasks out")
    return args


if __name__ == "__main__":
    main()
