"""A step's evaluations under a Trainer, with automatic and with manual optimization."""

from contextlib import ExitStack, nullcontext
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Tensor

from torchprox._core import Ranks
from torchprox._core.evaluator import Evaluator, Request
from torchprox._core.patches import patched
from torchprox._core.ranks import ALONE
from torchprox._core.snapshot import Snapshot
from torchprox._trainers import gradients
from torchprox._trainers.optimizers import reevaluates
from torchprox._trainers.window import WindowEvaluator
from torchprox.lightning._checkpoints import trains_locally
from torchprox.lightning._full_gradient import TrainerFullClosure, count_samples
from torchprox.lightning._precision import stock_scaler
from torchprox.lightning._recording import GRADIENT_HOOKS, Recording
from torchprox.optim.base import ProxOptimizer, runner_of
from torchprox.optim.callback_check import comes_from_lightning
from torchprox.sampling import IndexedBatch

_AUTOCAST = {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}
_HOW_TO_CLIP = "Trainer(gradient_clip_val=...) or self.clip_gradients()"


class TrainerEvaluator(Evaluator):
    """Mutes logs after the first evaluation, and keeps gradient edits out of all of them."""

    def __init__(
        self, recording: Recording, optimizer: ProxOptimizer, request: Request, params: list[Tensor]
    ) -> None:
        runner, request = runner_of(optimizer), replace(request, managed=True)
        super().__init__(
            request, params, recording.module, runner.closure_monitor, runner.precision
        )
        self._recorder = recording
        self._name, self._reevaluates = type(optimizer).__name__, reevaluates(optimizer)
        self._repeating: ExitStack | None = None
        self._unedited: Tensor | None = None
        self.may_overflow = recording.trainer.precision_plugin.precision == "16-mixed"
        self._autocast = _AUTOCAST.get(recording.trainer.precision_plugin.precision)

    def first(self) -> Any:
        with patched(self._recorder, active=self) if self._reevaluates else nullcontext():
            loss = super().first()
        self.precision.allow_for(self._autocast)
        if self._unedited is not None:
            hooks = ", ".join(GRADIENT_HOOKS)
            gradients.refuse_edits(self._unedited, self._params, self._name, hooks, _HOW_TO_CLIP)
        return loss

    def why_not_repeatable(self) -> str | None:
        return None if self._reevaluates else super().why_not_repeatable()

    def note_gradients(self) -> None:
        if self._recorder.hooks_may_edit_gradients and not self.evaluations:
            self._unedited = gradients.fingerprint(self._params)

    def _snapshot_before(self) -> Snapshot | None:
        return super()._snapshot_before() if self._reevaluates else None

    def _call(self, closure: Any) -> Any:
        if self.evaluations and self._repeating is None:  # once for all the repeats
            self._repeating = ExitStack()
            self._repeating.enter_context(patched(self.module, log=_ignore, log_dict=_ignore))
            self._repeating.enter_context(patched(self._recorder, active=self))
            trainer = self._recorder.trainer
            self._repeating.enter_context(
                patched(trainer, _loggers=[DummyLogger() for _ in trainer.loggers])
            )
        return super()._call(closure)

    def _end_repeats(self) -> None:
        if self._repeating is not None:
            self._repeating.close()
            self._repeating = None
        super()._end_repeats()


class AutomaticEvaluator(WindowEvaluator, TrainerEvaluator):
    """Replays the whole accumulation window."""

    _recorder: Recording

    def first(self) -> Any:
        super().first()
        window = self._recorder.window.micro_batches
        if window:
            self._before = window[0].before
            self.unedited_gradients = self._recorder.window.gradients
        if self.index is None and len(window) == 1 and self._reevaluates:
            batch = window[0].arguments[0]
            self.index = batch.component if isinstance(batch, IndexedBatch) else None
        if self.full_closure is None and self._reevaluates and window:
            with_index = len(window[0].arguments) > 1
            self.full_closure = TrainerFullClosure(self._recorder, with_index)
        return self._total(self._recorder.window.losses)

    def why_not_repeatable(self) -> str | None:
        if self._reevaluates:
            return None
        trainer = self._recorder.trainer
        ranks = ALONE if trains_locally(trainer) else Ranks()
        return self._recorder.window.obstacle(ranks, trainer.strategy.root_device)

    def samples(self) -> int | None:
        window = self._recorder.window.micro_batches
        batches = (each.arguments[0] for each in window if each.loss is not None)
        try:
            return sum(map(count_samples, batches))
        except MisconfigurationException:
            raise TypeError(
                f"{self._name} weighs each rank by its samples, and cannot count those of this "
                "batch. Pass count=, the size of this rank's shard."
            ) from None

    def _modules(self) -> list[torch.nn.Module]:
        return self._recorder.modules

    def _replay(self) -> Tensor | None:
        recording, scaler = self._recorder, stock_scaler(self._recorder.trainer)
        count = recording.trainer.accumulate_grad_batches

        def evaluate(*arguments: Any) -> Tensor | None:
            if (loss := recording.forward(*arguments)) is not None:
                share = loss if count == 1 else loss / count
                recording.backward(scaler.scale(share) if scaler else share)
            return loss

        no_sync = getattr(recording.trainer.strategy, "block_backward_sync", nullcontext)
        losses = recording.window.replay(evaluate, no_sync)
        if scaler:
            gradients.rescale(scaler, (param.grad for param in self._params), -1)
        return self._total(losses)

    def _total(self, losses: list[Tensor]) -> Tensor | None:
        """Lightning divides a short last window by the full count too."""
        count = self._recorder.trainer.accumulate_grad_batches
        if not losses:
            return None
        return losses[0] if count == 1 else torch.stack(losses).sum() / count


class ManualEvaluator(TrainerEvaluator):
    """Calls the user's closure again, without the hooks that Lightning wrapped it in."""

    def first(self) -> Any:
        if self._reevaluates:
            if getattr(self._users_closure, "__name__", "") == "do_nothing_closure":
                raise ValueError(
                    f"{self._name} evaluates the loss several times a step. "
                    "Call optimizer.step(closure=closure), where closure() computes the loss, "
                    "calls self.manual_backward(loss) and returns it."
                )
            if self._recorder.loose_gradients and any(p.grad is not None for p in self._params):
                raise ValueError(
                    "manual_backward was called outside of the closure, and the step could not "
                    "repeat that. Accumulate inside the closure: keep the batches, and loop over "
                    "them there."
                )
            self._clears_gradients = True
        return super().first()

    def skip(self) -> None:
        pass

    @property
    def _users_closure(self) -> Any:
        closure: Any = self.closure
        closure = closure.args[-1] if comes_from_lightning(closure) else closure
        return getattr(closure, "users_closure", closure)

    def _replay(self) -> Any:
        return self._users_closure()


def _ignore(*_: Any, **__: Any) -> None:
    pass
