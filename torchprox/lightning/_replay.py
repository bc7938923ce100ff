"""Records what the Trainer feeds to ``training_step``, so that a step can evaluate it again.

Lightning's own closure is called once, first, so logs and hooks behave as under SGD. None of the
methods wrapped here is a documented extension point; tests/lightning pins each of them.
"""

import copy
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map

from torchprox._core.clipping import Clipping
from torchprox._core.interrupts import uninterrupted
from torchprox._core.snapshot import Snapshot
from torchprox.lightning._evaluators import (
    GRADIENT_HOOKS,
    AutomaticEvaluator,
    ManualEvaluator,
    TrainerEvaluator,
)
from torchprox.lightning._full_gradient import LoaderSource
from torchprox.lightning._patches import patched
from torchprox.optim.base import ProxOptimizer
from torchprox.optim.federated import GradSkip


@dataclass
class _MicroBatch:
    arguments: tuple[Any, ...]
    before: Snapshot
    loss: Tensor | None = None

    def fresh_arguments(self) -> tuple[Any, ...]:
        return _copied(self.arguments)


class Replay:
    """The wrappers around one Trainer's strategy and precision plugin, for one ``fit``."""

    def __init__(
        self, trainer: Trainer, module: LightningModule, full_loader: LoaderSource
    ) -> None:
        self.trainer, self.module, self.full_loader = trainer, module, full_loader
        self.window: list[_MicroBatch] = []
        self.modules: list[nn.Module] = []
        """All submodules, as of the latest micro-batch."""
        self.active: TrainerEvaluator | None = None
        self.loose_gradients = False
        """Whether a backward pass outside of any step has run since the last one."""
        self.hooks_edit_batches = False
        self._transferred: list[tuple[int, int]] = []
        self._last_output: Any = None
        strategy, plugin = trainer.strategy, trainer.precision_plugin
        self._training_step, self._optimizer_step = strategy.training_step, strategy.optimizer_step
        self._batch_to_device = strategy.batch_to_device
        self._backward, self._clip_gradients = plugin.backward, plugin.clip_gradients
        self.hooks_may_edit_gradients = any(
            _overrides(owner, hook)
            for owner in (module, *trainer.callbacks)  # type: ignore[attr-defined]
            for hook in GRADIENT_HOOKS
        )

    @contextmanager
    def installed(self) -> Iterator[None]:
        steps: dict[str, Any]
        if self.module.automatic_optimization:
            steps = {
                "batch_to_device": self._transfer,
                "training_step": self._record,
                "optimizer_step": self._step_automatically,
            }
        else:
            steps = {"training_step": self._step_manually}
        plugin = {"backward": self._watch_backward, "clip_gradients": self._defer_clipping}
        with (
            patched(self.trainer.strategy, **steps),
            patched(self.trainer.precision_plugin, **plugin),
        ):
            yield

    def forward(self, *arguments: Any) -> Tensor | None:
        output = self._training_step(*arguments)
        self.trainer.strategy.post_training_step()
        return _loss_of(output)

    def backward(self, loss: Tensor) -> None:
        self._backward(loss, self.module, self.trainer.optimizers[0])

    def muted(self) -> Any:
        return patched(self.module, log=_ignore, log_dict=_ignore)

    def _transfer(self, *arguments: Any, **options: Any) -> Any:
        batch = self._batch_to_device(*arguments, **options)
        self._transferred = _versions(batch)
        return batch

    def _record(self, *arguments: Any) -> Any:
        optimizer = self.trainer.optimizers[0] if self.trainer.optimizers else None
        if not isinstance(optimizer, ProxOptimizer):
            return self._training_step(*arguments)
        if self.trainer.fit_loop.batch_idx % self.trainer.accumulate_grad_batches == 0:
            self.window = []
        if isinstance(optimizer, GradSkip) and optimizer._resting:
            return self._idle_output(arguments)
        self.hooks_edit_batches |= _versions(arguments[0]) != self._transferred
        kept = _copied(arguments) if optimizer._reevaluates else arguments
        self.window.append(_MicroBatch(kept, self._snapshot()))
        output = self._training_step(*arguments)
        loss = _loss_of(output)
        self.window[-1].loss = None if loss is None else loss.detach()
        if isinstance(optimizer, GradSkip):
            self._last_output = tree_map(_detached, output)
        return output

    def _idle_output(self, arguments: tuple[Any, ...]) -> Any:
        """Lightning insists on a loss, so a resting rank repeats its last, cut from the model."""
        # A rank that logged nothing in an epoch would miss the reductions at its end.
        if self._last_output is None or self.trainer.fit_loop.batch_idx == 0:
            before = self._snapshot()
            self._last_output = tree_map(_detached, self._training_step(*arguments))
            before.restore()
        last = self._last_output
        if (loss := _loss_of(last)) is None:
            return None
        loss = loss.clone().requires_grad_()
        return {**last, "loss": loss} if isinstance(last, Mapping) else loss

    def _snapshot(self) -> Snapshot:
        self.modules = list(self.module.modules())
        return Snapshot(self.modules, [self.module.device])

    def _step_automatically(self, *arguments: Any, **options: Any) -> Any:
        try:
            with self._bound(AutomaticEvaluator):
                return self._optimizer_step(*arguments, **options)
        finally:
            self.window = []

    def _step_manually(self, *arguments: Any) -> Any:
        def used_gradients(*_: Any) -> None:
            self.loose_gradients = False

        with self._bound(ManualEvaluator), ExitStack() as hooks:
            for optimizer in self.trainer.optimizers:
                hooks.enter_context(optimizer.register_step_post_hook(used_gradients))
            return self._training_step(*arguments)

    @contextmanager
    def _bound(self, evaluator: type[TrainerEvaluator]) -> Iterator[None]:
        """Bind for one call only: lr_find replaces the optimizers, and users step them later."""
        with ExitStack() as stack:
            # SLURM's handler saves a checkpoint, which must not catch the weights at a trial point.
            environment = getattr(self.trainer._accelerator_connector, "cluster_environment", None)
            if requeue_signal := getattr(environment, "requeue_signal", None):
                stack.enter_context(uninterrupted(requeue_signal))
            for optimizer in self.trainer.optimizers:
                if isinstance(optimizer, ProxOptimizer):
                    build = partial(evaluator, self, optimizer)
                    stack.enter_context(patched(optimizer._link, evaluator=build))
            yield

    def _watch_backward(self, *arguments: Any, **options: Any) -> None:
        self._backward(*arguments, **options)
        if self.active is None:
            self.loose_gradients = True
        else:
            self.active.note_gradients()

    def _defer_clipping(
        self, optimizer: Any, clip_val: float = 0.0, *rest: Any, **named: Any
    ) -> None:
        if self.active is None:
            self._clip_gradients(optimizer, clip_val, *rest, **named)
        elif clip_val > 0:
            algorithm = rest[0] if rest else named.get("gradient_clip_algorithm", "norm")
            self.active.clipping = Clipping(float(clip_val), by_value=algorithm == "value")


def _loss_of(output: Any) -> Tensor | None:
    loss = output.get("loss") if isinstance(output, Mapping) else output
    return loss if isinstance(loss, Tensor) else None


def _copied(value: Any) -> Any:
    """``training_step`` may edit its batch in place."""
    # This runs in every evaluation, and the usual batches need no pytree.
    if type(value) in (tuple, list):
        return type(value)(map(_copied, value))
    if isinstance(value, Tensor):
        return _copied_leaf(value)
    return value if type(value) is int else tree_map(_copied_leaf, value)


def _copied_leaf(leaf: Any) -> Any:
    if isinstance(leaf, Tensor):
        if leaf.grad_fn is not None:
            raise ValueError(
                "The batch was computed from trainable tensors, and a replay cannot follow that. "
                "Move the computation from the batch hook into training_step."
            )
        return leaf.detach().clone().requires_grad_(leaf.requires_grad)
    return copy.deepcopy(leaf)


def _versions(batch: Any) -> list[tuple[int, int]]:
    leaves = (leaf for leaf in tree_leaves(batch) if isinstance(leaf, Tensor))
    return [(id(leaf), 0 if leaf.is_inference() else leaf._version) for leaf in leaves]


def _detached(leaf: Any) -> Any:
    return leaf.detach() if isinstance(leaf, Tensor) else leaf


def _ignore(*_: Any, **__: Any) -> None:
    pass


def _overrides(owner: object, hook: str) -> bool:
    method = getattr(owner, hook, None)
    origin = getattr(method, "__module__", None) or ""
    return method is not None and not origin.startswith(("lightning.", "pytorch_lightning."))
