"""Sends one Trainer's step reports to its loggers and its progress bar."""

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from torchprox._trainers.optimizers import class_names
from torchprox.monitoring.dashboard import add_layout
from torchprox.monitoring.step_log import PREFIX, StepLog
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
        writers = [
            logger.experiment  # type: ignore[attr-defined]
            for logger in (trainer.loggers if trainer.is_global_zero and optimizers else ())
            if "TensorBoardLogger" in class_names(logger)
        ]
        for writer in writers:
            add_layout(writer)
        self._logs = [
            StepLog(each, reference, writers, f"{PREFIX}optimizer_{number}/" if number else PREFIX)
            for number, each in enumerate(optimizers)
        ]
        self._step = 0
        self._logged = False

    def before_batch(self) -> None:
        trainer = self._trainer
        # The axis and the rhythm of the module's own logs.
        self._step = trainer.fit_loop.epoch_loop._batches_that_stepped
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        self._logged = bool(trainer.loggers and every) and (self._step + 1) % every == 0
        if trainer.loggers:
            for log in self._logs:
                log.before_step(self._logged)

    def after_batch(self) -> None:
        for log in self._logs:
            if (report := log.after_step(self._step, self._logged)) is None:
                continue
            self._publish(log.scalars(self._logged), self._logged, self._step)
            if (iterations := report.inner_iterations) is not None:
                tag = f"{log.prefix}inner_iterations"
                self._trainer.progress_bar_metrics[tag] = float(iterations)

    def finish(self) -> None:
        """Log the final totals: of the final prox, or of a last step that fell between logs."""
        logged = bool(self._trainer.loggers)
        for log in self._logs:
            if scalars := log.scalars_of_final_prox(logged):
                self._publish(scalars, logged, self._step + 1)
            elif not self._logged:
                self._publish(log.scalars(logged), logged, self._step)
            log.summarise(self._step)

    def close(self) -> None:
        for log in self._logs:
            log.close()

    def _publish(self, scalars: dict[str, float], logged: bool, step: int) -> None:
        numbers = torch.tensor(list(scalars.values()), dtype=torch.float64).unbind()
        self._trainer.callback_metrics.update(zip(scalars, numbers, strict=True))
        if logged:
            self._trainer.logged_metrics.update(zip(scalars, numbers, strict=True))
            for logger in self._trainer.loggers:
                logger.log_metrics(scalars, step=step)
