"""Tells whether a backward pass would call hooks that the user has written."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from torch import Tensor

from torchprox._core import graph
from torchprox._core.closure_monitor import SharedOverride


class GradientHooks:
    """A graph does not show the hooks on its tensors, so their registration is observed."""

    def __init__(self, params: list[Tensor]) -> None:
        self._params = params
        self.were_registered = False

    @contextmanager
    def observing(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            with _REGISTRATION:
                yield
        finally:
            _current.reset(token)

    def may_run(self, roots: Any) -> bool:
        return (
            self.were_registered
            or any(p._backward_hooks or p._post_accumulate_grad_hooks for p in self._params)
            or any(node.name() == "BackwardHookFunctionBackward" for node in graph.nodes(roots))
        )


_current: ContextVar[GradientHooks | None] = ContextVar("gradient_hooks", default=None)


def _register_hook(original: Callable[..., Any], tensor: Tensor, hook: Any) -> Any:
    if (hooks := _current.get()) is not None:
        hooks.were_registered = True
    return original(tensor, hook)


_REGISTRATION = SharedOverride(Tensor, register_hook=_register_hook)
