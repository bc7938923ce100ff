"""Calls a closure several times, while the outside world sees it called once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core import chunks, tensors
from torchprox._core.closure_monitor import (
    Closure,
    ClosureMonitor,
    call_unscaled,
    require_gradients,
)
from torchprox._core.full_closure import FullClosure, evaluate_across
from torchprox._core.ranks import Ranks
from torchprox._core.rounding import LossPrecision
from torchprox._core.snapshot import Snapshot
from torchprox._core.space import Space
from torchprox._core.tensors import Vector


@dataclass(frozen=True)
class Clipping:
    """A clipped gradient is no loss's gradient, so a step applies these factors itself, once."""

    limit: float
    by_value: bool

    def factors(self, gradient: Vector, space: Space) -> Vector:
        """What torch's clipping would multiply each element of the gradient by."""
        if self.by_value:
            return [(self.limit / tensor.abs()).clamp_(max=1.0) for tensor in gradient]
        factor = self._factor(gradient, space)
        return [factor.to(tensor).expand_as(tensor) for tensor in gradient]

    def clip_(self, gradient: Vector, space: Space) -> None:
        """As torch does, with no temporary of the gradient's size."""
        if self.by_value:
            tensors.foreach(torch._foreach_clamp_min_, gradient, -self.limit)
            tensors.foreach(torch._foreach_clamp_max_, gradient, self.limit)
            return
        factor = self._factor(chunks.norms(gradient), space)
        for indices in tensors.group_by_device_and_dtype(gradient):
            own = [gradient[index] for index in indices]
            torch._foreach_mul_(own, factor.to(own[0].device, tensors.working_dtype(own[0])))

    def _factor(self, gradient: Vector, space: Space) -> Tensor:
        return (self.limit / (space.dot(gradient, gradient).sqrt() + 1e-6)).clamp(max=1.0)


@dataclass(frozen=True)
class Request:
    """What ``step`` was called with."""

    closure: Closure | None = None
    full_closure: Closure | None = None
    index: int | None = None
    others: Sequence[Closure] = ()
    """The closures of further clients, in a step that has several."""
    managed: bool = False
    """Whether the closure is a framework's, which clears gradients itself and must be called."""
    repeats: bool = False
    """Whether the step may evaluate more than once."""


class Evaluator:
    """The evaluations of one step: ``first``, any number of others, then ``finish`` or ``abort``.

    Each later evaluation starts from the generators and buffers that the first one saw.
    """

    def __init__(
        self,
        request: Request,
        params: list[Tensor],
        module: nn.Module | None,
        closure_monitor: ClosureMonitor,
        precision: LossPrecision,
    ) -> None:
        self.request = request
        self.closure, self.full_closure = request.closure, request.full_closure
        self.index = request.index
        self.module = module
        self.evaluations = 0
        self.loss: Any = None
        """What the closure returned: the step's return value."""
        self.clipping: Clipping | None = None
        self.unedited_gradients: dict[Tensor, Tensor] | None = None
        """The first evaluation's, if a trainer may have changed those on the parameters since."""
        self._closure_monitor, self.precision = closure_monitor, precision
        self.may_overflow = False
        """Whether evaluations after the first are scaled with no scaler looking at them."""
        self._params = params
        self._before: Snapshot | None = None
        self._after: Snapshot | None = None
        self._first_grads: list[tuple[Tensor, Tensor | None]] = []
        self._clears_gradients = not request.managed

    def first(self) -> Any:
        """Evaluate for real, with every side effect. Returns the loss of the step's batch."""
        if self.closure is None:
            self.evaluations += 1
            return None
        self._before = self._snapshot_before()
        if self._before is not None and self.request.repeats:
            self._before.rewind_accelerators()
        call = partial(self._call, self.closure)
        if self.request.repeats:
            call = partial(self.precision.measure, call, self._params)
        if self.request.repeats or not self.request.managed:
            self.loss = self._closure_monitor.call(
                call, self._params, clears=self._clears_gradients
            )
        else:
            self.loss = call()
        self.evaluations += 1
        return self.loss

    def skip(self) -> None:
        """Stand in for ``first`` in a step that needs no gradient."""
        if self.request.managed:
            self.loss = self._call(self.closure)

    def repeat(self, closure: Closure | None = None) -> Any:
        """Evaluate the step's batch, or another closure, at the current weights."""
        self._rewind()
        loss = self._call(closure or self._replay)
        self.evaluations += 1
        return loss

    def full(self, ranks: Ranks) -> None:
        """Evaluate the whole data set at the current weights."""
        closure = self.full_closure
        if closure is None:
            raise ValueError(
                "This step needs the gradient over all the data. Call step(closure, full_closure); "
                "torchprox.FullClosure(model, loader, loss_fn) builds the second argument."
            )
        self._rewind()
        call = partial(self._call, partial(evaluate_across, closure, ranks, self._params))
        if isinstance(closure, FullClosure):
            call()
        else:
            call_unscaled(call, self._params)
        require_gradients(self._params, "full_closure")
        self.evaluations += getattr(closure, "evaluations", 1)

    def why_not_repeatable(self) -> str | None:
        """For a step that may evaluate again but need not: advice, unless that leaves no trace."""
        return (
            "Pass calibrate=True, and call step(closure); under transformers.Trainer, call "
            "torchprox.huggingface.attach(trainer) instead"
        )

    def samples(self) -> int | None:
        """The size of the step's batch, if that can be seen and the step may evaluate again."""
        return None

    def finish(self) -> None:
        """Leave gradients, buffers and generators as the first evaluation left them."""
        if self._after is not None:
            self._after.restore()
        self._end_repeats()
        self._after, self._first_grads = None, []  # A step may repeat again after a probe.

    def abort(self, draws_again: bool) -> None:
        """Leave buffers as they were before the step, and generators too or else as ``finish``."""
        if self._after is not None:
            self._after.restore()
        if self._before is not None:
            self._before.restore(generators=draws_again)
        self._end_repeats()

    def _replay(self) -> Any:
        assert self.closure is not None
        return self.closure()

    def _call(self, closure: Any) -> Any:
        # An autocast block around the step would go on using its casts of the old weights.
        torch.clear_autocast_cache()
        with torch.enable_grad():
            return closure()

    def _rewind(self) -> None:
        assert self._before is not None
        if self._after is None:
            self._after = self._snapshot()
            others = self.module.parameters() if self.module is not None else ()
            everything = {id(param): param for param in (*self._params, *others)}
            self._first_grads = [(param, param.grad) for param in everything.values()]
        self._before.restore()
        for param, _ in self._first_grads:
            param.grad = None

    def _end_repeats(self) -> None:
        for param, grad in self._first_grads:
            param.grad = grad
        if self._clears_gradients and self.closure is not None:
            self._closure_monitor.mark_gradients_spent(self._params)
        torch.clear_autocast_cache()

    def _modules(self) -> list[nn.Module]:
        return list(self.module.modules()) if self.module is not None else []

    def _snapshot(self) -> Snapshot:
        return Snapshot(self._modules(), {param.device for param in self._params})

    def _snapshot_before(self) -> Snapshot | None:
        return self._snapshot()
