"""Draw quality against learning rate, one panel a task."""

import math
from pathlib import Path
from statistics import fmean

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.sweep.methods import METHODS
from benchmarks.sweep.results import Results

# Okabe and Ito's palette, which survives colour blindness. torchprox's lines are the solid ones.
STYLES = {
    "proxadam": ("#D55E00", "o-"),
    "sppm": ("#E69F00", "s-"),
    "sppm-deep": ("#7A3B00", "D-"),
    "lsvrp": ("#CC79A7", "^-"),
    "adamw": ("#000000", "o--"),
    "schedulefree": ("#0072B2", "s--"),
    "prodigy": ("#009E73", "D--"),
    "momo": ("#56B4E9", "^--"),
    "sgd": ("#999999", "v--"),
    "lbfgs": ("#5D3A9B", "P--"),
    "lbfgs-scaled": ("#5D3A9B", "X--"),
}


def draw(results: Results, path: Path) -> None:
    """Save the figure."""
    figure = Figure(figsize=(12, 7), layout="constrained")
    *panels, key = figure.subplots(2, 3).flat
    lines: dict[str, Artist] = {}
    for axes, task in zip(panels, results.tasks, strict=True):
        _draw_task(axes, results, task)
        handles, labels = axes.get_legend_handles_labels()
        lines.update(zip(labels, handles, strict=True))
    key.axis("off")
    key.legend(
        lines.values(),
        lines.keys(),
        title="Equal gradient evaluations.\nThe dotted level is tuned AdamW.\n",
        loc="center",
        alignment="left",
        frameon=False,
        handlelength=3,
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def _draw_task(axes: Axes, results: Results, name: str) -> None:
    task = results.tasks[name]
    curves = {
        method: {lr: fmean(outcome.test for outcome in runs) for lr, runs in grouped.items()}
        for method in STYLES
        if (grouped := results.by_rate(name, method))
    }
    axes.set(title=task.title, xlabel="learning rate", ylabel=f"test {task.metric}", xscale="log")
    axes.grid(alpha=0.2)
    scores = [y for curve in curves.values() for y in curve.values() if math.isfinite(y)]
    if not scores:
        return
    if task.higher_is_better:
        axes.set_ylim(max(scores) - 9, max(scores) + 0.5)
        off_panel = 0.0
    elif min(scores) < 0.1:  # Errors that span decades.
        axes.set(yscale="log", ylim=(min(scores) / 2, 2))
        off_panel = 1e6
    else:
        axes.set_ylim(0.98 * min(scores), 1.5 * min(scores))
        off_panel = 10 * min(scores)
    for method, curve in curves.items():
        colour, style = STYLES[method]
        axes.plot(
            list(curve),
            [score if math.isfinite(score) else off_panel for score in curve.values()],
            style,
            color=colour,
            label=METHODS[method].title,
            linewidth=2.5 if method == "proxadam" else 1.2,
            markersize=4,
            zorder=3 if method == "proxadam" else 2,
        )
    if tuned := results.best_rate(name, "adamw"):
        axes.axhline(curves["adamw"][tuned], color="black", linestyle=":", linewidth=1)
