"""Warns of weights that something changes after every step, such as a clamp."""

from torch import Tensor

from torchprox._adaptive.buckets import Buckets
from torchprox._adaptive.stats import TensorStats
from torchprox._core import Group
from torchprox._core.edits import EditDetector

_FIRST, _RATIO = 16, 4
"""Edits are looked for after steps 16 and 17, 64 and 65, and so on. Two in a row tell a projection
from a checkpoint that was loaded, and a constraint may begin to bind late."""


class RepeatedEditCheck:
    """A rotated step and a projection do not commute, and an average starts anew with each edit."""

    def __init__(self, buckets: Buckets, groups: list[Group]) -> None:
        self._params, self._groups = buckets.params, groups
        self._is_rotated = [bool(bucket.factors) for bucket in buckets for _ in range(len(bucket))]
        self._detector = EditDetector()
        self._edited: Tensor | None = None
        """After the first of the two steps."""

    def record(self, steps_done: int) -> None:
        """Called when a step has moved the weights."""
        self._detector.recorded.clear()
        if _is_looked_at(steps_done) or _is_looked_at(steps_done - 1):
            if any(self._is_rotated) or self._averaged():
                self._detector.record(self._params)
        else:
            self._edited = None

    def observe(self, stats: TensorStats) -> None:
        """Add the finding to the step's one read."""
        if self._detector.recorded:
            earlier, self._edited = self._edited, self._detector.edited(self._params)
            if earlier is not None:
                stats.add("edited", [(earlier & self._edited).float()])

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


def _is_looked_at(step: int) -> bool:
    while step > _FIRST and step % _RATIO == 0:
        step //= _RATIO
    return step == _FIRST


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
