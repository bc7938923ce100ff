"""Wraps a Trainer's methods, so that any subclass's own still run.

The wrapped methods that begin with an underscore are no documented extension points, and
tests/huggingface pins each of them.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial, wraps
from typing import Any

from transformers import Trainer, TrainerCallback

from torchprox._core.patches import original, patched
from torchprox._trainers.optimizers import finishes, is_ramping
from torchprox.huggingface import _checkpoints as checkpoints
from torchprox.huggingface._logging import TrainerLog
from torchprox.huggingface._replay import Replay
from torchprox.monitoring.metrics import Reference, copy_reference, pair_reference
from torchprox.optim.base import ProxOptimizer

_MARK = "_torchprox_attachment"


def attach(
    trainer: Trainer,
    *,
    full_loader: Iterable[Any] | None = None,
    reference: Reference | None = None,
) -> None:
    """Let a torchprox optimizer train under this Trainer, or under any subclass of it.

    The optimizer gets a closure over each accumulation window, which inner loops and calibration
    need, and full gradients. The Trainer then evaluates and saves the weights with the prox or the
    average applied, leaves them so when training ends, resumes exactly, and logs the ``prox/``
    tags. While pruning has not reached its target, no checkpoint counts as the best.

    Args:
        trainer: one that has been given the optimizer, or its class in
            ``optimizer_cls_and_kwargs``.
        full_loader: the batches of a full gradient, which hold each sample once. By default they
            are derived from the training set, if that is map-style and sampled uniformly.
        reference: weights to log the distance to: a model, or tensors in the order of the model's
            parameters.

    Examples:
        >>> trainer = Trainer(model, arguments, train_dataset=data, optimizers=(optimizer, None))
        >>> torchprox.huggingface.attach(trainer)
        >>> trainer.train()
    """
    if not isinstance(trainer, Trainer):
        raise TypeError(f"attach needs a transformers.Trainer, but got {type(trainer).__name__}.")
    if hasattr(trainer, _MARK):
        raise ValueError("attach has been called on this Trainer already. Once is enough.")
    if trainer.is_deepspeed_enabled:
        raise ValueError("torchprox does not work with DeepSpeed. Use DDP or FSDP2.")
    if isinstance(full_loader, Iterator):
        raise TypeError("full_loader is an iterator, good for one pass. Pass a DataLoader.")
    setattr(trainer, _MARK, _Attachment(trainer, full_loader, copy_reference(reference)))


class _Attachment(TrainerCallback):
    def __init__(self, trainer: Trainer, full_loader: Iterable[Any] | None, reference: Any) -> None:
        self._trainer, self._full_loader, self._reference = trainer, full_loader, reference
        self._loop = ExitStack()
        """Undoes what one training loop needs. A search for the batch size runs several."""
        self._replay: Replay | None = None
        self._log: TrainerLog | None = None
        self._is_final = True
        """Whether the model's weights are those to use. After an interruption they are not."""
        for name in ("evaluate", "predict", "save_model"):
            setattr(trainer, name, _surrounded(getattr(trainer, name), self._previewed))
        trainer.train = _surrounded(trainer.train, self._training)

    def on_train_begin(self, *_: Any, train_dataloader: Any, **__: Any) -> None:
        self._end_loop()
        trainer = self._trainer
        if (optimizer := self._optimizer) is None:
            warnings.warn(
                "attach does nothing, since this Trainer has no torchprox optimizer. Pass one as "
                "Trainer(optimizers=(optimizer, None)).",
                stacklevel=2,
            )
            return
        self._is_final = False
        self._replay = Replay(trainer, optimizer, train_dataloader, self._full_loader)
        reference = pair_reference(trainer.model.parameters(), self._reference)
        self._log = TrainerLog(trainer, optimizer, reference)
        self._loop.enter_context(self._replay.installed())
        self._loop.enter_context(self._log.installed())

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        if self._replay and self._log:
            self._replay.begin_step()

    def on_pre_optimizer_step(self, *_: Any, **__: Any) -> None:
        if self._log:
            self._log.before_step()

    def on_step_end(self, *_: Any, **__: Any) -> None:
        if self._replay and self._log:
            self._replay.end_step()
            self._log.after_step()

    @property
    def _optimizer(self) -> ProxOptimizer | None:
        """Accelerate wraps it once more in each call of ``train``."""
        found = self._trainer.optimizer
        while found is not None and not isinstance(found, ProxOptimizer):
            found = getattr(found, "optimizer", None)
        return found

    @contextmanager
    def _training(self) -> Iterator[None]:
        trainer = self._trainer
        wrappers: dict[str, Callable[..., Any]] = {
            "log": self._write_log,
            "_save_optimizer_and_scheduler": self._save_optimizer,
            "_load_optimizer_and_scheduler": self._load_optimizer,
            "_determine_best_metric": self._determine_best,
            "_load_best_model": self._load_best,
        }
        bound = {name: partial(each, original(trainer, name)) for name, each in wrappers.items()}
        with patched(trainer, **bound), ExitStack() as stack:
            on_save = _surrounded(trainer.callback_handler.on_save, self._previewed)
            stack.enter_context(patched(trainer.callback_handler, on_save=on_save))
            trainer.add_callback(self)  # last, when TensorBoard's has its writer
            stack.callback(trainer.remove_callback, self)
            stack.callback(self._end_loop)
            yield
            self._finish()

    @contextmanager
    def _previewed(self) -> Iterator[None]:
        optimizer = None if self._is_final else self._optimizer
        with ExitStack() as stack:
            for finish in finishes(filter(None, [optimizer])):
                stack.enter_context(finish.preview())
            stack.enter_context(patched(self, _is_final=True))  # evaluate may call itself
            yield

    def _finish(self) -> None:
        if not self._is_final:
            for finish in finishes(filter(None, [self._optimizer])):
                finish.apply()
            self._is_final = True

    def _end_loop(self) -> None:
        self._loop.close()
        self._replay = self._log = None

    def _write_log(
        self, log: Callable[..., None], logs: dict[str, Any], *rest: Any, **named: Any
    ) -> None:
        if self._replay and self._log and not self._replay.is_in_step:
            if "train_runtime" in logs:  # the summary, before callbacks hear of the end
                self._finish()
                logs = logs | self._log.finish()
            elif "loss" in logs:
                logs = logs | self._log.scalars()
        log(logs, *rest, **named)

    def _save_optimizer(self, save: Callable[[str], None], output_dir: str) -> None:
        if optimizer := self._optimizer:
            checkpoints.save(self._trainer, optimizer, output_dir)
        save(output_dir)

    def _load_optimizer(self, load: Callable[[str | None], None], checkpoint: str | None) -> None:
        if (optimizer := self._optimizer) and checkpoint is not None:
            checkpoints.load(optimizer, checkpoint)
        load(checkpoint)

    def _determine_best(self, determine: Callable[..., bool], *rest: Any, **named: Any) -> bool:
        """A score from within a ramp is that of a model with too few zeros."""
        optimizer = self._optimizer
        return not (optimizer and is_ramping(optimizer)) and determine(*rest, **named)

    def _load_best(self, load: Callable[[], None]) -> None:
        self._finish()  # or it would be applied to the best weights
        load()


def _surrounded(
    method: Callable[..., Any], context: Callable[[], AbstractContextManager[Any]]
) -> Callable[..., Any]:
    @wraps(method)
    def call(*arguments: Any, **options: Any) -> Any:
        with context():
            return method(*arguments, **options)

    return call
