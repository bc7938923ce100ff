"""Adds the step reports to what a Trainer logs."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from torch import Tensor

from torchprox._core.patches import patched
from torchprox._trainers.optimizers import class_names
from torchprox.monitoring.dashboard import add_layout
from torchprox.monitoring.step_log import PREFIX, StepLog
from torchprox.optim.base import ProxOptimizer


class TrainerLog:
    def __init__(
        self, trainer: Any, optimizer: ProxOptimizer, reference: dict[Tensor, Tensor] | None
    ) -> None:
        self._trainer, self._is_on = trainer, trainer.args.logging_strategy != "no"
        self._boards = [
            callback
            for callback in trainer.callback_handler.callbacks
            if "TensorBoardCallback" in class_names(callback) and callback.tb_writer is not None
        ]
        writers = [board.tb_writer for board in self._boards if self._is_on]
        for writer in writers:
            add_layout(writer)
        self._log = StepLog(optimizer, reference, writers)
        self._logged = False

    @contextmanager
    def installed(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.callback(self._log.close)
            for board in self._boards:
                stack.enter_context(patched(board, on_log=partial(_write, board, board.on_log)))
            yield

    def before_step(self) -> None:
        """Some metrics are measured within the step, so it has to know whether it is logged."""
        args, state = self._trainer.args, self._trainer.state
        step = state.global_step + 1
        if args.logging_strategy == "epoch":
            is_due = self._trainer.accelerator.gradient_state.end_of_dataloader
            is_due = is_due or step >= state.max_steps
        else:
            is_due = self._is_on and step % state.logging_steps == 0
        self._logged = is_due or (step == 1 and args.logging_first_step)
        if self._is_on:
            self._log.before_step(self._logged)

    def after_step(self) -> None:
        self._log.after_step(self._trainer.state.global_step, self._logged)

    def scalars(self) -> dict[str, float]:
        return self._log.scalars(costly=self._is_on)

    def finish(self) -> dict[str, float]:
        """The final totals: of the final prox, or of a last step that fell between logs."""
        if not self._is_on:
            return {}
        self._log.summarise(self._trainer.state.global_step)
        last_step = {} if self._logged else self.scalars()
        return last_step | self._log.scalars_of_final_prox(costly=True)


def _write(
    board: Any, on_log: Callable[..., Any], args: Any, state: Any, *rest: Any, **named: Any
) -> Any:
    """TensorBoard's callback would file our tags under ``train/``, where no dashboard looks."""
    logs = dict(named.get("logs") or {})
    for tag in [tag for tag in logs if tag.startswith(PREFIX)]:
        board.tb_writer.add_scalar(tag, logs.pop(tag), state.global_step)
    return on_log(args, state, *rest, **named | {"logs": logs})
