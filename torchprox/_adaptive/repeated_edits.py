"""Warns of weights that something changes after every step, such as a clamp."""

from torch import Tensor

from torchprox._adaptive.buckets import Buckets
from torchprox._adaptive.stats import TensorStats
from torchprox._core import Group
from torchprox._core.edits import EditDetector


class RepeatedEditCheck:
    """Lives for two steps: two edits in a row tell a projection from a checkpoint that was loaded.

    A rotated step and a projection do not commute, and an average starts anew with each edit.
    """

    def __init__(self, buckets: Buckets, groups: list[Group]) -> None:
        self._params, self._groups = buckets.params, groups
        self._is_rotated = [bool(bucket.factors) for bucket in buckets for _ in range(len(bucket))]
        self._detector = EditDetector()
        self._edited: Tensor | None = None
        """After the first of the two steps."""
        self.is_over = not (any(self._is_rotated) or self._averaged())

    def record(self) -> None:
        """Called when a step has moved the weights."""
        self._detector.record(self._params)

    def observe(self, stats: TensorStats) -> None:
        """Add the finding to the step's one read."""
        earlier, self._edited = self._edited, self._detector.edited(self._params)
        if earlier is not None:
            stats.add("edited", [(earlier & self._edited).float()])
            self.is_over = True

    def advice(self, stats: TensorStats) -> str | None:
        if (edited := stats.get("edited")) is None:
            return None
        averaged = self._averaged()
        for param, count, is_rotated in zip(self._params, edited, self._is_rotated, strict=True):
            if count and (is_rotated or param in averaged):
                return _advice(param, is_rotated, param in averaged)
        return None

    def _averaged(self) -> set[Tensor]:
        return {p for group in self._groups if group.get("average") for p in group["params"]}


def _advice(param: Tensor, is_rotated: bool, is_averaged: bool) -> str:
    effects = [
        'Beside rotated steps that leads to a wrong optimum: give its group "max_block": 0, or '
        "take ProxAdam." * is_rotated,
        'Its average starts anew each time: give its group "average": False, and decay its lr.'
        * is_averaged,
    ]
    return (
        f"something else changes a parameter of shape {tuple(param.shape)} after every step, such "
        f"as a clamp or a renormalisation. {' '.join(filter(None, effects))}"
    )
