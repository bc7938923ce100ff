"""The search among a method's settings, and the processes that share it."""

import multiprocessing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import product, starmap
from typing import Any

Setting = dict[str, Any]
Axes = Mapping[str, Sequence[Any]]
"""The values of each option, in order."""

TUNING_SEED = 100
SEEDS = (0, 1, 2)


@dataclass(frozen=True)
class Method:
    """A row of a table. With no axes it is not tuned."""

    title: str
    apply: Callable[..., Any]
    """Takes what its benchmark gives every method, and then a setting as keywords."""
    start: Setting = field(default_factory=dict)
    axes: Axes = field(default_factory=dict)
    finalists: int = field(default=1, kw_only=True)
    """How many of its best settings get every seed. One seed ranks them mostly by luck."""


def walk(start: Setting, axes: Axes, error: Callable[[Setting], float]) -> Setting:
    """Go along each option in turn, until no neighbour has a lower error."""
    best, before = start, None
    while best != before:
        before = best
        for (option, values), direction in product(axes.items(), (1, -1)):
            while 0 <= (place := values.index(best[option]) + direction) < len(values):
                candidate = best | {option: values[place]}
                if error(best) <= error(candidate):
                    break
                best = candidate
    return best


@contextmanager
def workers(count: int) -> Iterator[Callable[[Callable[..., Any], Iterable[Any]], list[Any]]]:
    """Yield a ``starmap`` that runs in so many processes."""
    if count == 1:
        yield lambda function, jobs: list(starmap(function, jobs))
        return
    with multiprocessing.get_context("spawn").Pool(count) as pool:
        yield lambda function, jobs: pool.starmap(function, jobs, chunksize=1)
