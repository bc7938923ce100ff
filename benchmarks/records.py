"""Runs that are made once and kept, one line of JSON each."""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

Record = dict[str, Any]
_parsed = cache(json.loads)
"""For matching alone. A search looks through the whole file for each of its runs."""


@dataclass(frozen=True)
class Records:
    """A results file, to which several processes may append."""

    path: Path

    def __post_init__(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if self._lines()[-1]:  # Its writer was killed in mid-line.
            self._rewrite(self.records())

    def records(self, **wanted: Any) -> list[Record]:
        lines = self._lines()[:-1]
        return [json.loads(line) for line in lines if _matches(_parsed(line), wanted)]

    def add(self, record: Record) -> None:
        with self.path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(record) + "\n")
        print(*record.values(), flush=True)

    def forget(self, **wanted: Any) -> None:
        self._rewrite([record for record in self.records() if not _matches(record, wanted)])

    def _lines(self) -> list[str]:
        return (self.path.read_text("utf-8") if self.path.exists() else "").split("\n")

    def _rewrite(self, records: list[Record]) -> None:
        self.path.write_text("".join(json.dumps(record) + "\n" for record in records), "utf-8")


def _matches(record: Record, wanted: Record) -> bool:
    return all(record[name] == value for name, value in wanted.items())
