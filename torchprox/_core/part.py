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
    """Numbers that only some runs write, since torch.distributed.checkpoint asks for every key."""

    @classmethod
    def read(cls, groups: list[Group]) -> Self:
        return cls(**cls.totals(groups))

    @classmethod
    def totals(cls, groups: list[Group]) -> dict[str, Any]:
        return {name: groups[0][name] for name in cls.__dataclass_fields__ if name in groups[0]}


class Part:
    """A piece of an algorithm, with the options and the state that are its own."""

    ranges: Mapping[str, Range] = {}
    """The part's numeric group options, and their valid ranges."""
    options: tuple[str, ...] = ()
    """Options of other optimizers that the part honours. A group with any other is refused."""
    shared: tuple[str, ...] = ()
    """Options that must be equal in all groups and on all ranks."""
    group_entries: tuple[str, ...] = ()
    """The keys that the part adds to every group."""
    run_state: type[RunState] = RunState
    reevaluates = False
    """Whether the part may evaluate the loss again, which takes a closure."""

    def check(self, groups: list[Group]) -> None:
        """Raise if the options are wrong in a way that ``ranges`` and ``shared`` cannot say."""

    def on_add_param_group(self, group: Group, groups: list[Group]) -> None:
        """Refuse a new group, or give it the entries that this part keeps there."""

    def begin_run(self, groups: list[Group]) -> None:
        """Write the numbers of a run that has taken no step."""
        self.run_state().write(groups)

    def prepare(self, groups: list[Group], model: nn.Module | None, shared: list[str]) -> None:
        """Called before all work on the weights, and when groups have been added."""

    def resume(self, groups: list[Group], moved: set[Tensor]) -> None:
        """A state has been loaded, whose run had moved these parameters since its latest prox."""

    def initial_state(self, zeros: Zeros, group: Group) -> State:
        """The state entries that the part keeps for one parameter of this group."""
        return {}

    def state_keys(self, param: Tensor, group: Group) -> set[str]:
        """Those of the entries that every step looks for."""
        return set(self.initial_state(lambda: param, group))

    def totals(self, groups: list[Group]) -> dict[str, Any]:
        """The part's running totals, as fields of the report."""
        return {}


class PendingProx(Part):
    """A part whose steps can leave the weights between two proxes."""

    def needs_prox(self, groups: list[Group]) -> bool:
        """Whether a prox, if there is one, would change the model now."""
        return False

    def frozen_params_needing_prox(self, groups: list[Group]) -> set[Tensor]:
        """The frozen parameters that a forced prox has to include."""
        return set()


class RankLocal(Part):
    """A part that, in local training, keeps state about this rank's own data."""

    local_state: Mapping[str, Any] = {}
    """State keys to reset when the world size changes, and their new values."""

    def reset_local_state(self, groups: list[Group]) -> None:
        """Reset the ``RunState`` fields that describe one rank, when the world size changes."""
