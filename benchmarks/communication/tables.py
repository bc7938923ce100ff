"""The manual's tables, from the finished runs."""

from statistics import fmean, median
from typing import Any

from benchmarks.communication import cost_model
from benchmarks.communication.nets import RECOMMENDED, tasks
from benchmarks.communication.regression import DATA
from benchmarks.communication.runs import Nets, Row, Stage
from benchmarks.pages import table
from benchmarks.records import Record


def convex(stage: Stage) -> dict[str, str]:
    rows = stage.rows()
    header = ["Method", *(f"{DATA[data]}, {kind}" for data, kind in next(iter(rows.values())))]
    lines = ([stage.methods[name].title, *map(_race, row.values())] for name, row in rows.items())
    return {"convex": table(header, lines), "convex-settings": _settings(stage, rows, DATA)}


def gradskip(stage: Stage) -> dict[str, str]:
    lines = [
        [
            stage.methods[name].title,
            f"{_mean(runs, 'collectives'):,.0f}",
            f"{fmean(run['gradients'][0] for run in runs):,.0f}",
            f"{fmean(count for run in runs for count in run['gradients'][1:]):,.0f}",
        ]
        for name, row in stage.rows().items()
        for runs in row.values()
    ]
    header = ["Method", "Collectives", "Gradients, first rank", "Gradients, each other"]
    return {"gradskip": table(header, lines)}


def nets(stage: Stage) -> dict[str, str]:
    assert isinstance(stage, Nets)
    rows, titles = stage.rows(), {name: task.title for name, task in tasks(stage.folder).items()}
    made = {"net-settings": _settings(stage, rows, titles), "net-costs": _costs(stage, rows)}
    for kind in stage.kinds:
        lines = (
            [stage.methods[name].title, *(_quality(stage, row[p, kind]) for p in stage.problems)]
            for name, row in rows.items()
        )
        made[f"net-{kind}"] = table(["Method", *map(titles.__getitem__, stage.problems)], lines)
    return made | {"net-savings": _savings(stage, rows)}


def _savings(stage: Stage, rows: dict[str, Row]) -> str:
    """Rounds and bytes together, since the first alone would overstate the saving."""
    cell = stage.problems[-1], stage.kinds[0]
    ours, ddp = (rows[name][cell][0] for name in (RECOMMENDED[cell[1]], "ddp"))
    rounds, size = (ddp[key] / ours[key] for key in ("collectives", "bytes"))
    return (
        f"Against DDP, `LocalProxSOAP` takes {rounds:.0f} times fewer collectives, and sends "
        f"{size:.1f} times fewer bytes."
    )


def _race(runs: list[Record]) -> str:
    if not all(run["converged"] for run in runs):
        return f"stopped at {max(run['distance'] for run in runs):.3e}"
    gradients = fmean(max(run["gradients"]) for run in runs)
    return f"**{_mean(runs, 'collectives'):,.0f}** ({gradients:,.0f})"


def _quality(stage: Nets, runs: list[Record]) -> str:
    problem, values = runs[0]["problem"], [run["test"] for run in runs]
    mean, spread = (_number(stage, problem, x) for x in (fmean(values), max(values) - min(values)))
    return f"{mean} ({spread})"


def _number(stage: Nets, problem: str, value: float) -> str:
    return f"{value:.{2 if stage.is_accuracy(problem) else 3}f}"


def _costs(stage: Stage, rows: dict[str, Row]) -> str:
    lines = []
    for name, row in rows.items():
        runs = row[stage.problems[-1], stage.kinds[0]]
        compute = median(run["compute_seconds"] for run in runs)
        cost = compute, runs[0]["collectives"], runs[0]["bytes"], stage.processes.size
        seconds = (cost_model.run_seconds(*cost, link) for link in cost_model.LINKS.values())
        counted = f"{cost[1]:,}", f"{cost[2] / 1e6:,.0f}", f"{compute:.1f}"
        lines.append([stage.methods[name].title, *counted, *(f"{s:,.0f}" for s in seconds)])
    return table(["Method", "Collectives", "MB", "Compute, s", *cost_model.LINKS], lines)


def _settings(stage: Stage, rows: dict[str, Row], titles: dict[str, str]) -> str:
    tuned = [name for name, method in stage.methods.items() if method.axes]
    lines = []
    for cell in next(iter(rows.values())):
        chosen = ((rows[name][cell][0]["setting"], stage.tried(*cell, name)) for name in tuned)
        words = (f"{', '.join(map(_word, s, s.values()))} ({len(tried)})" for s, tried in chosen)
        lines.append([f"{titles[cell[0]]}, {cell[1]}", *words])
    return table(["Problem", *(stage.methods[name].title for name in tuned)], lines)


def _word(option: str, value: Any) -> str:
    return value if isinstance(value, str) else f"{option} {value:g}"


def _mean(runs: list[Record], key: str) -> float:
    return fmean(run[key] for run in runs)
