"""Tune the peers, then train each method on each problem. Run it again to resume."""

import argparse
import json
from collections.abc import Callable, Collection, Sequence
from itertools import product
from pathlib import Path
from typing import NamedTuple

from benchmarks import pages
from benchmarks.options import add_run_options
from benchmarks.physics import sizes, tables
from benchmarks.physics.large_problems import FRONTS, LARGE
from benchmarks.physics.methods import LARGE_METHODS, METHODS
from benchmarks.physics.problems import SMALL
from benchmarks.physics.runs import Runs
from benchmarks.tuning import SEEDS, Setting, workers

RESULTS = Path(__file__).parents[1] / "results"
PAGES = pages.DOCS / "physics.md", pages.SETTINGS


class Suite(NamedTuple):
    problems: Collection[str]
    seeds: Sequence[int]
    file: str
    make_tables: Callable[[Runs, tables.Finals], dict[str, str]]


SUITES = {
    "small": Suite(SMALL, SEEDS, "physics.jsonl", tables.of_small_nets),
    "large": Suite(LARGE, range(5), "physics-large.jsonl", tables.of_large_nets),
    "fronts": Suite(FRONTS, range(5), "physics-fronts.jsonl", tables.of_fronts),
}


def main(argv: list[str] | None = None) -> None:
    args = _parse(argv)
    suite = SUITES[args.suite]
    runs = Runs(args.results or RESULTS / suite.file, args.time)
    for problem, method in product(args.problems, args.redo):
        runs.forget(problem=problem, method=method)
    with workers(args.workers) as apply:
        chosen = apply(runs.tune_all, [(problem,) for problem in args.problems])
        settings: dict[str, dict[str, Setting]] = dict(zip(args.problems, chosen, strict=True))
        # The methods take turns, so that a slow spell of the machine hits them all.
        order = product(suite.seeds, args.problems)
        apply(
            runs.get, [(p, m, best, seed) for seed, p in order for m, best in settings[p].items()]
        )
        jobs = [(p, m, best, suite.seeds) for p in settings for m, best in settings[p].items()]
        records = iter(apply(runs.finals, jobs))
    finals = {problem: {m: next(records) for m in each} for problem, each in settings.items()}
    made, measured = suite.make_tables(runs, finals), runs.path.with_suffix(".sizes.json")
    if args.sizes:
        measured.write_text(json.dumps(sizes.run(), indent=1, ensure_ascii=False) + "\n", "utf-8")
    if measured.exists():
        rows = json.loads(measured.read_text("utf-8"))
        made["physics-sizes"] = pages.table(list(rows[0]), (row.values() for row in rows))
    pages.publish(made, PAGES if args.update_docs else ())


def _parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.physics", description=__doc__)
    parser.add_argument("--suite", choices=list(SUITES), default="small")
    parser.add_argument("--problems", nargs="+", help="some of the suite's")
    add_run_options(parser, METHODS | LARGE_METHODS)
    parser.add_argument("--sizes", action="store_true", help="then measure time and memory by size")
    parser.add_argument("--time", type=float, default=1.0, help="a factor on each run's time")
    args = parser.parse_args(argv)
    known = list(SUITES[args.suite].problems)
    args.problems = args.problems or known
    if not set(args.problems) <= set(known):
        parser.error(f"the problems of --suite {args.suite} are {', '.join(known)}")
    if args.time != 1 and args.results is None:
        parser.error("--time needs --results, since the project's file holds full-length runs")
    if args.update_docs and args.problems != known:
        parser.error("--update-docs needs all problems: leave --problems out")
    return args


if __name__ == "__main__":
    main()
