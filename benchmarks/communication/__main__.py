"""Count collectives against the peers', on gloo processes. Run it again to resume."""

import argparse
import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path

from benchmarks import pages
from benchmarks.communication import convex, nets, regression, tables
from benchmarks.communication.processes import Processes
from benchmarks.communication.runs import Convex, Nets, Stage
from benchmarks.communication.shards import KINDS
from benchmarks.records import Records
from benchmarks.sweep.tasks import FASHION_MNIST
from recipes.data import exit_on_bad_data

RESULTS = Path(__file__).parents[1] / "results" / "communication.jsonl"
PAGES = pages.DOCS / "communication.md", pages.SETTINGS
RANKS = 4
TABLES = {"convex": tables.convex, "gradskip": tables.gradskip, "net": tables.nets}
_PARTS = {"boosted": "convex", "tuning": "net", "timing": "net", "diagnosis": "net"}
"""Other names that ``--stages`` takes."""


def main(argv: list[str] | None = None) -> None:
    args = _parse(argv)
    made: dict[str, str] = {}
    with exit_on_bad_data(), tempfile.TemporaryDirectory() as scratch:
        results = Records(Path(scratch) / "quick.jsonl" if args.quick else args.results)
        for ranks, name in product(args.workers, args.stages) if args.redo else ():
            results.forget(stage=name, ranks=ranks)
        for ranks in args.workers:
            with Processes(ranks) as processes:
                for name in args.stages:
                    stage = _stages(results, processes, args.data)[name]
                    new = TABLES[name](_shrunk(stage) if args.quick else stage)
                    made |= {f"{title}-{ranks}": table for title, table in new.items()}
    for title, table in made.items():
        print(f"\n{title} ranks\n\n{table}")
    for page in PAGES if args.update_docs else ():
        pages.update(page, made)


def _stages(results: Records, processes: Processes, folder: Path) -> dict[str, Stage]:
    where = results, processes, folder
    stages = (
        Convex("convex", convex.METHODS, list(regression.DATA), KINDS, *where),
        Convex("gradskip", convex.UNEVEN, ["digits"], ("uneven",), *where),
        Nets("net", nets.METHODS, list(nets.tasks(folder)), KINDS, *where),
    )
    return {stage.name: stage for stage in stages}


def _shrunk(stage: Stage) -> Stage:
    """The same at a size that takes seconds and needs no data files."""
    stage = replace(stage, methods={n: replace(m, axes={}) for n, m in stage.methods.items()})
    if isinstance(stage, Convex):
        return replace(stage, problems=["digits"], mu=0.1, tolerance=1e-3)
    assert isinstance(stage, Nets)
    return replace(stage, problems=["transformer"], kinds=("sorted",), batches=nets.PERIOD)


def _parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.communication", description=__doc__)
    parser.add_argument(
        "--stages", nargs="+", type=lambda s: _PARTS.get(s, s), choices=TABLES, default=list(TABLES)
    )
    parser.add_argument("--workers", nargs="+", type=int, help=f"numbers of ranks ({RANKS})")
    parser.add_argument(
        "--data", type=Path, default=FASHION_MNIST, help="Fashion-MNIST's folder (%(default)s)"
    )
    parser.add_argument("--redo", action="store_true", help="first drop the selected results")
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--update-docs", action="store_true", help="redo the tables in the docs")
    output.add_argument(
        "--results", type=Path, default=RESULTS, help="a file to use in place of the project's"
    )
    output.add_argument(
        "--quick", action="store_true", help="check that everything runs; save nothing"
    )
    args = parser.parse_args(argv)
    args.workers = args.workers or [2 if args.quick else RANKS]
    if min(args.workers) < 2:
        parser.error("--workers must be at least 2: one process has nobody to talk to")
    return args


if __name__ == "__main__":
    main()
