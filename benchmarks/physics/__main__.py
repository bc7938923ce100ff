"""Tune the peers, then train each method on each problem. Run it again to resume."""

import argparse
import json
from itertools import product
from pathlib import Path

from benchmarks import pages
from benchmarks.options import add_run_options
from benchmarks.physics import sizes
from benchmarks.physics.methods import METHODS
from benchmarks.physics.problems import PROBLEMS
from benchmarks.physics.runs import Runs
from benchmarks.physics.tables import make_tables
from benchmarks.tuning import SEEDS, Setting, workers

RESULTS = Path(__file__).parents[1] / "results" / "physics.jsonl"
PAGES = pages.DOCS / "physics.md", pages.DOCS.parent / "README.md"


def main(argv: list[str] | None = None) -> None:
    args = _parse(argv)
    runs = Runs(args.results or RESULTS, args.time)
    for problem, method in product(args.problems, args.redo):
        runs.forget(problem=problem, method=method)
    with workers(args.workers) as apply:
        chosen = apply(runs.tune_all, [(problem,) for problem in args.problems])
        settings: dict[str, dict[str, Setting]] = dict(zip(args.problems, chosen, strict=True))
        # The methods take turns, so that a slow spell of the machine hits them all.
        order = product(SEEDS, args.problems, METHODS)
        apply(runs.get, [(p, m, settings[p][m], seed) for seed, p, m in order])
    finals = {
        problem: {m: [runs.get(problem, m, best, s) for s in SEEDS] for m, best in each.items()}
        for problem, each in settings.items()
    }
    tables, measured = make_tables(runs, finals), runs.path.with_suffix(".sizes.json")
    if args.sizes:
        measured.write_text(json.dumps(sizes.run(), indent=1, ensure_ascii=False) + "\n", "utf-8")
    if measured.exists():
        rows = json.loads(measured.read_text("utf-8"))
        tables["physics-sizes"] = pages.table(list(rows[0]), (row.values() for row in rows))
    pages.publish(tables, PAGES if args.update_docs else ())


def _parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.physics", description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    add_run_options(parser, METHODS)
    parser.add_argument("--sizes", action="store_true", help="then measure time and memory by size")
    parser.add_argument("--time", type=float, default=1.0, help="a factor on each run's time")
    args = parser.parse_args(argv)
    if args.time != 1 and args.results is None:
        parser.error("--time needs --results, since the project's file holds full-length runs")
    if args.update_docs and args.problems != list(PROBLEMS):
        parser.error("--update-docs needs all problems: leave --problems out")
    return args


if __name__ == "__main__":
    main()
