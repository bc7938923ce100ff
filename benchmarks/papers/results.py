"""What an experiment returns, and how it is saved and drawn."""

import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

SQUARED_ERROR = "‖x − x*‖²"
_POINTS_PER_LINE = 80
_PANELS_PER_ROW = 4


@dataclass
class Panel:
    """One plot, with a logarithmic y axis."""

    title: str
    xlabel: str = "step"
    ylabel: str = SQUARED_ERROR
    xscale: str = "linear"
    ylim: tuple[float, float] | None = None
    lines: list[dict[str, Any]] = field(default_factory=list)

    def add(self, y: ArrayLike, label: str = "", style: str = "-", x: Any = None) -> None:
        """Add a thinned curve. ``style`` is a matplotlib format such as ``"C1--"``."""
        y = np.asarray(y)
        x = np.arange(len(y)) if x is None else np.asarray(x)
        space = np.geomspace if self.xscale == "log" and x[0] == 0 else np.linspace
        kept = np.unique(space(1, len(y), _POINTS_PER_LINE).round().astype(int)) - 1
        x, y = ([float(f"{value:.4g}") for value in values[kept]] for values in (x, y))
        self.lines.append({"label": label, "style": style, "x": x, "y": y})


@dataclass
class Result:
    """``claims`` says whether each expected outcome held, and ``figures`` has the evidence."""

    claims: dict[str, bool]
    figures: dict[str, Any]
    panels: list[Panel]

    def save(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        parts = (
            f"{json.dumps(key)}: {json.dumps(value, ensure_ascii=False, default=np.generic.item)}"
            for key, value in asdict(self).items()
        )
        path.write_text("{\n" + ",\n".join(parts) + "\n}\n", encoding="utf-8")

    @classmethod
    def load(cls, path: Path) -> "Result":
        saved = json.loads(path.read_text(encoding="utf-8"))
        return cls(saved["claims"], saved["figures"], [Panel(**p) for p in saved["panels"]])

    def draw(self, path: Path) -> None:
        columns = min(len(self.panels), _PANELS_PER_ROW)
        rows = math.ceil(len(self.panels) / columns)
        size = (3.5 * columns, 3 * rows) if columns > 1 else (6, 3.6)
        figure = Figure(figsize=size, dpi=80, layout="constrained")
        legends = []
        for number, panel in enumerate(self.panels, start=1):
            axes = figure.add_subplot(rows, columns, number)
            axes.set(title=panel.title, xlabel=panel.xlabel, ylabel=panel.ylabel)
            axes.set(xscale=panel.xscale, yscale="log")
            if panel.xscale == "log" and panel.lines[0]["x"][0] == 0:
                axes.set_xscale("symlog", linthresh=1, linscale=0.3)
            axes.grid(alpha=0.25)
            for line in panel.lines:
                axes.plot(line["x"], line["y"], line["style"], label=line["label"], lw=1.2, ms=4)
            if panel.ylim:
                axes.set_ylim(*panel.ylim)
            labels = [line["label"] for line in panel.lines if line["label"]]
            if labels and labels not in legends:
                legends.append(labels)
                axes.legend(fontsize=8)
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path)
        # A palette makes the file a third of the size.
        Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path)


def decrease_per_step(errors: ArrayLike, above: float = 1e-24) -> float:
    """1 − exp(slope) of a line through the log of the errors, until rounding takes over."""
    errors = np.asarray(errors)
    errors = errors[np.minimum.accumulate(errors) > above]
    return -math.expm1(np.polyfit(np.arange(len(errors)), np.log(errors), 1)[0])


def falls(values: ArrayLike) -> bool:
    return bool(np.all(np.diff(np.asarray(values)) < 0))
