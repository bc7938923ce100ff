"""Memory and traffic of large models: measured at 80 million weights, and estimated beyond."""

import argparse
import json
from pathlib import Path

from benchmarks import pages
from benchmarks.large import estimates, peak

RESULTS = Path(__file__).parents[1] / "results" / "large.json"
PAGE = pages.DOCS / "large-models.md"


def tables() -> dict[str, str]:
    rows = json.loads(RESULTS.read_text())
    return {
        "peak": pages.table(list(rows[0]), (row.values() for row in rows)),
        **estimates.tables(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.large", description=__doc__)
    parser.add_argument("--redo", action="store_true", help="measure the peaks again")
    parser.add_argument("--update-docs", action="store_true", help="redo the tables in the docs")
    args = parser.parse_args()
    if args.redo or not RESULTS.exists():
        RESULTS.write_text(json.dumps(peak.run(), indent=1) + "\n")
    pages.publish(tables(), [PAGE] if args.update_docs else [])


if __name__ == "__main__":
    main()
