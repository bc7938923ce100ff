"""What surrounds an update that is made in place: signals wait, and products are not rounded."""

import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

_LOAD_A_CHECKPOINT = (
    "The weights and the optimizer's state are partly updated. Load both from a checkpoint: the "
    "model's load_state_dict(), and then the optimizer's."
)


class CommitGuard:
    """Surrounds the part of a step that cannot be undone.

    Ctrl-C waits until the block has ended. If the block raises, as when memory runs out,
    ``require_intact`` raises from then on.
    """

    def __init__(self) -> None:
        self.has_failed = False
        self._signals = ExitStack()

    def __getstate__(self) -> dict[str, Any]:
        return {"has_failed": self.has_failed, "_signals": ExitStack()}

    def __enter__(self) -> None:
        self._signals.enter_context(uninterrupted())

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is not None:
            self.has_failed = True
            error.add_note(_LOAD_A_CHECKPOINT)
        self._signals.close()

    def require_intact(self) -> None:
        if self.has_failed:
            raise RuntimeError(f"An earlier step failed halfway. {_LOAD_A_CHECKPOINT}")


@contextmanager
def uninterrupted(number: int = signal.SIGINT) -> Iterator[None]:
    """Hold a signal back until the block has ended, and deliver it then."""
    handler = signal.getsignal(number)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    held = []
    signal.signal(number, lambda *received: held.append(received))
    try:
        yield
    finally:
        signal.signal(number, handler)
        if held:
            handler(*held[0])


def full_precision(device_types: Iterable[str]) -> ExitStack:
    """Switch off autocast, TF32 and bfloat16 products until the returned context ends."""
    with ExitStack() as stack:
        for kind in device_types:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        try:
            is_rounded = torch.get_float32_matmul_precision() != "highest"
        except RuntimeError:  # torch's answer once a backend's own fp32_precision has been set
            is_rounded = True
        if is_rounded:
            stack.enter_context(_ieee_products())
        return stack.pop_all()


@contextmanager
def _ieee_products() -> Iterator[None]:
    """torch has an older and a newer setting, which must agree. Both get their values back."""
    backends: list[Any] = [torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", 0)]
    newer = [(each, each.fp32_precision) for each in backends if hasattr(each, "fp32_precision")]
    for backend, _ in newer:
        backend.fp32_precision = "ieee"
    older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(older)
        for backend, precision in newer:
            backend.fp32_precision = "none"  # which inherits the global setting, as it may have
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision
