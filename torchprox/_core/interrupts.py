"""Keeps a signal's handler, such as Ctrl-C's, from running in the middle of something."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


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
