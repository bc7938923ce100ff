"""What TensorBoard shows beyond plain scalars."""

import math
from collections import deque
from typing import Any

import numpy as np

from torchprox.monitoring.scatter import smoothness_plot
from torchprox.monitoring.trend import fit_trend
from torchprox.optim.report import StepReport

_KEPT_POINTS = 1000
_CHARTS = {
    "Inner work": {
        "Inner iterations": ["inner_iterations"],
        "Residual against step length": ["residual", "step_distance"],
        "Missed tolerances and skipped steps": ["missed_tolerance", "skipped_steps"],
        "Loss against gradient evaluations": ["loss_by_evaluations"],
        "Gradients and Jacobians": ["gradient_evaluations", "jacobian_evaluations"],
        "Fitted and held-out loss": ["fitted_loss", "held_out_loss"],
    },
    "Distances": {
        "From the start and the reference": ["distance_to_start", "distance_to_reference"],
        "Step and anchor": ["step_distance", "anchor_distance"],
        "Gradient and correction": ["gradient_norm", "correction_norm"],
        "Effective learning rate and step sizes": ["effective_lr", "step_size_group_[0-9]+"],
        "Smoothness": ["local_smoothness", "gradient_change"],
    },
    "Communication": {
        "Prox calls (rounds)": ["prox_calls"],
        "Bytes sent": ["bytes_sent"],
        "Distance from consensus": ["consensus_distance"],
        "Backing off": ["undone_steps", "lr_limit"],
    },
    "Sparsity": {"Share of zeros": ["sparsity", "sparsity_group_[0-9]+"]},
}


def add_layout(writer: Any) -> None:
    """Set up the Custom Scalars tab."""
    writer.add_custom_scalars(
        {
            section: {
                title: ["Multiline", [f"^prox/(optimizer_[0-9]+/)?{name}$" for name in names]]
                for title, names in charts.items()
            }
            for section, charts in _CHARTS.items()
        }
    )


class Dashboard:
    """Writes one optimizer's loss curve, histogram and smoothness plot, in bounded memory."""

    def __init__(self, writer: Any, prefix: str) -> None:
        self._writer = writer
        self._prefix = prefix
        self._iterations: list[int] = []
        self._secants: deque[tuple[float, float]] = deque(maxlen=_KEPT_POINTS)
        self._steps = 0
        self._next_summary = 10

    def record(self, report: StepReport, step: int, logged: bool) -> None:
        if report.inner_iterations is not None:
            self._iterations.append(report.inner_iterations)
        secant = (report.gradient_norm or 0.0, report.local_smoothness or 0.0)
        if all(0 < value < math.inf for value in secant):
            self._secants.append(secant)
        if logged and report.loss is not None:
            tag = f"{self._prefix}loss_by_evaluations"
            # The loss was measured before this step's evaluations.
            spent = report.gradient_evaluations - report.evaluations
            self._writer.add_scalar(tag, float(report.loss), spent)
        self._steps += 1
        if self._steps >= self._next_summary:  # often in a short run, seldom in a long one
            self._next_summary += min(self._steps, _KEPT_POINTS)
            self.summarise(step)

    def record_step_sizes(self, sizes: dict[str, float], step: int) -> None:
        for name, size in sizes.items():
            self._writer.add_scalar(f"{self._prefix}step_size/{name}", size, step)

    def summarise(self, step: int) -> None:
        if not self._iterations:
            return
        counts, self._iterations = np.array(self._iterations), []
        edges = np.linspace(-0.5, counts.max() + 0.5, min(counts.max() + 2, 64))
        self._writer.add_histogram(f"{self._prefix}inner_iterations_histogram", counts, step, edges)
        if len(self._secants) < 2:
            return
        norms, smoothness = np.array(self._secants).T
        l0, l1 = fit_trend(norms, smoothness)
        self._writer.add_scalar(f"{self._prefix}fitted_L0", l0, step)
        self._writer.add_scalar(f"{self._prefix}fitted_L1", l1, step)
        image = smoothness_plot(norms, smoothness, l0, l1)
        tag = f"{self._prefix}smoothness_against_gradient_norm"
        self._writer.add_image(tag, image, step, dataformats="HWC")
