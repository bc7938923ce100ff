"""What an optimizer is built from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from torch import Tensor, nn

from torchprox._core.checks import Range

Group = dict[str, Any]
State = dict[str, Any]
Zeros = Callable[[], Tensor]


@dataclass
class RunState:
    """Numbers about the whole run. They rest in the first group, which every checkpointer keeps."""

    @classmethod
    def read(cls, groups: list[Group]) -> Self:
        return cls(*map(groups[0].__getitem__, cls.__dataclass_fields__))

    def write(self, groups: list[Group]) -> None:
        groups[0].update(vars(self))


@dataclass
class OptionalRunState(RunState):
    """One that only some runs have, since torch.distributed.checkpoint asks files for every key."""

    @classmethod
    def read(cls, groups: list[Group]) -> Self:
        return cls(**cls.totals(groups))

    @classmethod
    def totals(cls, groups: list[Group]) -> dict[str, Any]:
        return {name: groups[0][name] for name in cls.__dataclass_fields__ if name in groups[0]}


class Part:
    """A piece of an algorithm, with the options and the state that are its own."""

    ranges: Mapping[str, Range] = {}
    """Its group options that are numbers, and what they may be."""
    options: tuple[str, ...] = ()
    """Its other group options, as far as other optimizers know them too."""
    shared: tuple[str, ...] = ()
    """Its options that decide for all groups and ranks at once."""
    run_state: type[RunState] = RunState
    local_state: Mapping[str, Any] = {}
    """Its entries that describe one rank's data, and their values after a new deal."""
    reevaluates = False
    """Whether it may evaluate the loss again, which takes a closure."""

    def check(self, groups: list[Group]) -> None:
        """Raise if the options are wrong in a way that ``ranges`` and ``shared`` cannot say."""

    def on_add_param_group(self, group: Group, groups: list[Group]) -> None:
        """Refuse a new group, or give it the entries that this part keeps there."""

    def begin_run(self, groups: list[Group]) -> None:
        """Write the numbers of a run that has taken no step."""
        self.run_state().write(groups)

    def prepare(self, groups: list[Group], model: nn.Module | None, shared: list[str]) -> None:
        """Called before all work on the weights, and when groups have been added."""

    def on_ddp_found(self, groups: list[Group]) -> None:
        """The first step has found some of the weights under DistributedDataParallel."""

    def is_local(self, groups: list[Group]) -> bool:
        """Whether each rank has a loss of its own."""
        return False

    def reset_local_state(self, groups: list[Group]) -> None:
        """Reset the run's numbers that describe one rank, as ``local_state`` does its entries."""

    def resume(self, groups: list[Group], moved: set[Tensor]) -> None:
        """A state has been loaded, whose run had moved these parameters since its latest prox."""

    def needs_prox(self, groups: list[Group]) -> bool:
        """Whether a prox, if there is one, would change the model now."""
        return False

    def is_ramping(self, groups: list[Group]) -> bool:
        """Whether an operator that prunes has yet to reach its target."""
        return False

    def frozen_params_needing_prox(self, groups: list[Group]) -> set[Tensor]:
        """The frozen parameters that a forced prox has to include."""
        return set()

    def initial_state(self, zeros: Zeros, group: Group) -> State:
        """What it keeps for one parameter of this group."""
        return {}

    def state_keys(self, param: Tensor, group: Group) -> set[str]:
        return set(self.initial_state(lambda: param, group))

    def own_shapes(self, param: Tensor) -> dict[str, tuple[int, ...] | None]:
        """Its real tensors that are not laid out like the parameter; None where it has none."""
        return {}

    def totals(self, groups: list[Group]) -> dict[str, Any]:
        """Its running totals, as fields of the report."""
        return {}
