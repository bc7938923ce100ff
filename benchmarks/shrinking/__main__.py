"""Tune magnitude pruning, then prune MiniLM by each method. Run it again to resume."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean

from benchmarks import pages
from benchmarks.options import add_run_options
from benchmarks.records import Record
from benchmarks.shrinking.runs import METHODS, STEPS, Runs
from benchmarks.tuning import SEEDS, TUNING_SEED, workers
from recipes.data import exit_on_bad_data

RESULTS = Path(__file__).parents[1] / "results" / "shrinking.jsonl"
PAGES = pages.DOCS / "pruning.md", pages.SETTINGS


def main(argv: list[str] | None = None) -> None:
    args = _parse(argv)
    runs = Runs(args.results or RESULTS, args.steps)
    for method in args.redo:
        runs.forget(method=method)
    with exit_on_bad_data(), workers(args.workers) as apply:
        chosen = dict(zip(METHODS, apply(runs.tune, zip(METHODS)), strict=True))
        apply(runs.get, [(method, chosen[method], seed) for seed in SEEDS for method in METHODS])
    finals = {m: [runs.get(m, chosen[m], seed) for seed in SEEDS] for m in METHODS}
    pages.publish(make_tables(runs, finals), PAGES if args.update_docs else ())


def make_tables(runs: Runs, finals: Mapping[str, Sequence[Record]]) -> dict[str, str]:
    rows, settings = [], []
    for method, records in finals.items():
        title, losses = METHODS[method].title, [record["test_loss"] for record in records]
        accuracy, speed = (fmean(each[name] for each in records) for name in ("accuracy", "speed"))
        difference = max(record["difference"] for record in records)
        loss = f"{fmean(losses):.3f} ({min(losses):.3f} to {max(losses):.3f})"
        size = f"{records[0]['weights'] / 1e6:.1f}"
        rows.append([title, loss, f"{accuracy:.1f}", size, f"{speed:.1f}×", f"{difference:.0e}"])
        if setting := records[0]["setting"]:
            words = ", ".join(f"{option} {value}" for option, value in setting.items())
            settings.append([title, words, len(runs.records(method=method, seed=TUNING_SEED))])
    header = ["Test loss", "Accuracy", "Million weights", "Speed", "Largest change of a logit"]
    return {
        "shrinking-quality": pages.table(["Method", *header], rows),
        "shrinking-settings": pages.table(["Method", "Setting", "Settings tried"], settings),
    }


def _parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.shrinking", description=__doc__)
    add_run_options(parser, METHODS)
    parser.add_argument("--steps", type=int, default=STEPS, help="of each run (%(default)s)")
    args = parser.parse_args(argv)
    if args.steps != STEPS and args.results is None:
        parser.error("--steps needs --results, since the project's file holds full-length runs")
    return args


if __name__ == "__main__":
    main()
