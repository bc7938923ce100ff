"""A step's evaluations under a Trainer, with automatic and with manual optimization."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Tensor

from torchprox._core import Ranks, tensors
from torchprox._core.evaluator import Evaluator, Request
from torchprox._core.patches import patched
from torchprox._core.ranks import ALONE
from torchprox._core.snapshot import Snapshot
from torchprox.lightning._checkpoints import trains_locally
from torchprox.lightning._full_gradient import TrainerFullClosure, count_samples
from torchprox.lightning._optimizers import reevaluates
from torchprox.lightning._precision import rescale, stock_scaler
from torchprox.lightning._recording import GRADIENT_HOOKS, Recording, copied
from torchprox.lightning._side_effects import PythonSnapshot
from torchprox.optim.base import ProxOptimizer, runner_of
from torchprox.optim.callback_check import comes_from_lightning
from torchprox.sampling import IndexedBatch

_MIXED_ROUNDING = {"bf16-mixed": 2.0**-7, "16-mixed": 2.0**-10}


class TrainerEvaluator(Evaluator):
    """Mutes logs after the first evaluation, and keeps gradient edits out of all of them."""

    def __init__(
        self, recording: Recording, optimizer: ProxOptimizer, request: Request, params: list[Tensor]
    ) -> None:
        runner, request = runner_of(optimizer), replace(request, managed=True)
        super().__init__(
            request, params, recording.module, runner.closure_monitor, runner.precision
        )
        self._recording = recording
        self._name, self._reevaluates = type(optimizer).__name__, reevaluates(optimizer)
        self._repeating: ExitStack | None = None
        self._unedited: Tensor | None = None
        self.may_overflow = recording.trainer.precision_plugin.precision == "16-mixed"
        self._rounding = _MIXED_ROUNDING.get(recording.trainer.precision_plugin.precision, 0.0)

    def first(self) -> Any:
        with patched(self._recording, active=self) if self._reevaluates else nullcontext():
            loss = super().first()
        # A compiled graph does not show its dtypes.
        self.precision.epsilon = max(self.precision.epsilon, self._rounding)
        if self._unedited is not None:
            self._refuse_edits(self._unedited)
        return loss

    def why_not_repeatable(self) -> str | None:
        return None if self._reevaluates else super().why_not_repeatable()

    def note_gradients(self) -> None:
        if self._recording.hooks_may_edit_gradients and not self.evaluations:
            self._unedited = self._fingerprint()

    def _snapshot_before(self) -> Snapshot | None:
        return super()._snapshot_before() if self._reevaluates else None

    def _call(self, closure: Any) -> Any:
        if self.evaluations and self._repeating is None:  # once for all the repeats
            self._repeating = ExitStack()
            self._repeating.enter_context(patched(self.module, log=_ignore, log_dict=_ignore))
            self._repeating.enter_context(patched(self._recording, active=self))
            trainer = self._recording.trainer
            self._repeating.enter_context(
                patched(trainer, _loggers=[DummyLogger() for _ in trainer.loggers])
            )
        return super()._call(closure)

    def _end_repeats(self) -> None:
        if self._repeating is not None:
            self._repeating.close()
            self._repeating = None
        super()._end_repeats()

    def _fingerprint(self) -> Tensor:
        grads = [tensors.local(p.grad) for p in self._params if p.grad is not None]
        dense = [tensors.plain(grad.to_dense()) for grad in grads] or [torch.zeros(())]
        numbers = [*tensors.foreach(torch._foreach_norm, dense), *(grad.sum() for grad in dense)]
        return torch.stack([number.float().to(dense[0].device) for number in numbers])

    def _refuse_edits(self, before: Tensor) -> None:
        after = self._fingerprint()
        same_shape = before.shape == after.shape
        if same_shape and (
            torch.isclose(before, after, 1e-6, 0.0).all() | ~before.isfinite().all()
        ):
            return
        raise RuntimeError(
            f"A hook ({', '.join(GRADIENT_HOOKS)}) changed the gradients. "
            f"{self._name} evaluates several times a step, and the change would reach only the "
            "first. To clip, use Trainer(gradient_clip_val=...) or self.clip_gradients(); for "
            "other edits, use Tensor.register_hook or change the loss."
        )


class AutomaticEvaluator(TrainerEvaluator):
    """Replays the whole accumulation window."""

    def first(self) -> Any:
        super().first()
        window = self._recording.window
        if window:
            self._before = window[0].before
            self.unedited_gradients = next((m.gradients for m in window if m.gradients), None)
        if self.index is None and len(window) == 1 and self._reevaluates:
            batch = window[0].arguments[0]
            self.index = batch.component if isinstance(batch, IndexedBatch) else None
        if self.full_closure is None and self._reevaluates and window:
            with_index = len(window[0].arguments) > 1
            self.full_closure = TrainerFullClosure(self._recording, with_index)
        return self._total([micro_batch.loss for micro_batch in window])

    def why_not_repeatable(self) -> str | None:
        if self._reevaluates:
            return None
        trainer, window = self._recording.trainer, self._recording.window
        found = next((each.obstacle for each in window if each.obstacle), None)
        if not (found or (window and all(each.before for each in window))):
            found = "Pass calibrate=True"
        # A replay's backward pass is a collective, so the ranks go ahead together or not at all.
        ranks = ALONE if trains_locally(trainer) else Ranks()
        return next(filter(None, ranks.gather(found, trainer.strategy.root_device)), None)

    def abort(self, draws_again: bool) -> None:
        # A step that only probes leaves what its first evaluation did, as all its other steps do.
        window = self._recording.window
        self._before = window[0].before if window and self._reevaluates else None
        super().abort(draws_again)

    def samples(self) -> int | None:
        batches = (each.arguments[0] for each in self._recording.window if each.loss is not None)
        try:
            return sum(map(count_samples, batches))
        except MisconfigurationException:
            raise TypeError(
                f"{self._name} weighs each rank by its samples, and cannot count those of this "
                "batch. Pass count=, the size of this rank's shard."
            ) from None

    def _modules(self) -> list[torch.nn.Module]:
        return self._recording.modules

    def _snapshot(self) -> Snapshot:
        return super()._snapshot() if self._reevaluates else PythonSnapshot(self._recording.module)

    def _snapshot_before(self) -> Snapshot | None:
        return None  # the window has one

    def _replay(self) -> Tensor | None:
        recording, losses, scaler = self._recording, [], stock_scaler(self._recording.trainer)
        no_sync: Callable[[], Any] = getattr(
            recording.trainer.strategy, "block_backward_sync", nullcontext
        )
        # The step's function is that of the micro-batches which had a loss at its start.
        window = [micro_batch for micro_batch in recording.window if micro_batch.loss is not None]
        for micro_batch in window:
            if micro_batch.before is not None and micro_batch.before is not self._before:
                micro_batch.before.restore()
            with nullcontext() if micro_batch is window[-1] else no_sync():
                loss = recording.forward(*copied(micro_batch.arguments))
                if loss is None:  # leaving it out would look like a lower loss
                    return None
                # Lightning divides a short last window by the full count too.
                count = recording.trainer.accumulate_grad_batches
                share = loss if count == 1 else loss / count
                recording.backward(scaler.scale(share) if scaler else share)
                losses.append(loss.detach())
        if scaler:
            rescale(scaler, (param.grad for param in self._params), -1)
        return self._total(losses)

    def _total(self, losses: Sequence[Tensor | None]) -> Tensor | None:
        present = [loss for loss in losses if loss is not None]
        count = self._recording.trainer.accumulate_grad_batches
        if not present:
            return None
        return present[0] if count == 1 else torch.stack(present).sum() / count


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
            if self._recording.loose_gradients and any(p.grad is not None for p in self._params):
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
