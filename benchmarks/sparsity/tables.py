"""The manual's tables, from the finished runs."""

from collections.abc import Mapping, Sequence
from statistics import fmean

from benchmarks.pages import table
from benchmarks.records import Record, Records
from benchmarks.sparsity.methods import METHODS, PEERS
from benchmarks.sparsity.tasks import DENSE, LEVELS, TASKS
from benchmarks.sweep.tasks.base import Classification
from benchmarks.tuning import TUNING_SEED

Cell = Mapping[str, Sequence[Record]]
"""By method, the runs of the chosen setting."""
Finals = Mapping[tuple[str, str], Cell]
"""By task and level."""
OURS = [name for name in METHODS if name not in PEERS]


def make_tables(runs: Records, finals: Finals) -> dict[str, str]:
    quality, settings = [], []
    for (task, level), cell in finals.items():
        names = [TASKS[task].title, level]
        quality.append([*names, *(_with_spread(task, cell.get(name)) for name in METHODS)])
        settings.append([*names, *(_setting(runs, cell.get(name)) for name in PEERS)])
    titles = {name: method.title for name, method in METHODS.items()}
    ours = [titles[name] for name in OURS]
    return {
        "sparsity-quality": table(["Net", "Zeros", *titles.values()], quality),
        "sparsity-leads": table(["Lead over the best peer", *ours], _leads(finals)),
        "sparsity-settings": table(["Net", "Zeros", *(titles[name] for name in PEERS)], settings),
    }


def _leads(finals: Finals) -> list[list[str]]:
    sparse = [key for key in finals if key[1] != DENSE]
    images, text = ([k for k in sparse if _is_accuracy(k[0]) == kind] for kind in (True, False))
    selections = {
        "Images, mean of all levels, in points": images,
        "Images at 97%, in points": [key for key in images if key[1] == "97%"],
        "Text, mean of all levels, in nats": text,
    }
    rows = [
        [title, *(_number(keys[0][0], fmean(_lead(finals, k, m) for k in keys), "+") for m in OURS)]
        for title, keys in selections.items()
        if keys
    ]
    ahead = (sum(_lead(finals, key, name) > 0 for key in sparse) for name in OURS)
    behind = (sum(-_lead(finals, k, m) > _spread(finals[k][m]) for k in sparse) for m in OURS)
    return [
        *rows,
        [f"Ahead, of {len(sparse)}", *map(str, ahead)],
        ["Behind by more than its seeds' range", *map(str, behind)],
    ]


def _lead(finals: Finals, key: tuple[str, str], method: str) -> float:
    task, cell = key[0], finals[key]
    return _merit(task, cell[method]) - _merit(task, cell[_best_peer(task, cell)])


def _best_peer(task: str, cell: Cell) -> str:
    return max(PEERS, key=lambda peer: _merit(task, cell[peer]))


def _merit(task: str, records: Sequence[Record]) -> float:
    return _mean(records) if _is_accuracy(task) else -_mean(records)


def _is_accuracy(task: str) -> bool:
    return isinstance(TASKS[task], Classification)


def _mean(records: Sequence[Record]) -> float:
    return fmean(record["test"] for record in records)


def _spread(records: Sequence[Record]) -> float:
    return max(record["test"] for record in records) - min(record["test"] for record in records)


def _number(task: str, value: float, sign: str = "") -> str:
    return f"{value:{sign}.{2 if _is_accuracy(task) else 3}f}"


def _with_spread(task: str, records: Sequence[Record] | None) -> str:
    return f"{_number(task, _mean(records))} ({_number(task, _spread(records))})" if records else ""


def _setting(runs: Records, records: Sequence[Record] | None) -> str:
    if not records:
        return ""
    first = records[0]
    tried = runs.records(**{k: first[k] for k in ("task", "level", "method")}, seed=TUNING_SEED)
    options = METHODS[first["method"]].axes_at(LEVELS[first["level"]])
    values = ((option, first["setting"][option]) for option in options)
    words = (value if isinstance(value, str) else f"{option} {value:g}" for option, value in values)
    return f"{', '.join(words)} ({len(tried)})"
