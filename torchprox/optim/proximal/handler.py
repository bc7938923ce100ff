"""How an adaptive optimizer applies one kind of operator to one group."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torchprox._adaptive.update import ProxAdjustment
from torchprox._core import Group, State, Step, Vector, Zeros
from torchprox.optim.proximal.adaptive_metric import TrustRegion

PERIOD = 10
"""Steps between two costly proxes, and about as many as momentum averages over."""


class GroupSlice(NamedTuple):
    """A group in one step, and where its weights are in a vector."""

    step: Step
    group: Group
    span: slice

    @property
    def indices(self) -> range:
        return range(self.span.start, self.span.stop)

    @property
    def ends_a_period(self) -> bool:
        return (self.step.number + 1) % PERIOD == 0

    def edit(self, name: str) -> Vector:
        """The group's state entries of this name, to change in place."""
        return self.step.edit(name)[self.span]


class ProxHandler(ABC):
    reads_device = False

    def initial_state(self, zeros: Zeros) -> State:
        return {}

    @abstractmethod
    def adjustments(self, group_slice: GroupSlice) -> list[ProxAdjustment]:
        """What the operator asks of each tensor's step."""

    def is_due(self, group_slice: GroupSlice) -> bool:
        """Whether this step ends with the operator."""
        return True

    def may_fail(self, group_slice: GroupSlice) -> bool:
        """Whether this step has to be made on a draft."""
        return False

    def skips_steps(self) -> bool:
        """Whether the steps that are not due leave the weights in need of a prox."""
        return False

    @abstractmethod
    def after_step_(self, group_slice: GroupSlice, x: Vector, region: TrustRegion) -> None:
        """Edit the group's weights, which have just made their plain step."""

    @abstractmethod
    def force_(self, group_slice: GroupSlice, x: Vector) -> None:
        """Apply the operator now, between two steps."""
