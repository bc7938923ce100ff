"""A step's evaluations under a Trainer, with automatic and with manual optimization."""

from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchprox._core import tensors
from torchprox._core.evaluator import Closure, Evaluator, comes_from_lightning
from torchprox._core.snapshot import Snapshot
from torchprox.lightning._full_gradient import TrainerFullClosure
from torchprox.lightning._patches import patched
from torchprox.optim.base import ProxOptimizer
from torchprox.sampling import IndexedBatch

if TYPE_CHECKING:
    from torchprox.lightning._replay import Replay

GRADIENT_HOOKS = (
    "on_after_backward",
    "on_before_optimizer_step",
    "optimizer_step",
    "configure_gradient_clipping",
)
_MIXED_DTYPES = {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}


class TrainerEvaluator(Evaluator):
    """Mutes logs after the first evaluation, and keeps gradient edits out of all of them."""

    def __init__(
        self,
        replay: "Replay",
        optimizer: ProxOptimizer,
        closure: Closure | None,
        full_closure: Closure | None,
        index: int | None,
        params: list[Tensor],
    ) -> None:
        super().__init__(closure, full_closure, index, params, replay.module)
        self._owner = replay
        self._optimizer = optimizer
        self._clears_gradients = False
        self._repeating: ExitStack | None = None
        self._unedited: Tensor | None = None
        if dtype := _MIXED_DTYPES.get(replay.trainer.precision_plugin.precision):
            self.dtypes = {dtype}

    def first(self) -> Any:
        if not self._optimizer._reevaluates:
            return super().first()
        with patched(self._owner, active=self):
            loss = super().first()
        if self._unedited is not None:
            self._refuse_edits(self._unedited)
        return loss

    def note_gradients(self) -> None:
        if self._owner.hooks_may_edit_gradients and not self.evaluations:
            self._unedited = self._fingerprint()

    def _call(self, closure: Any) -> Any:
        if self.evaluations and self._repeating is None:  # once for all the repeats
            self._repeating = ExitStack()
            self._repeating.enter_context(self._owner.muted())
            self._repeating.enter_context(patched(self._owner, active=self))
        return super()._call(closure)

    def _end_repeats(self) -> None:
        if self._repeating is not None:
            self._repeating.close()
        super()._end_repeats()

    def _fingerprint(self) -> Tensor:
        grads = [tensors.local(p.grad) for p in self._params if p.grad is not None]
        dense = [grad.to_dense() for grad in grads] or [torch.zeros(())]
        numbers = [*torch._foreach_norm(dense), *(grad.sum() for grad in dense)]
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
            f"{type(self._optimizer).__name__} evaluates several times a step, and the change "
            "would reach only the first. To clip, use Trainer(gradient_clip_val=...) or "
            "self.clip_gradients(); for other edits, use Tensor.register_hook or change the loss."
        )


class AutomaticEvaluator(TrainerEvaluator):
    """Replays the whole accumulation window."""

    def first(self) -> Any:
        super().first()
        window = self._owner.window
        if window:
            self._before = window[0].before
        if self.index is None and len(window) == 1:
            batch = window[0].arguments[0]
            self.index = batch.component if isinstance(batch, IndexedBatch) else None
        if self.full_closure is None and self._optimizer._reevaluates and window:
            with_index = len(window[0].arguments) > 1
            self.full_closure = TrainerFullClosure(self._owner, with_index)
        return self._total([micro_batch.loss for micro_batch in window])

    def abort(self) -> None:
        if self._owner.window:
            self._before = self._owner.window[0].before
        super().abort()

    def _modules(self) -> list[torch.nn.Module]:
        return self._owner.modules

    def _snapshot_before(self) -> Snapshot | None:
        return None  # the window has one

    def _replay(self) -> Tensor | None:
        owner, losses = self._owner, []
        no_sync: Callable[[], Any] = getattr(
            owner.trainer.strategy, "block_backward_sync", nullcontext
        )
        for number, micro_batch in enumerate(owner.window):
            if number:
                micro_batch.before.restore()
            with nullcontext() if micro_batch is owner.window[-1] else no_sync():
                loss = owner.forward(*micro_batch.fresh_arguments())
                if loss is not None:
                    # Lightning divides a short last window by the full count too.
                    count = owner.trainer.accumulate_grad_batches
                    owner.backward(loss if count == 1 else loss / count)
                    losses.append(loss.detach())
        return self._total(list(losses))

    def _total(self, losses: list[Tensor | None]) -> Tensor | None:
        present = [loss for loss in losses if loss is not None]
        count = self._owner.trainer.accumulate_grad_batches
        if not present:
            return None
        return present[0] if count == 1 else torch.stack(present).sum() / count


class ManualEvaluator(TrainerEvaluator):
    """Calls the user's closure again, without the hooks that Lightning wrapped it in."""

    def first(self) -> Any:
        if self._optimizer._reevaluates:
            if getattr(self._users_closure, "__name__", "") == "do_nothing_closure":
                raise ValueError(
                    f"{type(self._optimizer).__name__} evaluates the loss several times a step. "
                    "Call optimizer.step(closure=closure), where closure() computes the loss, "
                    "calls self.manual_backward(loss) and returns it."
                )
            if self._owner.loose_gradients and any(p.grad is not None for p in self._params):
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
