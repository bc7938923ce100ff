"""Lends a model other weights for a while."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchprox._core import Vector, space, tensors
from torchprox._core.edits import EditDetector


@contextmanager
def swap_weights(live: Vector, values: Vector) -> Iterator[None]:
    """Put ``values`` into ``live``, and then the old ones back, except where the block wrote."""
    shown = EditDetector()
    with torch.inference_mode(False):
        old = tensors.clone(live)
        tensors.put_back_(live, values)
        values.clear()  # which frees their memory for the block
        shown.record(live)
    torch.clear_autocast_cache()
    try:
        yield
    finally:
        torch.clear_autocast_cache()
        kept = [i for i, x in enumerate(live) if x.shape == old[i].shape]
        is_edited = space.to_host(shown.edited([live[i] for i in kept])) if kept else []
        untouched = [i for i, edited in zip(kept, is_edited, strict=True) if not edited]
        tensors.put_back_([live[i] for i in untouched], [old[i] for i in untouched])
