"""How the tensors of an optimizer's state are stored, saved and loaded."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchprox._core import tensors
from torchprox._core.part import Group, State


class StateLayout:
    """By default each is shaped and sharded like its parameter, and in working precision."""

    keys: frozenset[str] = frozenset()
    """The entries for which that does not hold. The methods below take care of them."""

    is_spread = False
    """Whether ranks that hold the same weights have been asked to divide the state."""

    def master_dtype(self, param: Tensor) -> torch.dtype | None:
        """None for a parameter that needs no master."""
        return tensors.LOW_PRECISION.get(param.dtype)

    def allocate(self, groups: list[Group], states: Mapping[Tensor, State]) -> None:
        """Give every parameter that is or was trainable the entries that suit it now."""

    def follow_ranks(self, groups: list[Group], states: Mapping[Tensor, State]) -> None:
        """Spread entries that were made or loaded before there were ranks."""

    def saved_shapes(self, param: Tensor, saved: State) -> dict[str, tuple[int, ...] | None]:
        """The shapes that a saved state's tensors must have. None where it must have no tensor."""
        return {}

    def export_(self, states: Mapping[Tensor, State]) -> None:
        """Replace the entries by what is saved of them."""

    def import_(self, groups: list[Group], states: Mapping[Tensor, State]) -> None:
        """Replace the saved tensors, which still belong to the caller, by live ones."""
