"""Notices weights that were changed between two steps, as by loading or initialising them."""

import warnings

import torch
from torch import Tensor

from torchprox._core import Step
from torchprox.optim.model_averager import bit_sums


class EditDetector:
    """Momentum across rounds would take such a change for progress, and carry it further."""

    def __init__(self) -> None:
        self._left: dict[Tensor, Tensor] = {}
        """Each parameter's checksum, as the optimizer left it."""
        self._has_seen: Tensor | None = None
        """Whether an edit was seen. It stays on the device, so that only a round waits for it."""
        self._was_edited_last_round = False

    def look(self, step: Step) -> None:
        """Call it before the weights move."""
        params, live = step.weights.params, step.weights.live
        if known := [i for i, param in enumerate(params) if param in self._left]:
            now = torch.stack(bit_sums([live[i] for i in known]))
            before = torch.stack([self._left[params[i]].to(now.device) for i in known])
            self._has_seen = self.vote(now) | (now != before).any()
        step.on_commit(lambda: self._left.update(zip(params, bit_sums(live), strict=True)))

    def vote(self, like: Tensor) -> Tensor:
        """[1] if this rank's weights were changed since the last round, and else [0]."""
        return like.new_zeros(1) if self._has_seen is None else self._has_seen.to(like)

    def end_round(self, step: Step, was_edited: bool) -> None:
        if was_edited and self._was_edited_last_round:
            warnings.warn(
                "Something other than the optimizer keeps changing the weights, such as a clamp or "
                "an Embedding's max_norm, and such rounds get no outer momentum. Remove it, or "
                "pass outer_momentum=0.",
                stacklevel=2,
            )

        def start_anew() -> None:
            self._has_seen, self._was_edited_last_round = None, was_edited

        step.on_commit(start_anew)
