"""Lends a model other weights for a while."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchprox._core import Vector, tensors


@contextmanager
def swap_weights(live: Vector, values: Vector) -> Iterator[None]:
    """Put ``values`` into ``live``, and then the old ones back, except where the block wrote."""
    with torch.inference_mode(False):
        old = tensors.clone(live)
        tensors.put_back_(live, values)
        values.clear()  # their memory makes room for what the model really got, after rounding
        shown = tensors.clone(live)
    torch.clear_autocast_cache()
    try:
        yield
    finally:
        torch.clear_autocast_cache()
        kept = [i for i, x in enumerate(live) if (x.shape, x.dtype) == (old[i].shape, old[i].dtype)]
        with torch.no_grad():
            for i in kept:
                now = live[i].to(old[i].device)
                untouched = now.isclose(shown[i], 0, 0, equal_nan=True).all()
                old[i] = torch.where(untouched, old[i], now)
        tensors.put_back_([live[i] for i in kept], [old[i] for i in kept])
