"""The manual's tables, from the finished runs."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean, geometric_mean

from benchmarks.pages import table
from benchmarks.physics.large_problems import EQUATIONS, SET_ASIDE
from benchmarks.physics.methods import FIXED, LARGE_METHODS, METHODS, PEERS
from benchmarks.physics.runs import PROBLEMS, Runs
from benchmarks.records import Record
from benchmarks.tuning import TUNING_SEED

Finals = Mapping[str, Mapping[str, Sequence[Record]]]
"""By problem and method, the runs of the chosen setting."""
OURS = "gauss-newton"
_UNSOLVED = 0.1
"""A method with a larger error has not found the solution, so a ratio to it says little."""
_SUMMARY = ["Problem", "Gauss-Newton", "Best peer", "Times less error"]
_DUEL = ["Problem", "Gauss-Newton", "… worst seed", "Peer", "Times less error", "… at least"]


def of_small_nets(runs: Runs, finals: Finals) -> dict[str, str]:
    titles = ["Problem", *(method.title for method in METHODS.values())]
    errors, ratios, work, settings = [], [], [], []
    for name, methods in finals.items():
        title, ours = PROBLEMS[name].title, methods[OURS]
        errors.append([title, *(_spread(methods[method]) for method in METHODS)])
        ratios.append([title, *_summary(ours, methods)])
        counts = [_mean(methods[method], "evaluations") for method in METHODS]
        work.append([title, f"{counts[0]} and {_mean(ours, 'jacobians')} Jacobians", *counts[1:]])
        settings.append([title, *(_setting(runs, methods[method][0]) for method in (OURS, *PEERS))])
    return {
        "physics-ratios": table(_SUMMARY, ratios),
        "physics-errors": table(titles, errors),
        "physics-work": table(titles, work),
        "physics-settings": table(
            [*titles[:2], *(METHODS[peer].title for peer in PEERS)], settings
        ),
    }


def of_large_nets(runs: Runs, finals: Finals) -> dict[str, str]:
    titled = {_large_title(name): methods for name, methods in finals.items()}
    fresh, fixed, errors = [], [], []
    for title, methods in titled.items():
        rival = _best_peer(methods)
        fresh.append([title, *_duel(methods["fresh"], methods[rival]), LARGE_METHODS[rival].title])
        fixed.append([title, *_duel(methods["fixed"], methods["adam-lbfgs"])])
        errors.append([title, *(_spread(methods[method]) for method in LARGE_METHODS)])
    titles = ["Problem", *(method.title for method in LARGE_METHODS.values())]
    return {
        "physics-fresh": table([*_DUEL, "Best peer"], [*fresh, *_mean_ratios(finals)]),
        "physics-fixed": table(_DUEL, fixed),
        "physics-large-errors": table(titles, errors),
        "physics-large-settings": _large_settings(runs, titled),
    }


def of_fronts(runs: Runs, finals: Finals) -> dict[str, str]:
    rows = []
    for name, methods in finals.items():
        problem, records = PROBLEMS[name], methods["fixed"]
        errors = _number(_error(records)), _spread(records)
        rows.append([f"{problem.depth}×{problem.width}", *errors, _mean(records, "jacobians")])
    return {"physics-fronts": table(["Net", "Error", "Best to worst seed", "Iterations"], rows)}


def _mean_ratios(finals: Finals) -> Iterator[list[str]]:
    """Rows with the geometric mean of the best peer's error over ours, on sets of equations."""
    peers = {
        name: _error(methods[_best_peer(methods)])
        for name, methods in finals.items()
        if name in EQUATIONS
    }
    sets = {
        "**The equations**": list(peers),
        "… those set aside": [name for name in peers if isinstance(PROBLEMS[name], SET_ASIDE)],
        "… those that a peer solves": [name for name in peers if peers[name] < _UNSOLVED],
    }
    for label, names in sets.items():
        if names:
            mean = geometric_mean(peers[name] / _error(finals[name]["fresh"]) for name in names)
            yield [label, "", "", "", _ratio(mean), "", ""]


def _large_settings(runs: Runs, titled: Finals) -> str:
    tuned = {name: method.title for name, method in LARGE_METHODS.items() if method.axes}
    rows = (
        [title, *(_setting(runs, methods[name][0]) for name in tuned)]
        for title, methods in titled.items()
    )
    return table(["Problem", *tuned.values()], rows)


def _large_title(name: str) -> str:
    problem = PROBLEMS[name]
    size = f", {problem.depth}×{problem.width}" if name in EQUATIONS else ""
    return problem.title + size + " †" * isinstance(problem, SET_ASIDE)


def _best_peer(methods: Mapping[str, Sequence[Record]]) -> str:
    return min(PEERS, key=lambda peer: _error(methods[peer]))


def _summary(ours: Sequence[Record], methods: Mapping[str, Sequence[Record]]) -> list[str]:
    """Our error, the best peer's with its name, and their ratio."""
    rival = _best_peer(methods)
    theirs = _error(methods[rival])
    ratio = _ratio(theirs / _error(ours)) if theirs < _UNSOLVED else "No peer solves it"
    return [_number(_error(ours)), f"{_number(theirs)} ({METHODS[rival].title})", ratio]


def _duel(ours: Sequence[Record], theirs: Sequence[Record]) -> list[str]:
    """Our error and its worst, theirs, and the ratio: in the mean, and on its worst seed."""
    worst = max(record["test"] for record in ours)
    least = min(b["test"] / a["test"] for a, b in zip(ours, theirs, strict=True))
    errors = map(_number, (_error(ours), worst, _error(theirs)))
    return [*errors, _ratio(_error(theirs) / _error(ours)), _ratio(least)]


def _ratio(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.10g}"


def _error(records: Sequence[Record]) -> float:
    return geometric_mean(record["test"] for record in records)


def _spread(records: Sequence[Record]) -> str:
    errors = [record["test"] for record in records]
    return f"{_number(min(errors))} to {_number(max(errors))}"


def _number(value: float) -> str:
    return f"{value:.1e}".replace("e-0", "e-").replace("e+00", "")


def _mean(records: Sequence[Record], name: str) -> str:
    return f"{fmean(record[name] for record in records):,.0f}"


def _setting(runs: Runs, record: Record) -> str:
    if not record["setting"]:
        return "untuned"
    tried = runs.records(problem=record["problem"], method=record["method"], seed=TUNING_SEED)
    words = (
        "fixed points" if (option, value) == ("batch", FIXED) else f"{option} {_value(value)}"
        for option, value in record["setting"].items()
    )
    return f"{', '.join(words)} ({len(tried)})"


def _value(value: float | list[float]) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "/".join(map(str, value)) if isinstance(value, list) else f"{value:g}"
