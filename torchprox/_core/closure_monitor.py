"""Catches two mistakes in a closure: gradients that the step would drop, and scaled ones."""

import math
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.amp import GradScaler
from torch.utils._pytree import tree_leaves

from torchprox._core import tensors

Closure = Callable[[], Any]

_SCALER_ADVICE = (
    "Use bfloat16, which needs no scaler; or, with an optimizer that evaluates once, call "
    "scaler.step(optimizer) with no closure. In Lightning, use "
    "torchprox.lightning.ProxMixedPrecision."
)


class ClosureMonitor:
    """Makes each step's first call of the closure."""

    def __init__(self) -> None:
        self._spent: dict[int, tuple[weakref.ref[Tensor], int]] = {}
        """The gradients that hold nothing of value, by id, each with its version counter."""
        self._has_warned = False

    def call(self, closure: Closure, params: list[Tensor], *, clears: bool) -> Any:
        """With ``clears``, the parameters' gradients are set to None before the call."""
        accumulated = [p for p in params if self._is_accumulated(p.grad)] if clears else []
        dropped = _gradient_norm(accumulated) if accumulated else None
        for param in params if clears else ():
            param.grad = None
        if dropped is None:
            loss = call_unscaled(closure, params)
        else:
            with self._warning_unless_cleared(accumulated[0], dropped):
                loss = call_unscaled(closure, params)
        if clears and loss is not None:
            require_gradients(params, "closure")
        return loss

    def mark_gradients_spent(self, params: list[Tensor]) -> None:
        """These parameters' gradients are used up or zero, as long as nothing is added to them."""
        grads = [param.grad for param in params]
        self._spent = {id(g): (weakref.ref(g), g._version) for g in grads if g is not None}

    def _is_accumulated(self, grad: Tensor | None) -> bool:
        if grad is None or self._has_warned:
            return False
        reference, version = self._spent.get(id(grad), (None, 0))
        return reference is None or reference() is not grad or grad._version != version

    @contextmanager
    def _warning_unless_cleared(self, param: Tensor, dropped: Tensor) -> Iterator[None]:
        """A gradient of zeros on one parameter shows whether the closure clears gradients too."""
        param.grad, was_kept = (zeros := torch.zeros_like(param)), False

        def look(_: Tensor | None = None) -> None:
            nonlocal was_kept
            if param.grad is zeros and zeros._version == 0 and not tensors.local(zeros).any():
                was_kept, param.grad = True, None

        try:
            with param.register_hook(look):
                yield
        finally:
            look()
        if was_kept and dropped:
            self._has_warned = True
            warnings.warn(
                "step(closure) dropped gradients that were accumulated before it, which torch's "
                "optimizers would have used. Call backward() for every micro-batch inside the "
                "closure, or call step() without one. If they are leftovers, call zero_grad().",
                stacklevel=2,
            )


def require_gradients(params: list[Tensor], closure_name: str) -> None:
    if params and all(param.grad is None for param in params):
        raise RuntimeError(
            f"The {closure_name} left no gradient on any parameter of this optimizer. It must "
            "compute the loss, call backward() on it and return it."
        )


def call_unscaled(closure: Closure, params: list[Tensor]) -> Any:
    """Call a closure, and raise if it leaves gradients that a ``GradScaler`` has scaled."""
    token = _current.set(use := _ScalerUse(params))
    try:
        with _SCALER_HOOKS:
            loss = closure()
    finally:
        _current.reset(token)
    if scaled := use.left_gradients_scaled():
        raise RuntimeError(
            "The closure left gradients that a GradScaler has scaled, and the step would take them "
            f"for true ones. {_SCALER_ADVICE}"
        )
    if scaled is None:
        message = "The closure uses a GradScaler, so it must divide the gradients by the scale."
        warnings.warn(f"{message} {_SCALER_ADVICE}", stacklevel=2)
    return loss


class _ScalerUse:
    """What one call of a closure has done with a ``GradScaler``."""

    def __init__(self, params: list[Tensor]) -> None:
        self._params = params
        self.scaler: GradScaler | None = None
        """The scaler that has scaled a loss, and has not unscaled since."""
        self._scaled_norm: Tensor | None = None
        """The gradients' norm at the end of the latest scaled backward pass."""

    def on_scale(self, scaler: GradScaler, outputs: Any) -> None:
        # Queued twice, the measurement follows DDP's own callback, which averages the gradients.
        queue = torch.autograd.Variable._execution_engine.queue_callback
        self.scaler = scaler
        for output in tree_leaves(outputs):
            if isinstance(output, Tensor) and output.requires_grad:
                output.register_hook(lambda _: queue(partial(queue, self._measure)))

    def left_gradients_scaled(self) -> bool | None:
        """None if there is no telling."""
        if self.scaler is None or (scale := self.scaler.get_scale()) == 1:
            return False
        if self._scaled_norm is None:
            return None
        before, after = float(self._scaled_norm), float(_gradient_norm(self._params))
        if not 0 < before < math.inf:
            return False  # an overflow, which the step will skip
        # A closure may have divided by hand. Is the change nearer to none than to 1/scale?
        return after > 0 and math.log(before / after) / math.log(scale) < 0.5

    def _measure(self) -> None:
        if any(param.grad is not None for param in self._params):  # autograd.grad leaves none
            self._scaled_norm = _gradient_norm(self._params)


_current: ContextVar[_ScalerUse | None] = ContextVar("scaler_use", default=None)


class SharedOverride:
    """Overrides some attributes of ``owner`` for as long as any thread is in its ``with`` block.

    Each of ``wrappers`` takes the original function as its first argument.
    """

    def __init__(self, owner: object, **wrappers: Callable[..., Any]) -> None:
        self._owner, self._wrappers = owner, wrappers
        self._lock, self._users = threading.Lock(), 0
        self._originals: dict[str, Any] = {}

    def __enter__(self) -> None:
        with self._lock:
            for name, wrapper in () if self._users else self._wrappers.items():
                self._originals[name] = original = getattr(self._owner, name)
                setattr(self._owner, name, _bound(wrapper, original))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            for name, original in () if self._users else self._originals.items():
                setattr(self._owner, name, original)


def _bound(wrapper: Callable[..., Any], original: Callable[..., Any]) -> Callable[..., Any]:
    """A function, since a ``partial`` on a class would not be passed ``self``."""
    return lambda *arguments, **named: wrapper(original, *arguments, **named)


def _scale(original: Callable[..., Any], scaler: GradScaler, outputs: Any) -> Any:
    scaled = original(scaler, outputs)
    if (use := _current.get()) and scaler.is_enabled():
        use.on_scale(scaler, scaled)
    return scaled


def _unscale(original: Callable[..., Any], scaler: GradScaler, optimizer: Any) -> None:
    if use := _current.get():
        use.scaler = None
    original(scaler, optimizer)


_SCALER_HOOKS = SharedOverride(GradScaler, scale=_scale, unscale_=_unscale)


def _gradient_norm(params: list[Tensor]) -> Tensor:
    grads = (param.grad for param in params if param.grad is not None)
    dense = [tensors.plain(g.to_dense() if g.is_sparse else g) for g in grads]
    return torch.nn.utils.get_total_norm(dense)
