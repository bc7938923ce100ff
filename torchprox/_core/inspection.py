"""Watches a call of a closure, to learn what the closure itself does not tell.

For as long as any thread watches, three of torch's functions report to the thread's own inspection.
A TorchFunctionMode would see the same, but would make compiled models compile again.
"""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.amp import GradScaler

from torchprox._core import rounding, tensors
from torchprox._core.patches import patched

_current: ContextVar["Inspection | None"] = ContextVar("inspection", default=None)


class Backward(NamedTuple):
    """The arguments of a backward pass that say what it is for."""

    roots: Any
    seeds: Any
    create_graph: bool
    inputs: Any


class Inspection:
    """What one call has shown.

    Args:
        marked: a parameter on which to find out whether the closure clears gradients.
        measures_precision: whether to walk the graph.
    """

    def __init__(
        self, params: list[Tensor], marked: Tensor | None = None, measures_precision: bool = False
    ) -> None:
        self._params, self._marked, self._measures_precision = params, marked, measures_precision
        self._mark = None if marked is None else torch.zeros_like(marked)
        self._scaled_norm: Tensor | None = None
        self.scaler: GradScaler | None = None
        """One that has scaled something, and has not unscaled since."""
        self.precision = 0.0
        self.kept_gradient = False
        """Whether the closure left a gradient from before it in place."""

    def call(self, closure: Callable[[], Any]) -> Any:
        if self._marked is not None:
            self._marked.grad = self._mark
        token = _current.set(self)
        try:
            with _TAPS.open():
                return closure()
        finally:
            _current.reset(token)
            self._take_mark()

    def backward(self, asked: Backward, run: Callable[[], None]) -> None:
        """Stands in for a backward pass."""
        self._take_mark()
        if self._measures_precision:
            self.precision = max(self.precision, rounding.of_graph(asked.roots, self._params))
        run()
        self._scaled_norm = self._norm() if self.scaler else None

    def left_scaled(self) -> bool | None:
        """Whether the gradients still carry a scaler's factor. None if there is no telling."""
        if self.scaler is None or (scale := self.scaler.get_scale()) == 1:
            return False
        if self._scaled_norm is None:
            return None
        before, after = float(self._scaled_norm), float(self._norm())
        if not 0 < before < math.inf:
            return False  # an overflow, which the step will skip
        # A closure may have divided by hand. Is the change nearer to none than to 1/scale?
        return after > 0 and math.log(before / after) / math.log(scale) < 0.5

    def _take_mark(self) -> None:
        param, mark = self._marked, self._mark
        if param is None or mark is None or param.grad is not mark:
            return
        if mark._version == 0 and not tensors.local(mark).any():  # or it holds a real gradient
            self.kept_gradient, param.grad = True, None

    def _norm(self) -> Tensor:
        return total_norm([param.grad for param in self._params if param.grad is not None])


def total_norm(gradients: list[Tensor]) -> Tensor:
    dense = [tensors.plain(g.to_dense() if g.is_sparse else g) for g in gradients]
    return torch.nn.utils.get_total_norm(dense)


class _Taps:
    def __init__(self) -> None:
        self._lock, self._users, self._patches = threading.Lock(), 0, ExitStack()

    @contextmanager
    def open(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._install()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._patches.close()

    def _install(self) -> None:
        backward, scale, unscale = torch.autograd.backward, GradScaler.scale, GradScaler.unscale_

        def tapped_backward(
            tensors: Any,
            grad_tensors: Any = None,
            retain_graph: bool | None = None,
            create_graph: bool = False,
            *rest: Any,
            **named: Any,
        ) -> None:
            run = partial(
                backward, tensors, grad_tensors, retain_graph, create_graph, *rest, **named
            )
            if (inspection := _current.get()) is None:
                return run()
            asked = Backward(tensors, grad_tensors, create_graph, named.get("inputs"))
            return inspection.backward(asked, run)

        def tapped_scale(scaler: GradScaler, outputs: Any) -> Any:
            if (inspection := _current.get()) and scaler.is_enabled():
                inspection.scaler = scaler
            return scale(scaler, outputs)

        def tapped_unscale(scaler: GradScaler, optimizer: Any) -> None:
            if inspection := _current.get():
                inspection.scaler = None
            unscale(scaler, optimizer)

        self._patches.enter_context(patched(torch.autograd, backward=tapped_backward))
        self._patches.enter_context(
            patched(GradScaler, scale=tapped_scale, unscale_=tapped_unscale)
        )


_TAPS = _Taps()
