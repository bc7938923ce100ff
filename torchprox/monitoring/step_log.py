"""Follows an optimizer's steps for whoever logs them: a trainer, or ``watch``."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor

from torchprox.monitoring.dashboard import Dashboard
from torchprox.monitoring.metrics import StepMetrics
from torchprox.optim.base import ProxOptimizer
from torchprox.optim.report import StepReport

PREFIX = "prox/"
_OF_FINAL_PROX = (
    "prox_calls",
    "bytes_sent",
    "gradient_evaluations",
    "distance_to_",
    "sparsity",
)


class StepLog:
    """Draws the dashboards into TensorBoard's ``writers``, and leaves the scalars to its caller."""

    def __init__(
        self,
        optimizer: ProxOptimizer,
        reference: dict[Tensor, Tensor] | None,
        writers: Iterable[Any],
        prefix: str = PREFIX,
    ) -> None:
        self.prefix, self._metrics = prefix, StepMetrics(optimizer, reference)
        self._dashboards = [Dashboard(writer, prefix) for writer in writers]

    def before_step(self, logged: bool) -> None:
        self._metrics.before_step(logged)

    def after_step(self, step: int, logged: bool) -> StepReport | None:
        """Returns the step's report, if there was a step."""
        if (report := self._metrics.new_report()) is not None:
            for dashboard in self._dashboards:
                dashboard.record(report, step, logged)
                if logged:
                    dashboard.record_step_sizes(self._metrics.step_sizes(), step)
        return report

    def scalars(self, costly: bool) -> dict[str, float]:
        """The latest step's, by tag. The ``costly`` ones take a pass over the weights."""
        values = {**self._metrics.free(), **(self._metrics.costly() if costly else {})}
        return {self.prefix + name: value for name, value in values.items()}

    def scalars_of_final_prox(self, costly: bool) -> dict[str, float]:
        """Those that ``apply_prox`` has changed since, if it has been called."""
        if self._metrics.new_report() is None:
            return {}
        if costly:
            self._metrics.count_zeros()
        kept = tuple(self.prefix + name for name in _OF_FINAL_PROX)
        return {tag: value for tag, value in self.scalars(costly).items() if tag.startswith(kept)}

    def summarise(self, step: int) -> None:
        for dashboard in self._dashboards:
            dashboard.summarise(step)

    def close(self) -> None:
        self._metrics.close()
