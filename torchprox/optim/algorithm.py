"""A template, with the parts that make it one method."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from functools import partial
from itertools import product
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchprox._core import (
    Group,
    Part,
    RunState,
    State,
    Step,
    Totals,
    Vector,
    checks,
    master,
    tensors,
)
from torchprox._core.part import PendingProx, RankLocal
from torchprox._core.state_layout import StateLayout
from torchprox.optim.model_averager import ModelAverager, consensus_ranks

P = TypeVar("P", bound=Part)

_RANGES = {"lr": checks.NON_NEGATIVE, "weight_decay": checks.NON_NEGATIVE, "seed": checks.INTEGER}
_CHANGE_THE_STEP = (
    "amsgrad",
    "average",
    "dampening",
    "differentiable",
    "max_block",
    "nesterov",
    "prox",
)
"""Options that a group may bring along from another optimizer."""


class Algorithm(ABC):
    """A dataclass of parts, which speaks for all of them. The run's state is the optimizer's."""

    needs_whole_batch = False
    """Whether even a step with one evaluation must know the loss of all its micro-batches."""

    capturable = False
    """Whether a step must read nothing from the device, not even a tensor ``lr``."""

    widens_gradient = True
    """Whether a step needs all of a half-precision gradient in float32 at once."""

    layout = StateLayout()

    def __post_init__(self) -> None:
        self.parts = [value for value in vars(self).values() if isinstance(value, Part)]
        self.shared = ["seed", *(name for part in self.parts for name in part.shared)]
        self._options = {name for part in self.parts for name in part.options}
        self._ranges = _RANGES | {k: v for part in self.parts for k, v in part.ranges.items()}

    def parts_of(self, kind: type[P]) -> list[P]:
        return [part for part in self.parts if isinstance(part, kind)]

    @abstractmethod
    def advance(self, step: Step) -> None:
        """Take the step, changing nothing outside of its commit."""

    @abstractmethod
    def force_prox(self, step: Step) -> None:
        """Apply the groups' operators now, between two steps."""

    @abstractmethod
    def preview_prox(self, step: Step) -> tuple[Vector, Vector]:
        """The tensors of the model that this would change, and their values after it."""

    @property
    def reevaluates(self) -> bool:
        """Whether a step may evaluate more than once, and so cannot do without a closure."""
        return any(part.reevaluates for part in self.parts)

    def probes(self, groups: list[Group], states: Mapping[Tensor, State], default: bool) -> bool:
        """Whether the next step calibrates, where ``calibrate=None`` stands for ``default``."""
        return False

    def on_skipped_step(self, step: Step) -> None:
        """After a step of a local method that this rank has skipped, perhaps alone."""

    def prepare(self, groups: list[Group], model: nn.Module | None) -> None:
        for part in self.parts:
            part.prepare(groups, model, self.shared)

    def is_local(self, groups: list[Group]) -> bool:
        """Whether each rank has a loss of its own."""
        return bool(self.parts_of(ModelAverager)) and consensus_ranks(groups) is not None

    def reset_local_state(self, groups: list[Group], states: Collection[State]) -> None:
        """Go on from averaged weights, after a change in the number of ranks."""
        for part in self.parts_of(RankLocal):
            part.reset_local_state(groups)
            for state, (name, new) in product(states, part.local_state.items()):
                if (old := state.get(name)) is not None:
                    state[name] = old.fill_(new) if isinstance(old, Tensor) else new

    def resume(self, groups: list[Group], states: Mapping[Tensor, State]) -> None:
        trained = {p for p, state in states.items() if p.requires_grad and len(state) > 1}
        moved = trained if self.prox_is_pending(groups) else set()
        for part in self.parts:
            part.resume(groups, moved)

    def has_prox(self, groups: list[Group]) -> bool:
        return any(group.get("prox") is not None for group in groups)

    def prox_is_pending(self, groups: list[Group]) -> bool:
        parts = self.parts_of(PendingProx)
        return self.has_prox(groups) and any(part.needs_prox(groups) for part in parts)

    def frozen_params_needing_prox(self, groups: list[Group]) -> set[Tensor]:
        parts = self.parts_of(PendingProx)
        return set().union(*(part.frozen_params_needing_prox(groups) for part in parts))

    def check(self, groups: list[Group]) -> None:
        for group in groups:
            for name, allowed in self._ranges.items():
                if name in group and not (self.capturable and isinstance(group[name], Tensor)):
                    allowed.check(name, group[name])
            for name in _CHANGE_THE_STEP:
                if group.get(name) and name not in self._options:
                    raise ValueError(
                        f"A group asks for {name}={group[name]!r}, which this optimizer would "
                        "ignore. Remove it, or take an optimizer that has it."
                    )
        for name in self.shared if len(groups) > 1 else ():
            if any(group.get(name) != groups[0].get(name) for group in groups):
                values = [group.get(name) for group in groups]
                raise ValueError(f"{name} must be the same in every group, but got {values}.")
        for part in self.parts:
            part.check(groups)

    def begin(self, groups: list[Group]) -> None:
        Totals().write(groups)
        for part in self.parts:
            part.begin_run(groups)

    def missing_entries(self, groups: list[Group]) -> set[str]:
        """What the parts keep in the groups, and these saved groups lack."""
        kinds: list[type[RunState]] = [Totals, *(part.run_state for part in self.parts)]
        required = {key for kind in kinds for key in kind.__dataclass_fields__}
        in_each = {key for part in self.parts for key in part.group_entries}
        return (required - groups[0].keys()).union(*(in_each - group.keys() for group in groups))

    def allocate(self, groups: list[Group], states: dict[Tensor, State]) -> None:
        """Give every parameter that is or was trainable the state that suits it now."""
        with torch.inference_mode(False):
            for group in groups:
                if params := [p for p in group["params"] if p.requires_grad or len(states[p]) > 1]:
                    keys = {key for part in self.parts for key in part.state_keys(params[0], group)}
                    sample = self._sample_key(states[params[0]])
                    for param in params:
                        if not self._suits(param, states[param], keys, sample):
                            states[param] = self._completed(param, states[param], group, keys)
            self.layout.allocate(groups, states)

    def saved_keys(self, group: Group) -> set[str]:
        """The entries that a trained parameter of this group has, beside its shape and master."""
        entries = (part.initial_state(partial(torch.zeros, ()), group) for part in self.parts)
        return set(self.layout.keys).union(*entries)

    def _sample_key(self, state: State) -> str:
        """That of a tensor whose device and dtype stand for those of the parts' others."""
        own = (key for key in state.keys() - self.layout.keys if _holds_numbers(state[key]))
        return min(own, default="")

    def _suits(self, param: Tensor, state: State, keys: set[str], sample: str) -> bool:
        kept, dtype = state.get(master.KEY), self.layout.master_dtype(param)
        if len(state) == 1 or not state.keys() >= keys or getattr(kept, "dtype", None) is not dtype:
            return False
        if kept is not None and kept.device != param.device:
            return False
        buffer = state.get(sample)
        return buffer is None or (
            buffer.dtype is tensors.working_dtype(param) and buffer.device == param.device
        )

    def _completed(self, param: Tensor, old: State, group: Group, keys: set[str]) -> State:
        if nn.parameter.is_lazy(param):
            raise ValueError("A parameter is uninitialised. Run the lazy module once before this.")
        state = old if type(old) is dict else dict(old)
        state["shape"], kept = list(param.shape), state.pop(master.KEY, None)
        if (dtype := self.layout.master_dtype(param)) is not None:
            state[master.KEY] = master.converted(param, kept, dtype)
        for key in state.keys() - self.layout.keys - {master.KEY}:  # if the model was cast or moved
            if isinstance(value := state[key], Tensor):
                dtype = tensors.working_dtype(param) if _holds_numbers(value) else None
                state[key] = value.to(param.device, dtype)
        for part in self.parts if keys - state.keys() else ():
            state.update(part.initial_state(partial(tensors.new_buffer, param), group) | state)
        return state

    def totals(self, groups: list[Group]) -> dict[str, Any]:
        totals = Totals.read(groups)
        return {
            "gradient_evaluations": totals.gradient_evaluations,
            "missed_tolerance": totals.missed_tolerance,
            "skipped_steps": int(totals.skipped_steps),
            **{k: v for part in self.parts for k, v in part.totals(groups).items()},
        }


def _holds_numbers(value: Any) -> bool:
    """Whether it is a tensor that follows its parameter's dtype, as a mask does not."""
    return isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex())
