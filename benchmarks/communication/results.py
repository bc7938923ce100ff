"""The results file: one line of JSON a run, appended as runs finish."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

Record = dict[str, Any]


class Results:
    """Finished runs, in memory and on disk."""

    def __init__(self, path: Path) -> None:
        self._path = path
        *lines, unfinished = (path.read_text() if path.exists() else "").split("\n")
        self._rows = [json.loads(line) for line in lines]
        path.parent.mkdir(parents=True, exist_ok=True)
        if unfinished:  # The writer was killed in mid-line.
            self._rewrite()

    def get(self, run: Record, compute: Callable[[], Record]) -> Record:
        """Return the saved outcome of a run, or compute and save it."""
        for row in self._rows:
            if row["run"] == run:
                return row["outcome"]
        outcome = compute()
        self._rows.append({"run": run, "outcome": outcome})
        with self._path.open("a") as file:
            print(json.dumps(self._rows[-1]), file=file)
        print(*(f"{k}={v}" for k, v in (run | outcome).items()), flush=True)
        return outcome

    def forget(self, stage: str, workers: int) -> None:
        """Drop the runs of a stage, so that they are made again."""
        dropped = {"stage": stage, "workers": workers}.items()
        self._rows = [row for row in self._rows if not dropped <= row["run"].items()]
        self._rewrite()

    def _rewrite(self) -> None:
        self._path.write_text("".join(json.dumps(row) + "\n" for row in self._rows))
