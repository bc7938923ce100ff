"""The callback that makes steps correct under a Trainer, and logs them."""

import inspect
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from torchprox._core.ranks import Ranks
from torchprox.lightning import _checkpoints as checkpoints
from torchprox.lightning._full_gradient import LoaderSource
from torchprox.lightning._logging import TrainerLog
from torchprox.lightning._patches import patched
from torchprox.lightning._precision import ProxMixedPrecision
from torchprox.lightning._replay import Replay
from torchprox.monitoring.figures import Reference, copy_reference, pair_reference
from torchprox.optim.base import ProxOptimizer
from torchprox.optim.prox_skipping import ProxSkipping

_UNSUPPORTED_STRATEGIES = {"FSDPStrategy", "DeepSpeedStrategy", "XLAStrategy", "XLAFSDPStrategy"}


class ProxCallback(Callback):
    """Lets torchprox optimizers train an unchanged LightningModule.

    It replays each step's batches for the inner loop, supplies full gradients, and logs the
    ``prox/`` tags every ``log_every_n_steps``. For ProxSkip's family it validates and saves the
    weights with the prox applied, and applies it for good when training ends. Python side effects
    in ``training_step`` repeat with each evaluation; ``self.log``, torchmetrics and buffers do not.

    Args:
        full_loader: the data of a full gradient, or a function that returns it. By default it is
            derived from the training loader, if that is map-style with one of torch's samplers.
        reference: weights to log the distance to: a model, or tensors in the order of the
            module's parameters.
    """

    def __init__(
        self, *, full_loader: LoaderSource = None, reference: Reference | None = None
    ) -> None:
        if isinstance(full_loader, Iterator):
            raise TypeError("full_loader is an iterator, good for one pass. Pass a DataLoader.")
        self._full_loader = full_loader
        self._reference = copy_reference(reference)
        self._installed = ExitStack()
        self._preview = ExitStack()
        self._log: TrainerLog | None = None
        self._resume: checkpoints.Resume | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._uninstall()
        if stage != "fit":
            return
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        if sum(isinstance(callback, ProxCallback) for callback in callbacks) > 1:
            raise ValueError("The Trainer has two ProxCallbacks. One serves all optimizers.")
        self._installed.enter_context(Replay(trainer, pl_module, self._full_loader).installed())
        if not checkpoints.trains_locally(trainer):  # LocalStrategy does this itself
            save = trainer.strategy.save_checkpoint

            # on_save_checkpoint would miss checkpoints that hold weights only.
            def save_completed(checkpoint: dict[str, Any], *rest: Any, **options: Any) -> None:
                checkpoints.complete(trainer, checkpoint)
                save(checkpoint, *rest, **options)

            self._installed.enter_context(patched(trainer.strategy, save_checkpoint=save_completed))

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

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for optimizer in _prox_optimizers(trainer):
            _refuse_what_cannot_work(trainer, pl_module, optimizer)
        if self._resume is not None:  # again, since setting up may have broadcast and drawn
            self._resume.restore()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        optimizers = _prox_optimizers(trainer)
        for optimizer in optimizers:
            optimizer._link.module = pl_module
        if optimizers and trainer.world_size > 1:
            Ranks().require_equal({"number of training batches": trainer.num_training_batches})
        if self._resume is not None:
            self._resume.adapt_optimizers()
            self._resume = None
        reference = pair_reference(pl_module.parameters(), self._reference)
        self._log = TrainerLog(trainer, optimizers, reference)

    def on_train_batch_start(self, *_: Any, **__: Any) -> None:
        if self._log is not None:
            self._log.before_batch()

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        if self._log is not None:
            self._log.after_batch()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit":
            self._preview.enter_context(checkpoints.usable_weights(trainer))

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._preview.close()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for optimizer in _prox_optimizers(trainer):
            if isinstance(optimizer, ProxSkipping) and optimizer._between_proxes:
                optimizer.apply_prox()
        if self._log is not None:
            self._log.finish()

    def _uninstall(self) -> None:
        self._preview.close()
        self._installed.close()
        if self._log is not None:
            self._log.close()
        self._log = self._resume = None


def _prox_optimizers(trainer: Trainer) -> list[ProxOptimizer]:
    return [optimizer for optimizer in trainer.optimizers if isinstance(optimizer, ProxOptimizer)]


def _refuse_what_cannot_work(
    trainer: Trainer, module: LightningModule, optimizer: ProxOptimizer
) -> None:
    name, plugin = type(optimizer).__name__, trainer.precision_plugin
    if _UNSUPPORTED_STRATEGIES & {base.__name__ for base in type(trainer.strategy).__mro__}:
        raise ValueError(
            f"{name} does not work with {type(trainer.strategy).__name__}. Use DDP, or FSDP2 "
            "through ModelParallelStrategy."
        )
    stock_scaler = getattr(plugin, "scaler", None) and not isinstance(plugin, ProxMixedPrecision)
    if stock_scaler and (optimizer._reevaluates or checkpoints.trains_locally(trainer)):
        raise ValueError(
            f"Lightning's 16-mixed plugin passes no closure and drops steps, which {name} cannot "
            "work with. Use precision='bf16-mixed', or leave precision out and pass "
            "Trainer(plugins=[torchprox.lightning.ProxMixedPrecision()])."
        )
    takes_iterator = "dataloader_iter" in inspect.signature(module.training_step).parameters
    if takes_iterator and optimizer._reevaluates and module.automatic_optimization:
        raise ValueError(
            f"{name} evaluates each batch several times, but training_step(dataloader_iter) takes "
            "a new one in every call. Use training_step(batch, batch_idx)."
        )
