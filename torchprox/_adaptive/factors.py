"""Which sides of a tensor get a Kronecker factor, and how a parameter's state stores them.

A side's basis and covariance are block-diagonal. The square blocks lie one below the other in a
tensor of shape (side, width), or (experts, side, width) for a stack of experts.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._adaptive import shapes
from torchprox._core import Group, State, tensors
from torchprox._kernels.soap import COLUMNS, ROWS, KroneckerFactor, project_back

KEYS = {ROWS: ("row_basis", "row_factor"), COLUMNS: ("column_basis", "column_factor")}
FACTOR_KEYS = (*KEYS[ROWS], *KEYS[COLUMNS])
MOMENTS = ("exp_avg", "exp_avg_sq")
CONTROL_VARIATE = "control_variate"
"""LocalProxSOAP's h, which is kept in the rotated basis like the moments."""

MAX_BLOCK = 512
"""The default. It bounds a step's products at those of a batch of a thousand or two examples."""
MAX_ASPECT = 64
"""A gradient holds one sample of a side for each line of the other, and a factor needs enough."""
TABLE_ASPECT = 8
"""A matrix of over 512 rows that is this much taller than wide is taken for an embedding table,
whose rows are unrelated."""
_SHORT_SIDE = 160
"""Up to this length a factor costs little, however thin its matrix."""
_WINDOW = 10
"""Gradients that a covariance averages over."""

Shape = tuple[int, ...]
Layout = dict[int, Shape | None]
"""The shape of each side's basis and covariance, by axis. None for a side that has neither."""


def as_matrices(shape: Sequence[int]) -> Shape:
    """(rows, columns), or (experts, rows, columns). Axes of length one make no difference."""
    if 1 not in shape:
        return as_literal_matrices(shape)
    literal, own = as_literal_matrices(shape), as_literal_matrices(shapes.squeezed(shape))
    # Where both say the same, saved states have the literal layout.
    return literal if literal == (1, *own) or not shapes.is_matrix(shape) else own


def as_literal_matrices(shape: Sequence[int]) -> Shape:
    """``as_matrices`` with every axis counted, as releases up to 0.2.0 did."""
    if len(shape) == 3 and min(shape[1:]) >= max(
        shapes.MIN_MATRIX_SIDE, max(shape[1:]) / TABLE_ASPECT
    ):
        return tuple(shape)
    return (shape[0] if shape else 1, math.prod(shape[1:]))


def is_thin(side: int, other: int) -> bool:
    """Whether a side's factor would outweigh its matrix many times over, as for an adapter."""
    return side > max(_SHORT_SIDE, other**2 / 2)


def layout_of(matrices: Shape, max_block: int = MAX_BLOCK, *, with_thin: bool = False) -> Layout:
    """``with_thin`` keeps the factors of thin matrices, as releases up to 0.2.0 did."""
    *experts, rows, columns = matrices
    layout: Layout = dict.fromkeys(KEYS)
    for axis, side, other in (ROWS, rows, columns), (COLUMNS, columns, rows):
        is_table = axis == ROWS and side > max(MAX_BLOCK, TABLE_ASPECT * other)
        pays = 1 < side <= MAX_ASPECT * other and (with_thin or not is_thin(side, other))
        if pays and not is_table and max_block > 1 and 0 not in experts:
            layout[axis] = (*experts, side, math.ceil(side / math.ceil(side / max_block)))
    return layout


def layout_for(shape: Shape, group: Group, *, with_thin: bool = False) -> Layout:
    return layout_of(as_matrices(shape), group.get("max_block", MAX_BLOCK), with_thin=with_thin)


def is_allowed(layout: Layout, shape: Shape, group: Group) -> bool:
    return layout in (layout_for(shape, group, with_thin=thin) for thin in (False, True))


def is_stack_of_experts(shape: Shape, layout: Layout) -> bool:
    """Whether each slice along the first dimension has factors of its own."""
    return len(shape) == 3 and any(
        side and len(side) == 3 and side[0] == shape[0] for side in layout.values()
    )


def rows_are_apart(shape: Shape, layout: Layout) -> bool:
    """Whether a step can update some of the slices along the first dimension without the others."""
    is_table = layout[ROWS] is None and as_matrices(shape) == (*shape[:1], math.prod(shape[1:]))
    return is_table or is_stack_of_experts(shape, layout) or not any(layout.values())


def stored_layout(state: State) -> Layout:
    bases = {axis: state.get(basis) for axis, (basis, _) in KEYS.items()}
    return {axis: tuple(x.shape) if isinstance(x, Tensor) else None for axis, x in bases.items()}


def initial_state(layout: Layout, like: Tensor) -> State:
    """Identity bases and empty covariances, of this tensor's device and dtype."""
    state: State = {}
    for axis, shape in layout.items():
        pair = (_identity(shape, like), like.new_zeros(shape)) if shape else (None, None)
        state.update(zip(KEYS[axis], pair, strict=True))
    return state


def stack(states: list[State], matrices: Shape) -> list[KroneckerFactor]:
    """Stack the factors of equal tensors, and leave views of the stacks in their states."""
    factors = []
    for axis, shape in stored_layout(states[0]).items():
        if shape is None:
            continue
        *experts, side, width = shape
        blocks, stacks = math.ceil(side / width), []
        for key in KEYS[axis]:
            padded = (len(states), *experts, blocks * width, width)
            like = states[0][key]
            if padded == (1, *like.shape) and tensors.fills_its_storage(like):
                whole = like.view(padded).detach()  # A copy of many experts' would set the peak.
            else:
                whole = _identity(padded, like) if key == KEYS[axis][0] else like.new_zeros(padded)
                tensors.copy_(
                    list(whole.narrow(ROWS, 0, side).unbind()), [state[key] for state in states]
                )
            for state, view in zip(states, whole.narrow(ROWS, 0, side).unbind(), strict=True):
                state[key] = view
            stacks.append(whole.view(-1, width, width))
        # A thin matrix takes longer to show as many lines as the factor has.
        window = max(_WINDOW, width / matrices[ROWS + COLUMNS - axis])
        factors.append(KroneckerFactor(axis, blocks, stacks[0], stacks[1], window))
    return factors


def views(factor: KroneckerFactor, shape: Shape) -> dict[str, list[Tensor]]:
    """Each tensor's part of a stacked factor, in its stored ``shape``, by state key."""
    padded = (-1, *shape[:-2], factor.blocks * shape[-1], shape[-1])
    pairs = zip(KEYS[factor.axis], (factor.basis, factor.covariance), strict=True)
    return {key: list(x.view(padded).narrow(ROWS, 0, shape[ROWS]).unbind()) for key, x in pairs}


def conform_(state: State, group: Group) -> None:
    """Give a state new factors, if its group's ``max_block`` has changed since it got them."""
    shape = tensors.real_shape(state["exp_avg"])
    if not is_allowed(stored_layout(state), shape, group):
        state.update(_unrotated(state, as_matrices(shape), group))


def saved_shapes(param: Tensor, saved: State) -> dict[str, Shape | None]:
    """The shapes that a saved state's factors must have, given the width of their blocks."""
    matrices, found = as_matrices(tensors.real_shape(param)), stored_layout(saved)
    expected = {
        axis: shape and layout_of(matrices, shape[-1], with_thin=True)[axis]
        for axis, shape in found.items()
    }
    return {key: shape for axis, shape in expected.items() for key in KEYS[axis]}


def migrated(saved: Any, groups: list[Group]) -> Any:
    """Converts states up to 0.2.0, in which an axis of length one could change the factors.

    A state that does not fit is left for the checks to refuse.
    """
    if not (isinstance(saved, dict) and {"state", "param_groups"} <= saved.keys()):
        return saved
    states = dict(saved["state"])
    for old, live in zip(saved["param_groups"], groups, strict=False):
        for index, param in zip(old["params"], live["params"], strict=False):
            state = states.get(index, {})
            if not {"row_basis", "exp_avg"} <= state.keys() or "max_block" in old:
                continue
            shape = tensors.real_shape(state["exp_avg"])
            literal, current = as_literal_matrices(shape), as_matrices(shape)
            released, valid = (layout_of(each, with_thin=True) for each in (literal, current))
            if state.get("shape") == list(param.shape) and (
                stored_layout(state) == released not in (valid, layout_of(current))
            ):
                states[index] = _unrotated(state, literal, live)
    return {**saved, "state": states}


def _unrotated(state: State, matrices: Shape, group: Group) -> State:
    """The state with its moments in the weights' own basis, from which new factors start."""
    state, dtype = dict(state), tensors.working_dtype(like := tensors.plain(state["exp_avg"]))
    factors = stack([dict(state)], matrices)
    for key in state.keys() & {*MOMENTS, CONTROL_VARIATE}:
        power = 2 if key == "exp_avg_sq" else 1  # as independent variances
        powers = [factor._replace(basis=factor.basis.to(dtype) ** power) for factor in factors]
        state[key] = state[key].clone()
        moment = tensors.plain(state[key])
        stacked = moment.reshape(-1, *matrices[-2:]).to(dtype)
        moment.copy_(project_back(stacked, powers).reshape(moment.shape))
    return state | initial_state(layout_for(tuple(like.shape), group), like)


def _identity(shape: Sequence[int], like: Tensor) -> Tensor:
    """Identity blocks, one below the other."""
    rows, columns = (torch.arange(length, device=like.device) for length in shape[-2:])
    return (rows.unsqueeze(1) % shape[-1] == columns).to(like.dtype).repeat(*shape[:-2], 1, 1)
