"""Records what a Trainer feeds to ``training_step``, so that a step can evaluate it again.

The Trainer has made the first evaluation by the time that it calls ``optimizer.step()``.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core import Ranks
from torchprox._core.evaluator import Clipping, Request
from torchprox._core.patches import patched
from torchprox._core.snapshot import Snapshot
from torchprox._trainers import gradients
from torchprox._trainers.optimizers import params_of, reevaluates
from torchprox._trainers.side_effects import Scope
from torchprox._trainers.window import Window, WindowEvaluator
from torchprox.huggingface._full_gradient import TrainerFullClosure
from torchprox.optim.base import ProxOptimizer, runner_of

_AUTOCAST = {"bf16": torch.bfloat16, "fp16": torch.float16}
_BUILT_IN = {"train_dataset", "eval_dataset", "data_collator", "compute_metrics", "model_wrapped"}
_BUILT_IN |= {"optimizer", "lr_scheduler", "log", "_torchprox_attachment", *vars(nn.Module())}
"""The attributes that ``training_step`` leaves alone, and that a search would get lost in."""


class Replay:
    """The wrappers around one Trainer, its accelerator and its optimizer, for one training loop."""

    def __init__(
        self, trainer: Any, optimizer: ProxOptimizer, loader: Any, full_loader: Iterable[Any] | None
    ) -> None:
        self.trainer, self.optimizer = trainer, optimizer
        self.scope = Scope(trainer, trainer.model, trainer.args.device, _BUILT_IN)
        self.window, self.is_in_step = Window(), False
        self.clipping: Clipping | None = None
        self.fingerprint: Tensor | None = None
        """Of the window's gradients, before any callback has seen them."""
        self.full_closure = TrainerFullClosure(trainer, loader, full_loader)
        self._training_step = trainer.training_step
        self._clip = trainer.accelerator.clip_grad_norm_

    @property
    def reevaluates(self) -> bool:
        return reevaluates(self.optimizer)

    @contextmanager
    def installed(self) -> Iterator[None]:
        evaluator = partial(_TrainerEvaluator, self)
        with (
            patched(self.trainer, training_step=self._record),
            patched(self.trainer.accelerator, clip_grad_norm_=self._defer_clipping),
            patched(runner_of(self.optimizer), evaluator=evaluator),
            self.optimizer.register_step_pre_hook(self._add_closure),
        ):
            runner_of(self.optimizer).trained_module = self.trainer.model
            yield

    def begin_step(self) -> None:
        self.end_step()
        self.is_in_step = True

    def end_step(self) -> None:
        self.window, self.is_in_step = Window(), False
        self.clipping = self.fingerprint = None

    def loss(self) -> Tensor | None:
        """``training_step`` returns each micro-batch's share of it."""
        return _total(self.window.losses)

    def evaluate(self) -> Tensor | None:
        accelerator, model = self.trainer.accelerator, self.trainer.model_wrapped
        syncs_each = accelerator.gradient_state.plugin_kwargs.get("sync_each_batch")
        no_sync = nullcontext if syncs_each else partial(accelerator.no_sync, model)
        losses = self.window.replay(partial(self._call, model), no_sync)
        if accelerator.scaler:
            gradients.rescale(accelerator.scaler, (p.grad for p in params_of(self.optimizer)), -1)
        return _total(losses)

    def snapshot(self) -> Snapshot:
        return Snapshot(self.trainer.model.modules(), [self.trainer.args.device])

    def _record(self, model: nn.Module, inputs: Any, *rest: Any, **named: Any) -> Tensor:
        params, scaler = params_of(self.optimizer), self.trainer.accelerator.scaler
        call: Callable[[], Tensor] = partial(self._call, model, inputs, rest, named)
        if self.reevaluates and not self.window.micro_batches:
            call = partial(runner_of(self.optimizer).precision.measure, call, params)
        with self.window.record(self.optimizer, (inputs, rest, named), self) as micro_batch:
            loss = call()
        micro_batch.loss = loss.detach()
        if self.trainer.accelerator.sync_gradients and self.reevaluates:
            self.fingerprint = gradients.fingerprint(params) / (scaler.get_scale() if scaler else 1)
        elif self.trainer.accelerator.sync_gradients:
            self.window.keep_gradients(params, scaler)
        return loss

    def _call(self, model: nn.Module, inputs: Any, rest: tuple[Any, ...], named: Any) -> Tensor:
        return self._training_step(model, inputs, *rest, **named)

    def _defer_clipping(self, parameters: Any, max_norm: float, norm_type: float = 2) -> Any:
        if self.reevaluates and max_norm < math.inf and norm_type == 2:
            self.clipping, max_norm = Clipping(float(max_norm), by_value=False), math.inf
        return self._clip(parameters, max_norm, norm_type)

    def _add_closure(self, _: Any, arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
        if any(arguments[1:]) or named.get("closure"):
            raise ValueError(
                "This Trainer passes a closure of its own to optimizer.step, and attach would "
                "replace it. Leave one of the two out."
            )
        return (arguments[0],), named | {"closure": self.loss}


class _TrainerEvaluator(WindowEvaluator):
    _recorder: Replay

    def __init__(self, replay: Replay, request: Request, params: list[Tensor]) -> None:
        runner, trainer = runner_of(replay.optimizer), replay.trainer
        request = replace(request, managed=True, full_closure=replay.full_closure)
        super().__init__(request, params, trainer.model, runner.closure_monitor, runner.precision)
        self._recorder, self._reevaluates = replay, replay.reevaluates
        self.clipping = replay.clipping
        self.unedited_gradients = replay.window.gradients
        self.may_overflow = trainer.accelerator.scaler is not None
        self.precision.allow_for(_AUTOCAST.get(trainer.accelerator.mixed_precision))

    def first(self) -> Any:
        replay = self._recorder
        if replay.fingerprint is not None:
            name, params = type(replay.optimizer).__name__, params_of(replay.optimizer)
            hook, clip = "on_pre_optimizer_step", "TrainingArguments(max_grad_norm=...)"
            gradients.refuse_edits(replay.fingerprint, params, name, hook, clip)
        self._before, self.loss = replay.window.before, replay.loss()
        self.evaluations += 1
        return self.loss

    def why_not_repeatable(self) -> str | None:
        replay = self._recorder
        return None if replay.reevaluates else replay.window.obstacle(Ranks(), replay.scope.device)

    def _call(self, closure: Any) -> Any:
        with patched(self._recorder.trainer, log=lambda *_, **__: None):
            return super()._call(closure)

    def _snapshot(self) -> Snapshot:
        """Of the Trainer's device, where offloaded parameters are not."""
        return self._recorder.snapshot() if self._reevaluates else super()._snapshot()

    def _replay(self) -> Tensor | None:
        return self._recorder.evaluate()


def _total(losses: list[Tensor]) -> Tensor | None:
    return torch.stack(losses).sum() if losses else None
