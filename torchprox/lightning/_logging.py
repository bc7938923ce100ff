"""Sends one Trainer's step reports to its loggers and its progress bar."""

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from torchprox.lightning._optimizers import class_names
from torchprox.monitoring.dashboard import Dashboard, add_layout
from torchprox.monitoring.metrics import StepMetrics
from torchprox.optim.base import ProxOptimizer


class TrainerLog:
    """Writes to the loggers directly: ``self.log`` would round a count of bytes to float32."""

    def __init__(
        self,
        trainer: Trainer,
        optimizers: list[ProxOptimizer],
        reference: dict[Tensor, Tensor] | None,
    ) -> None:
        self._trainer = trainer
        self._metrics = {
            f"prox/optimizer_{number}/" if number else "prox/": StepMetrics(optimizer, reference)
            for number, optimizer in enumerate(optimizers)
        }
        writers = [
            logger.experiment  # type: ignore[attr-defined]
            for logger in (trainer.loggers if trainer.is_global_zero and optimizers else ())
            if "TensorBoardLogger" in class_names(logger)
        ]
        for writer in writers:
            add_layout(writer)
        self._dashboards = {
            prefix: [Dashboard(writer, prefix) for writer in writers] for prefix in self._metrics
        }
        self._step = 0
        self._logged = False

    def before_batch(self) -> None:
        trainer = self._trainer
        # The axis and the rhythm of the module's own logs.
        self._step = trainer.fit_loop.epoch_loop._batches_that_stepped
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        self._logged = bool(trainer.loggers and every) and (self._step + 1) % every == 0
        if trainer.loggers:
            for metrics in self._metrics.values():
                metrics.before_step(self._logged)

    def after_batch(self) -> None:
        for prefix, metrics in self._metrics.items():
            if (report := metrics.new_report()) is None:
                continue
            self._publish(prefix, self._logged)
            if report.inner_iterations is not None:
                self._trainer.progress_bar_metrics[f"{prefix}inner_iterations"] = float(
                    report.inner_iterations
                )
            for dashboard in self._dashboards[prefix]:
                dashboard.record(report, self._step, self._logged)
                if self._logged:
                    dashboard.record_step_sizes(metrics.step_sizes(), self._step)

    def finish(self) -> None:
        """Log the final totals: of the final prox, or of a last step that fell between logs."""
        for prefix, metrics in self._metrics.items():
            if metrics.new_report() is not None:
                self._publish(prefix, bool(self._trainer.loggers), final_prox=True)
            elif not self._logged:
                self._publish(prefix, bool(self._trainer.loggers))
            for dashboard in self._dashboards[prefix]:
                dashboard.summarise(self._step)

    def close(self) -> None:
        for metrics in self._metrics.values():
            metrics.close()

    def _publish(self, prefix: str, logged: bool, final_prox: bool = False) -> None:
        metrics = self._metrics[prefix]
        if final_prox and logged:
            metrics.count_zeros()
        values = {**metrics.free(), **(metrics.costly() if logged else {})}
        if final_prox:  # the step's own metrics were not measured again
            kept = ("prox_calls", "bytes_sent", "gradient_evaluations", "distance_to_", "sparsity")
            values = {name: value for name, value in values.items() if name.startswith(kept)}
        tagged = {prefix + name: value for name, value in values.items()}
        numbers = torch.tensor(list(tagged.values()), dtype=torch.float64).unbind()
        self._trainer.callback_metrics.update(zip(tagged, numbers, strict=True))
        if logged:
            self._trainer.logged_metrics.update(zip(tagged, numbers, strict=True))
            for logger in self._trainer.loggers:
                logger.log_metrics(tagged, step=self._step + final_prox)
