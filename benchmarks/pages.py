"""Puts measured tables into the manual, so that no figure there is typed."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
README = DOCS.parent / "README.md"
SETTINGS = Path(__file__).with_name("settings.md")
"""The settings that each search has chosen."""
_SLOT = re.compile(r"(<!-- (\w+):([\w-]+) -->\n).*?(<!-- /\2 -->)", re.DOTALL)


def table(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def fill_in(page: str, tables: Mapping[str, str]) -> str:
    """Put each table between its `<!-- KIND:NAME -->` and the next `<!-- /KIND -->`."""
    return _SLOT.sub(lambda m: f"{m[1]}{tables[m[3]]}\n{m[4]}" if m[3] in tables else m[0], page)


def update(page: Path, tables: Mapping[str, str]) -> None:
    page.write_text(fill_in(page.read_text("utf-8"), tables), "utf-8")


def publish(tables: Mapping[str, str], pages: Iterable[Path]) -> None:
    """Print the tables, and put them into these pages."""
    for name, text in tables.items():
        print(f"\n{name}\n\n{text}")
    for page in pages:
        update(page, tables)
