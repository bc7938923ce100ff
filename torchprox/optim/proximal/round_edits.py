"""Tells a round of weights that were changed between two steps, as by loading them."""

import warnings

from torch import Tensor

from torchprox._core import Step
from torchprox._core.edits import EditDetector


class RoundEdits:
    """Momentum across rounds would take such a change for progress, and carry it further."""

    def __init__(self) -> None:
        self._detector = EditDetector()
        self._has_seen: Tensor | None = None
        """Whether an edit was seen. It stays on the device, so that only a round waits for it."""
        self._was_edited_last_round = False

    def look(self, step: Step) -> None:
        """Call it before the weights move."""
        if params := step.weights.params:
            is_edited = self._detector.edited(params).any()
            self._has_seen = self.vote(is_edited) | is_edited
            step.on_commit(lambda: self._detector.record(params))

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
