"""Signals under local training, where ranks are at different steps when one arrives."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException

from torchprox._core.patches import original, patched


class SignalRelay:
    """Carries one rank's SIGTERM, or SLURM's call to requeue, to all of them in the next round."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer, self._connector = trainer, trainer._signal_connector
        self._requeue = original(self._connector, "_slurm_sigusr_handler_fn")
        self._requeue_weight = trainer.world_size + 1  # more than all votes to stop
        self._wants_stop = self._wants_requeue = self._has_requeued = False
        self._votes = 0

    @contextmanager
    def installed(self) -> Iterator[None]:
        handlers = {
            "_sigterm_notifier_fn": self._on_stop,
            "_slurm_sigusr_handler_fn": self._on_requeue,
        }
        # Lightning has no switch for the broadcast with which it looks for SIGTERM in every batch.
        loop = self._trainer.fit_loop.epoch_loop
        with (
            patched(self._connector, **handlers),
            patched(loop, _broadcast_sigterm_tensor=self._act),
        ):
            yield

    def cast(self) -> float:
        return self._wants_stop + self._requeue_weight * self._wants_requeue

    def count(self, votes: float) -> None:
        self._votes = round(votes) or self._votes

    def _on_stop(self, *_: Any) -> None:
        self._wants_stop = True

    def _on_requeue(self, *_: Any) -> None:
        self._wants_requeue = not self._has_requeued

    def _act(self) -> None:
        (requeue, stop), self._votes = divmod(self._votes, self._requeue_weight), 0
        if requeue and not self._has_requeued:
            self._has_requeued, self._wants_requeue = True, False
            self._requeue(self._trainer.strategy.cluster_environment.requeue_signal, None)  # type: ignore[attr-defined]
        if stop:
            self._connector.received_sigterm = True
            raise SIGTERMException
