"""The callback that makes steps correct under a Trainer, and logs them."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from torchprox._core import Ranks
from torchprox._core.patches import original, patched
from torchprox.lightning import _checkpoints as checkpoints
from torchprox.lightning._full_gradient import check_source
from torchprox.lightning._logging import TrainerLog
from torchprox.lightning._optimizers import prox_optimizers
from torchprox.lightning._proxes import Proxes
from torchprox.lightning._recording import LoaderSource, Recording
from torchprox.lightning._refusals import refuse_what_cannot_work
from torchprox.lightning._replay import Replay
from torchprox.monitoring.metrics import Reference, copy_reference, pair_reference
from torchprox.optim.base import ProxOptimizer, runner_of


class ProxCallback(Callback):
    """Lets torchprox optimizers train an unchanged LightningModule.

    It replays each step's batches for the inner loop, supplies full gradients, and logs the
    ``prox/`` tags every ``log_every_n_steps``. It validates and saves the weights with the prox
    applied, for ProxSkip's family, or averaged, under ``average=True``, and leaves them so when
    training ends. Python side effects in ``training_step`` repeat with each evaluation;
    ``self.log``, torchmetrics and buffers do not. It also lets ``ProxSOAP`` and ``ProxAdam``
    measure their trust radius, and undoes the side effects of those few evaluations.

    Args:
        full_loader: the data of a full gradient, or a function that returns it. By default it is
            derived from the training loader, if that is map-style with one of torch's samplers.
        reference: weights to log the distance to: a model, or tensors in the order of the
            module's parameters.
    """

    def __init__(
        self, *, full_loader: LoaderSource = None, reference: Reference | None = None
    ) -> None:
        check_source(full_loader)
        self._full_loader = full_loader
        self._reference = copy_reference(reference)
        self._installed = ExitStack()
        self._proxes: Proxes | None = None
        self._requeuing = False
        self._followed: list[ProxOptimizer] = []
        self._log: TrainerLog | None = None
        self._resume: checkpoints.Resume | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._uninstall()
        if stage != "fit":
            return
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        if sum(isinstance(callback, ProxCallback) for callback in callbacks) > 1:
            raise ValueError("The Trainer has two ProxCallbacks. One serves all optimizers.")
        recording = Recording(trainer, pl_module, self._full_loader)
        install = self._installed.enter_context
        self._proxes = proxes = Proxes(trainer)
        install(Replay(recording, partial(self._before_step, proxes, recording)).installed())
        install(proxes.installed())
        # on_save_checkpoint would miss checkpoints of weights only. This wrapper stays after the
        # fit, for trainer.save_checkpoint.
        connector: Any = trainer._checkpoint_connector
        original(connector, "dump_checkpoint")
        connector.dump_checkpoint = partial(self._dump, trainer, proxes)
        if not checkpoints.trains_locally(trainer):  # whose ranks first agree to requeue
            handler = original(trainer._signal_connector, "_slurm_sigusr_handler_fn")
            requeue = partial(self._requeue, handler)
            install(patched(trainer._signal_connector, _slurm_sigusr_handler_fn=requeue))

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._uninstall()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._uninstall()

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if trainer.state.fn == "fit":
            self._resume = checkpoints.Resume(trainer, checkpoint)
            self._resume.restore()
        elif self._proxes is not None:  # of an interrupted fit, whose weights are gone now
            self._proxes.is_final = True

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for optimizer in prox_optimizers(trainer):
            refuse_what_cannot_work(trainer, pl_module, optimizer)
        if self._resume is not None:  # again, since setting up may have broadcast and drawn
            self._resume.restore()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if prox_optimizers(trainer) and trainer.world_size > 1:
            count = {"number of training batches": trainer.num_training_batches}
            Ranks().require_equal(count, trainer.strategy.root_device)
        if self._resume is not None:
            self._resume.adapt_optimizers()
        self._follow(trainer, pl_module)

    def on_train_batch_start(self, *_: Any, **__: Any) -> None:
        self._resume = None
        if self._log is not None:
            self._log.before_batch()

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        if self._log is not None:
            self._log.after_batch()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit":
            self._finish_resumed_epoch()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._finish_resumed_epoch()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._log is not None:
            self._log.finish()

    def _before_step(self, proxes: Proxes, recording: Recording) -> None:
        """After every hook that may have swapped the optimizers."""
        proxes.before_step(recording.only_forwards)
        if self._log is not None and prox_optimizers(recording.trainer) != self._followed:
            self._follow(recording.trainer, recording.module)
            self._log.before_batch()

    def _follow(self, trainer: Trainer, module: LightningModule) -> None:
        self._followed = prox_optimizers(trainer)
        for optimizer in self._followed:
            refuse_what_cannot_work(trainer, module, optimizer)
            runner_of(optimizer).trained_module = module
        if self._log is not None:
            self._log.close()
        reference = pair_reference(module.parameters(), self._reference)
        self._log = TrainerLog(trainer, self._followed, reference)

    def _finish_resumed_epoch(self) -> None:
        """If an epoch had no batch left, take back what opening its loader has drawn."""
        if self._resume is not None and self._log is not None:
            self._resume.restore_generators()
            self._resume = None

    def _dump(self, trainer: Trainer, proxes: Proxes, *arguments: Any, **options: Any) -> Any:
        connector = trainer._checkpoint_connector
        plain = partial(type(connector).dump_checkpoint, connector, *arguments, **options)
        if checkpoints.out_of_step(trainer) or (self._requeuing and trainer.world_size > 1):
            return checkpoints.without_operators(plain())
        with proxes.raw():
            checkpoint = checkpoints.dump(trainer, plain, proxes.previewed)
        return checkpoints.without_operators(checkpoint)

    def _requeue(self, handler: Callable[..., None], *received: Any) -> None:
        """SLURM's signal reaches each rank at another step, so no collective may follow it."""
        with patched(self, _requeuing=True):
            handler(*received)

    def _uninstall(self) -> None:
        self._installed.close()
        if self._log is not None:
            self._log.close()
        self._log = self._resume = None
        self._followed = []
