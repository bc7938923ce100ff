"""Migrates states up to 0.2.0, in which an axis of length one could change a tensor's factors."""

from typing import Any

import torch

from torchprox._core import Group, State, tensors
from torchprox._geometry import sides
from torchprox._geometry.kronecker import KEYS, Matrix, initial_factors, sides_of
from torchprox._geometry.pooled import CONTROL


def migrated(saved: Any, groups: list[Group]) -> Any:
    """The same state in today's layout. One that does not fit is left for the checks to refuse."""
    if not (isinstance(saved, dict) and {"state", "param_groups"} <= saved.keys()):
        return saved
    states = dict(saved["state"])
    for old, live in zip(saved["param_groups"], groups, strict=False):
        for index, param in zip(old["params"], live["params"], strict=False):
            state = states.get(index, {})
            if "row_basis" in state and state.get("shape") == list(param.shape) and _is_old(state):
                states[index] = _unrotated(state)
    return {**saved, "state": states}


def _is_old(state: State) -> bool:
    shape = tensors.plain(state["exp_avg"]).shape
    found = [getattr(state.get(basis), "shape", None) for basis, _ in KEYS.values()]
    old, new = (
        [sides.matrix_factor_shape(layout, axis) for axis in KEYS]
        for layout in (sides.as_literal_matrices(shape), sides.as_matrices(shape))
    )
    return found == old != new


def _unrotated(state: State) -> State:
    """The moments in the weights' own basis, from which the new factors start."""
    state = {
        key: value.clone() if torch.is_tensor(value) else value for key, value in state.items()
    }
    like = tensors.plain(state["exp_avg"])
    layout, own = sides.as_literal_matrices(like.shape), sides_of(state)
    for key in state.keys() & {"exp_avg", "exp_avg_sq", CONTROL}:
        power = 2 if key == "exp_avg_sq" else 1  # as independent variances
        matrix = Matrix(layout, [side._replace(basis=side.basis**power) for side in own])
        moment = tensors.plain(state[key])
        moment.copy_(matrix.rotate(moment, back=True))
    return state | initial_factors(like)
