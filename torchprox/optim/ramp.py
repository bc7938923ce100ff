"""How far a group's pruning has come."""

from typing import NamedTuple, Self

from torchprox._core import Group, Ranks
from torchprox._distributed.chunked import ChunkedVector
from torchprox.prox._pruning import pattern_of, present_share, target_of

KEY = "pruning_ramp"
"""A group has this entry only while its operator prunes."""


class Ramp(NamedTuple):
    """Shares of zeros, and the steps since the ramp began."""

    task: str = ""
    """What is being pruned, and how. Any change of that begins a new ramp."""
    pattern: str = ""
    start: float = 0.0
    share: float = 0.0
    age: int = 0

    @classmethod
    def saved(cls, group: Group) -> Self:
        return cls(*group.get(KEY, ()))

    @classmethod
    def begun(cls, group: Group, task: str, inherits: bool, ranks: Ranks) -> Self:
        """From the zeros that are there, or, if it ``inherits``, that the last ramp had reached."""
        operator, last = group["prox"], cls.saved(group)
        trainable = [param for param in group["params"] if param.requires_grad]
        start = (
            present_share(operator, ChunkedVector.of(trainable, ranks))
            if trainable
            else target_of(operator)
        )
        if inherits and last.pattern == pattern_of(operator):
            start = max(start, last.share)
        return cls(task, pattern_of(operator), start).at(0, group)

    def at(self, age: int, group: Group) -> Self:
        """Each step removes a share of the survivors, which falls evenly to nothing.

        The last weights are the most salient, and a net needs longest to make up for them.
        """
        share, steps = target_of(group["prox"]), group["prox"].steps
        if age < steps and self.start < share:
            left = (1 - age / steps) ** 2
            share = 1 - (1 - self.start) ** left * (1 - share) ** (1 - left)
        return type(self)(self.task, self.pattern, self.start, share, age)

    def write(self, group: Group) -> None:
        group[KEY] = list(self)
