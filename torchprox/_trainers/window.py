"""The micro-batches of one step, recorded so that the step can evaluate them again."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torchprox._core import Ranks
from torchprox._core.evaluator import Evaluator
from torchprox._core.snapshot import Snapshot
from torchprox._trainers.gradients import rescale
from torchprox._trainers.optimizers import probes, reevaluates
from torchprox._trainers.side_effects import LastingChanges, PythonSnapshot, Scope
from torchprox.optim.base import ProxOptimizer


class Recorder(Protocol):
    """A trainer's side of the recording."""

    window: "Window"

    @property
    def scope(self) -> Scope: ...

    def snapshot(self) -> Snapshot: ...


@dataclass
class MicroBatch:
    """For a step that evaluates once, only the loss is kept."""

    arguments: tuple[Any, ...] = ()
    before: Snapshot | None = None
    loss: Tensor | None = None
    obstacle: str | None = None
    """For a step that need not replay it: why a replay would fail, or would leave a trace."""


@dataclass
class Window:
    """An accumulation window."""

    micro_batches: list[MicroBatch] = field(default_factory=list)
    gradients: dict[Tensor, Tensor] | None = None
    """For a probe, copies of the window's gradients so far, which clipping does not reach."""

    @property
    def before(self) -> Snapshot | None:
        return self.micro_batches[0].before if self.micro_batches else None

    @property
    def losses(self) -> list[Tensor]:
        return [each.loss for each in self.micro_batches if each.loss is not None]

    def record(
        self, optimizer: ProxOptimizer, arguments: tuple[Any, ...], recorder: Recorder
    ) -> AbstractContextManager[MicroBatch]:
        """Surrounds one call of ``training_step``, and keeps as much as the coming step needs."""
        if reevaluates(optimizer):
            return self._record_all(arguments, recorder.snapshot())
        if probes(optimizer):
            return self._record_if_possible(arguments, recorder.scope)
        return self._record_loss()

    @contextmanager
    def _record_loss(self) -> Iterator[MicroBatch]:
        self.micro_batches.append(MicroBatch())
        yield self.micro_batches[-1]

    @contextmanager
    def _record_all(self, arguments: tuple[Any, ...], before: Snapshot) -> Iterator[MicroBatch]:
        before.rewind_accelerators()
        self.micro_batches.append(MicroBatch(copied(arguments), before))
        yield self.micro_batches[-1]

    @contextmanager
    def _record_if_possible(self, arguments: tuple[Any, ...], scope: Scope) -> Iterator[MicroBatch]:
        """For a probe that nobody asked for, which must not disturb a program that works."""
        self.micro_batches.append(micro_batch := MicroBatch())
        try:
            if isinstance(arguments[0], Iterator):
                raise TypeError("training_step draws its own batches")
            micro_batch.arguments = copied(arguments)
            changes = LastingChanges(scope)
            (before := PythonSnapshot(scope)).rewind_accelerators()
        except Exception as error:
            micro_batch.obstacle = f"Measuring it needs a copy of the batch, which failed ({error})"
        yield micro_batch
        if micro_batch.obstacle:
            return
        micro_batch.before = before
        if changed := changes.find():
            micro_batch.obstacle = (
                f"Measuring it would call training_step again, which may change {changed}. If that "
                "does no harm, pass calibrate=True"
            )

    def keep_gradients(self, params: list[Tensor], scaler: torch.amp.GradScaler | None) -> None:
        """A probe compares gradients, and those at its trial point will not be clipped."""
        if self.micro_batches and (last := self.micro_batches[-1]).before and not last.obstacle:
            self.gradients = None  # which makes room
            self.gradients = {p: p.grad.clone() for p in params if p.grad is not None}
            if scaler:
                rescale(scaler, self.gradients.values(), -1)

    def obstacle(self, ranks: Ranks, device: torch.device) -> str | None:
        """A replay's backward pass is a collective, so the ranks go ahead all or none."""
        found = next((each.obstacle for each in self.micro_batches if each.obstacle), None)
        if not (found or (self.before and all(each.before for each in self.micro_batches))):
            found = "Pass calibrate=True"
        return next(filter(None, ranks.gather(found, device)), None)

    def replay(
        self, evaluate: Callable[..., Tensor | None], no_sync: Callable[[], Any]
    ) -> list[Tensor]:
        """The losses of the micro-batches that had one, or none at all if one is missing now.

        The caller has gone back to ``before``.
        """
        present, losses = [each for each in self.micro_batches if each.loss is not None], []
        for micro_batch in present:
            if micro_batch.before is not None and micro_batch.before is not self.before:
                micro_batch.before.restore()
            with nullcontext() if micro_batch is present[-1] else no_sync():
                loss = evaluate(*copied(micro_batch.arguments))
            if loss is None:  # leaving it out would look like a lower loss
                return []
            losses.append(loss.detach())
        return losses


class WindowEvaluator(Evaluator, ABC):
    """The evaluations of a step whose first one a trainer has made, and recorded in a window."""

    _recorder: Recorder
    _reevaluates: bool
    """False for a step that only probes."""

    def abort(self, draws_again: bool) -> None:
        # A step that only probes leaves what its first evaluation did, as all its other steps do.
        self._before = self._recorder.window.before if self._reevaluates else None
        super().abort(draws_again)

    def _snapshot(self) -> Snapshot:
        return super()._snapshot() if self._reevaluates else PythonSnapshot(self._recorder.scope)

    def _snapshot_before(self) -> Snapshot | None:
        return None  # the window has one

    @abstractmethod
    def _replay(self) -> Tensor | None:
        """Leave the window's gradient at the current weights, unscaled, and return its loss."""


def copied(value: Any) -> Any:
    """``training_step`` may edit its batch in place."""
    # This runs in every evaluation, and the usual batches need no pytree.
    if type(value) in (tuple, list):
        return type(value)(map(copied, value))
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
