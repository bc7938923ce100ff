"""Measure what a step costs: python -m benchmarks.steps [PART ...]."""

import argparse
import json
from pathlib import Path

from benchmarks import pages
from benchmarks.steps import matrices, memory, operations, overhead, release, soak, timing

# The long run goes first, since the others leave a large heap behind.
PARTS = {
    "soak": soak.run,
    "time": timing.run,
    "matrices": matrices.run,
    "release": release.run,
    "operations": operations.run,
    "overhead": overhead.run,
    "memory": memory.run,
}
RESULTS = Path(__file__).parents[1] / "results" / "steps.json"
PAGE = pages.DOCS / "costs.md"


def tables(results: dict[str, list[timing.Row]]) -> dict[str, str]:
    return {
        part: pages.table(list(rows[0]), (row.values() for row in rows))
        for part, rows in results.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.steps", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; default: all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes; nothing is saved")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - PARTS.keys():
        parser.error(f"unknown parts {sorted(unknown)}: choose from {', '.join(PARTS)}")
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for part in arguments.parts or PARTS:
        results[part] = PARTS[part](arguments.quick)
        print(f"\n{tables(results)[part]}", flush=True)
        if not arguments.quick:
            RESULTS.write_text(json.dumps(results, indent=1) + "\n")
            pages.update(PAGE, tables(results))


if __name__ == "__main__":
    main()
