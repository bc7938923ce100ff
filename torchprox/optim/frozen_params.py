"""Parameters that were frozen between two proxes, and so are still owed one."""

from torch import Tensor

from torchprox._core import Group, Step
from torchprox._core.part import PendingProx

_KEY = "frozen_between_proxes"
"""A group's entry for the indices of such parameters, present only while there are any."""


class FrozenParamTracker(PendingProx):
    """Steps leave a frozen parameter alone, so it gets its prox when one is forced."""

    def __init__(self) -> None:
        self._moving: list[Tensor] = []
        """The parameters that the latest step left between two proxes."""

    def follow(self, step: Step, moving: list[Tensor]) -> None:
        """``moving`` are the parameters that this step leaves between two proxes."""
        groups = step.weights.groups
        if self.needs_prox(groups):
            owed = self.frozen_params_needing_prox(groups)
            indices = [[i for i, p in enumerate(g["params"]) if p in owed] for g in groups]
            step.on_commit(lambda: _write(groups, indices))
        self.note_moving(step, moving)

    def note_moving(self, step: Step, moving: list[Tensor]) -> None:
        """Like ``follow``, for a step that has settled all that earlier ones left open."""
        step.on_commit(lambda: setattr(self, "_moving", moving))

    def clear(self, step: Step) -> None:
        groups = step.weights.groups
        step.on_commit(lambda: _write(groups, [[]] * len(groups)))
        self.note_moving(step, [])

    def resume(self, groups: list[Group], moved: set[Tensor]) -> None:
        self._moving = list(moved)

    def frozen_params_needing_prox(self, groups: list[Group]) -> set[Tensor]:
        noted = [group["params"][index] for group in groups for index in group.get(_KEY, ())]
        return {param for param in (*noted, *self._moving) if not param.requires_grad}

    def needs_prox(self, groups: list[Group]) -> bool:
        return any(_KEY in g for g in groups) or not all(p.requires_grad for p in self._moving)


def _write(groups: list[Group], by_group: list[list[int]]) -> None:
    for group, indices in zip(groups, by_group, strict=True):
        group.pop(_KEY, None)
        group.update({_KEY: indices} if indices else {})
