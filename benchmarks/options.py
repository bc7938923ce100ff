"""Command-line options that several benchmarks have."""

from argparse import ArgumentParser
from collections.abc import Iterable
from pathlib import Path


def add_run_options(parser: ArgumentParser, methods: Iterable[str]) -> None:
    parser.add_argument("--workers", type=int, default=1, help="processes, of one thread each")
    parser.add_argument(
        "--redo",
        nargs="+",
        choices=list(methods),
        default=[],
        help="first drop these methods' runs",
    )
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--update-docs", action="store_true", help="redo the tables")
    output.add_argument("--results", type=Path, help="a file to use in place of the project's")
