"""Sees the backward passes of a closure, for the methods that evaluate it again.

``torch.autograd.backward`` is overridden for the length of the call, and reports to the calling
thread's interceptor. A TorchFunctionMode would see the same, but would make compiled models compile
again.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import torch

from torchprox._core.closure_monitor import Closure, SharedOverride


class Backward(NamedTuple):
    """The arguments of a backward pass that say what it is for."""

    roots: Any
    seeds: Any
    create_graph: bool
    inputs: Any


class BackwardInterceptor(ABC):
    def call(self, closure: Closure) -> Any:
        token = _current.set(self)
        try:
            with _BACKWARD_HOOK:
                return closure()
        finally:
            _current.reset(token)

    @abstractmethod
    def backward(self, asked: Backward, run: Callable[[], None]) -> None:
        """Stands in for a backward pass, which ``run`` makes."""


_current: ContextVar[BackwardInterceptor | None] = ContextVar("interceptor", default=None)


def _backward(
    original: Callable[..., None],
    tensors: Any,
    grad_tensors: Any = None,
    retain_graph: bool | None = None,
    create_graph: bool = False,
    *rest: Any,
    **named: Any,
) -> None:
    run = partial(original, tensors, grad_tensors, retain_graph, create_graph, *rest, **named)
    if (interceptor := _current.get()) is None:
        return run()
    asked = Backward(tensors, grad_tensors, create_graph, named.get("inputs"))
    return interceptor.backward(asked, run)


_BACKWARD_HOOK = SharedOverride(torch.autograd, backward=_backward)
