"""Records what the Trainer feeds to ``training_step``, so that a step can evaluate it again.

Lightning's own closure is called once, first, so logs and hooks behave as under SGD. None of the
methods wrapped here is a documented extension point; tests/lightning pins each of them.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from torchprox._core.edits import version
from torchprox._core.evaluator import Clipping
from torchprox._core.guards import uninterrupted
from torchprox._core.patches import patched
from torchprox._trainers.optimizers import params_of, reevaluates, skipping
from torchprox._trainers.window import Window
from torchprox.lightning._evaluators import AutomaticEvaluator, ManualEvaluator, TrainerEvaluator
from torchprox.lightning._optimizers import prox_optimizers
from torchprox.lightning._precision import stock_scaler
from torchprox.lightning._recording import Recording, loss_of
from torchprox.optim.base import ProxOptimizer, runner_of
from torchprox.optim.progress import Progress


class Replay:
    """The wrappers around one Trainer's strategy and precision plugin, for one ``fit``."""

    def __init__(self, recording: Recording, before_step: Callable[[], None]) -> None:
        self._before_step = before_step
        self._recording, self._trainer = recording, recording.trainer
        self._transferred: list[tuple[int, int]] = []
        self._last_output: Any = None
        strategy = recording.trainer.strategy
        self._optimizer_step = strategy.optimizer_step
        self._batch_to_device = strategy.batch_to_device
        self._clip_gradients = strategy.precision_plugin.clip_gradients

    @contextmanager
    def installed(self) -> Iterator[None]:
        steps: dict[str, Any]
        if self._recording.module.automatic_optimization:
            steps = {
                "batch_to_device": self._transfer,
                "training_step": self._record,
                "optimizer_step": self._step_automatically,
            }
        else:
            steps = {"training_step": self._step_manually}
        plugin = {"backward": self._watch_backward, "clip_gradients": self._defer_clipping}
        with (
            patched(self._trainer.strategy, **steps),
            patched(self._trainer.precision_plugin, **plugin),
        ):
            yield

    def _transfer(self, *arguments: Any, **options: Any) -> Any:
        batch = self._batch_to_device(*arguments, **options)
        if any(map(reevaluates, prox_optimizers(self._trainer))):
            self._transferred = _versions(batch)
        return batch

    def _record(self, *arguments: Any) -> Any:
        self._before_step()
        optimizer = self._trainer.optimizers[0] if self._trainer.optimizers else None
        if not isinstance(optimizer, ProxOptimizer) or self._recording.only_forwards:
            return self._recording.training_step(*arguments)
        if self._trainer.fit_loop.batch_idx % self._trainer.accumulate_grad_batches == 0:
            self._recording.window = Window()
        template = skipping(optimizer)
        if template and template.estimator.rests(optimizer.param_groups):
            return self._idle_output(arguments)
        if reevaluates(optimizer):
            self._recording.hooks_edit_batches |= _versions(arguments[0]) != self._transferred
        with self._recording.window.record(optimizer, arguments, self._recording) as micro_batch:
            output = self._recording.training_step(*arguments)
        loss = loss_of(output)
        micro_batch.loss = None if loss is None else loss.detach()
        if template and template.estimator.may_rest:
            self._last_output = tree_map(_detached, output)
        return output

    def _idle_output(self, arguments: tuple[Any, ...]) -> Any:
        """Lightning insists on a loss, so a resting rank repeats its last, cut from the model."""
        # A rank that logged nothing in an epoch would miss the reductions at its end.
        if self._last_output is None or self._trainer.fit_loop.batch_idx == 0:
            before = self._recording.snapshot()
            self._last_output = tree_map(_detached, self._recording.training_step(*arguments))
            before.restore()
        last = self._last_output
        if (loss := loss_of(last)) is None:
            return None
        loss = loss.clone().requires_grad_()
        return {**last, "loss": loss} if isinstance(last, Mapping) else loss

    def _step_automatically(self, optimizer: Any, closure: Any, *rest: Any, **named: Any) -> Any:
        if self._recording.only_forwards and isinstance(optimizer, ProxOptimizer):
            return closure()  # Lightning would step on the gradients of the epoch before
        try:
            with self._bound(AutomaticEvaluator):
                return self._optimizer_step(optimizer, closure, *rest, **named)
        finally:
            self._recording.window = Window()

    def _step_manually(self, *arguments: Any) -> Any:
        def used_gradients(*_: Any) -> None:
            self._recording.loose_gradients = False

        self._before_step()
        with self._bound(ManualEvaluator), ExitStack() as hooks:
            for optimizer in self._trainer.optimizers:
                hooks.enter_context(optimizer.register_step_post_hook(used_gradients))
            return self._recording.training_step(*arguments)

    @contextmanager
    def _bound(self, evaluator: type[TrainerEvaluator]) -> Iterator[None]:
        """Bind for one call only: lr_find replaces the optimizers, and users step them later."""
        with ExitStack() as stack:
            # SLURM's handler saves a checkpoint, which must not catch the weights at a trial point.
            environment = getattr(self._trainer._accelerator_connector, "cluster_environment", None)
            if requeue_signal := getattr(environment, "requeue_signal", None):
                stack.enter_context(uninterrupted(requeue_signal))
            for optimizer in prox_optimizers(self._trainer):
                build = partial(evaluator, self._recording, optimizer)
                runner = runner_of(optimizer)
                progress = runner.progress or self._progress()
                stack.enter_context(patched(runner, evaluator=build, progress=progress))
            yield

    def _progress(self) -> Progress | None:
        bar = self._trainer.progress_bar_callback
        is_shown = self._trainer.is_global_zero and getattr(bar, "is_enabled", True)
        return Progress(bar.print) if bar is not None and is_shown else None

    def _watch_backward(self, *arguments: Any, **options: Any) -> None:
        self._recording.plain_backward(*arguments, **options)
        if self._recording.active is None:
            self._recording.loose_gradients = True
            self._keep_unedited_gradients()
        else:
            self._recording.active.note_gradients()

    def _keep_unedited_gradients(self) -> None:
        recording, trainer = self._recording, self._trainer
        may_be_edited = trainer.gradient_clip_val or recording.hooks_may_edit_gradients
        if may_be_edited and recording.window.before and not reevaluates(trainer.optimizers[0]):
            recording.window.keep_gradients(params_of(trainer.optimizers[0]), stock_scaler(trainer))

    def _defer_clipping(
        self, optimizer: Any, clip_val: float = 0.0, *rest: Any, **named: Any
    ) -> None:
        if self._recording.active is None:
            self._clip_gradients(optimizer, clip_val, *rest, **named)
        elif clip_val > 0:
            algorithm = rest[0] if rest else named.get("gradient_clip_algorithm", "norm")
            self._recording.active.clipping = Clipping(
                float(clip_val), by_value=algorithm == "value"
            )


def _versions(batch: Any) -> list[tuple[int, int]]:
    leaves = (leaf for leaf in tree_leaves(batch) if isinstance(leaf, Tensor))
    return [(id(leaf), version(leaf)) for leaf in leaves]


def _detached(leaf: Any) -> Any:
    return leaf.detach() if isinstance(leaf, Tensor) else leaf
