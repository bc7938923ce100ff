"""Rerun the papers' experiments and draw their figures: ``python -m benchmarks.papers [N ...]``."""

import argparse
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import torch

from benchmarks.papers import dissimilarity, powers, ridge, skipping
from benchmarks.papers.results import Result

ROOT = Path(__file__).parents[2]
EXPERIMENTS: dict[int, Callable[[], Result]] = {
    1: ridge.samplings,
    2: ridge.batch_sizes,
    3: ridge.variance_reduction,
    4: ridge.anchor_probabilities,
    5: dissimilarity.rates,
    6: powers.step_sizes,
    7: powers.starting_points,
    8: powers.inner_budgets,
    9: skipping.best_step,
    10: skipping.ode_prox,
    11: skipping.noisy_gradients,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.papers", description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int, metavar="N", help="default: all of 1-11")
    parser.add_argument("--redraw", action="store_true", help="only draw the saved results")
    parser.add_argument("--results", type=Path, default=ROOT / "benchmarks/results/papers")
    parser.add_argument("--figures", type=Path, default=ROOT / "docs/figures")
    args = parser.parse_args(argv)
    if unknown := sorted(set(args.numbers) - EXPERIMENTS.keys()):
        parser.error(f"there is no experiment {unknown[0]}: choose from 1 to {len(EXPERIMENTS)}")

    torch.set_num_threads(1)
    for number in args.numbers or EXPERIMENTS:
        experiment, path = EXPERIMENTS[number], args.results / f"{number:02}.json"
        print(f"{number}. {experiment.__doc__}", flush=True)
        if not args.redraw:
            start = time.process_time()
            result = experiment()
            result.figures["CPU seconds"] = round(time.process_time() - start, 1)
            result.save(path)
        elif not path.exists():
            parser.error(f"{path} is missing: run the experiment without --redraw")
        result = Result.load(path)
        result.draw(args.figures / f"papers-{number:02}.png")
        for claim, held in result.claims.items():
            print(f"   {'held    ' if held else 'NOT held'}  {claim}", flush=True)


if __name__ == "__main__":
    main()
