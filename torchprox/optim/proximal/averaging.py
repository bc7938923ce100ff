"""An average of the weights in place of a decay of ``lr``: Schedule-Free (Defazio et al., 2024)."""

import warnings
from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from torchprox._core import Group, Part, State, Step, Vector, Zeros, master, space, tensors
from torchprox._core.edits import EditDetector
from torchprox.optim.proximal.metric import Move

POWER = 8
"""Step t counts about as t to this power, so the average rests on the last fifth of the run."""
_GAP, _COUNT = "average_gap", "averaged_steps"
_FIELD = 2**72
"""A saved count has two checksums in its higher bits: torch.distributed.checkpoint would ask an
older file for any new key."""


class Averaging(Part):
    """Steps move z, x is its average, and the model holds their midpoint y.

    Only the gap x − y is kept, which is true of the y that the latest step left. So a tensor that
    holds neither that y nor its x is taken as it is, and its average starts anew from there. This
    acts on the groups that have ``average``.
    """

    options = ("average",)

    def __init__(self) -> None:
        self._working = EditDetector()
        self._shown = EditDetector()
        """Has a record of x for as long as the model may hold it."""
        self._backups: dict[Tensor, Tensor] = {}

    def initial_state(self, zeros: Zeros, group: Group) -> State:
        return {_GAP: zeros(), _COUNT: 0} if group.get("average") else {}

    @property
    def is_shown(self) -> bool:
        return bool(self._backups)

    @property
    def may_be_shown(self) -> bool:
        """Also if a state was saved beside x, and the model is loaded after it."""
        return bool(self._shown.recorded)

    def __call__(self, step: Step, move: Move, point: Vector) -> None:
        """Make the move, in the commit."""
        if not (averaged := _indices(step)):
            move(point)
            return
        params = [step.weights.params[i] for i in averaged]
        gaps, counts = self._current(step, averaged)
        moving = [place for place, i in enumerate(averaged) if step.batch.used[i]]
        buffer, weights = [gaps[place] for place in moving], [point[averaged[i]] for i in moving]
        shares = _shares(counts, gaps)
        tensors.add_(buffer, weights)  # x
        tensors.lerp_(weights, buffer, -1.0)  # z
        move(point)
        for x, z, place in zip(buffer, weights, moving, strict=True):
            x.lerp_(z, shares[place])
        tensors.lerp_(weights, buffer, 0.5)
        tensors.add_(buffer, weights, -1.0)
        counts += tensors.numbers([step.batch.used[i] for i in averaged], counts)
        step.on_commit(partial(_store, [step.weights.states[i] for i in averaged], counts))
        step.on_commit(partial(self._working.record, params))

    def apply(self, step: Step) -> None:
        """Move the model to its average."""
        averaged = _indices(step)
        params = [step.weights.params[i] for i in averaged]
        if not averaged or any(space.to_host(self._working.edited(params))):
            warnings.warn(
                "apply_average leaves some weights as they are, since they were frozen, or "
                "changed by something else, after the latest step. If they should be averaged, "
                "call it before that.",
                stacklevel=4,
            )
        if not averaged:
            return
        with step.commit() as point:
            gaps, counts = self._current(step, averaged)
            tensors.add_([point[i] for i in averaged], gaps)
            tensors.zero_(gaps)
        _store([step.weights.states[i] for i in averaged], counts)
        self._working.record(params)

    def show(self, step: Step) -> None:
        """Put x into the model, until ``hide``."""
        if not (averaged := _indices(step)):
            return
        weights, gaps = step.weights, step.state(_GAP)
        is_edited = space.to_host(self._working.edited([weights.params[i] for i in averaged]))
        own = [i for i, edited in zip(averaged, is_edited, strict=True) if not edited]
        params, live = [weights.params[i] for i in own], [weights.live[i] for i in own]
        self._working.record(params)  # They may have been cast, or come from an older state.
        averages = tensors.add([weights.point[i] for i in own], [gaps[i] for i in own])
        self._backups = dict(zip(params, tensors.clone(live), strict=True))
        tensors.put_back_(live, averages)
        self._shown.record(params)

    def hide(self, states: Mapping[Tensor, State]) -> bool:
        """Put y back into the tensors that hold x. Returns whether there were any."""
        restored = self._put_back(list(self._shown.recorded), states)
        self._shown, self._backups = EditDetector(), {}
        return bool(restored)

    def follow(self, params: list[Tensor]) -> None:
        """The optimizer has replaced these weights by nearly equal ones, after its step."""
        self._working.record([param for param in params if param in self._working.recorded])

    def export_(self, saved: Mapping[Tensor, State]) -> None:
        for param, state in saved.items():
            if _COUNT in state:
                records = self._working.saved(param) + _FIELD * self._shown.saved(param)
                state[_COUNT] = int(state[_COUNT]) + _FIELD * records

    def import_(self, states: Mapping[Tensor, State]) -> None:
        """Take the checksums out of loaded states, and go back to y if x was saved with them."""
        self._working = EditDetector()
        self._shown.keep_only(self._backups)
        for param, state in states.items():
            if _COUNT in state:
                records, state[_COUNT] = divmod(int(state[_COUNT]), _FIELD)
                x, y = divmod(records, _FIELD)
                if y:
                    self._working.load(param, y)
                if x and x != self._shown.saved(param):
                    self._shown.load(param, x)
                    self._backups.pop(param, None)
        self._put_back([p for p in self._shown.recorded if p not in self._backups], states)

    def _current(self, step: Step, averaged: list[int]) -> tuple[Vector, Tensor]:
        """The gaps, to edit in place, and the steps in each average: both zero after an edit."""
        is_kept = self._working.edited([step.weights.params[i] for i in averaged]).logical_not_()
        all_gaps, all_counts = step.edit(_GAP), step.state(_COUNT)
        gaps, counts = [all_gaps[i] for i in averaged], [all_counts[i] for i in averaged]
        for gap, factor in zip(gaps, is_kept.unbind(), strict=True):
            gap.mul_(factor.to(gap.device))
        on_device = [torch.as_tensor(count, device=is_kept.device) for count in counts]
        return gaps, torch.stack(on_device) * is_kept

    def _put_back(self, params: list[Tensor], states: Mapping[Tensor, State]) -> Vector:
        is_edited = space.to_host(self._shown.edited(params)) if params else []
        own = [param for param, edited in zip(params, is_edited, strict=True) if not edited]
        rebuilt = {p: _working_weights(p, states[p]) for p in own if p not in self._backups}
        working = rebuilt | self._backups
        tensors.put_back_(list(map(tensors.plain, own)), [working[param] for param in own])
        self._working.record(list(rebuilt))
        for param in own:
            del self._shown.recorded[param]
        return own


def keeps_average(groups: list[Group]) -> bool:
    return any(group.get("average") for group in groups)


def _indices(step: Step) -> list[int]:
    """Of the trainable weights that are averaged."""
    spans = (span for group, span in step.weights.blocks if group.get("average"))
    return [index for span in spans for index in range(span.start, span.stop)]


def _working_weights(param: Tensor, state: State) -> Tensor:
    """y from a parameter that holds x: up to a rounding, unless there is a master copy."""
    if master.KEY in state and state[master.KEY].dtype is not master.REMAINDER:
        return tensors.plain(state[master.KEY])
    return tensors.plain(param).detach() - tensors.plain(state[_GAP])


def _shares(counts: Tensor, gaps: Vector) -> Vector:
    """The newest z's share of each average, as a scalar tensor that suits its gap."""
    shares = list(gaps)
    for (device, dtype), indices in tensors.group_by((g.device, g.dtype) for g in gaps).items():
        own = counts.to(device, dtype).add(POWER + 1)
        each = own.new_full((), POWER + 1).div(own).unbind()
        for index in indices:
            shares[index] = each[index]
    return shares


def _store(states: list[State], counts: Tensor) -> None:
    for state, count in zip(states, counts.unbind(), strict=True):
        state[_COUNT] = count
