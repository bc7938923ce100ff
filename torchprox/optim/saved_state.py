"""The format of ``state_dict()``, and the checks that guard loading.

It is torch's format. Each parameter's state holds its shape, and tensors and numbers. The first
group also holds the format version, the optimizer's name and the counters of the whole run.
A change that an earlier state would not fit raises FORMAT_VERSION and adds a migration to
``decoded``.

torch.distributed.checkpoint flattens tensors and numbers only. So format 2 writes the shape as one
integer and a missing factor as False, where format 1 had a list and None. The keys are the same,
since that module loads an older file by the keys of a new state.
"""

import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn.parameter import is_lazy

from torchprox._core import Group, State, tensors
from torchprox.optim import ramp
from torchprox.optim.algorithm import Algorithm

FORMAT_VERSION = 2
_DIGITS = 10
"""A saved shape is a 1, and then this many decimal digits for each dimension."""
CODE_OPTIONS = ("prox",)
"""Group options that are code, not data: they are saved by name and never loaded."""


def describe(operator: Any) -> str:
    """What stands for an operator in a copy of the groups that a callback saves."""
    return re.sub(" at 0x[0-9a-fA-F]+", "", repr(operator))


def code_options(group: Group, known: list[Any]) -> Group:
    """A group's code, found among the ``known`` if a callback has restored a saved group."""
    if not isinstance(prox := group.get("prox"), str):
        return {key: group[key] for key in CODE_OPTIONS if key in group}
    matches = [operator for operator in known if describe(operator) == prox]
    if not matches or any(operator != matches[0] for operator in matches):
        raise ValueError(
            f"A callback restored a group with prox={prox}, and operators are not saved. Pass that "
            "operator to the optimizer's constructor, and give functions different names."
        )
    return {"prox": matches[0]}


def pack(state_dict: State, groups: list[Group], states: Mapping[Tensor, State]) -> None:
    """Put these states in, and leave only what ``torch.load(weights_only=True)`` accepts."""
    state_dict["state"] = {}
    for index, param, _ in _pairs(state_dict["param_groups"], groups):
        state = {k: False if v is None else in_own_storage(v) for k, v in states[param].items()}
        digits = (f"{length:0{_DIGITS}}" for length in states[param]["shape"])
        state_dict["state"][index] = state | {"shape": int("1" + "".join(digits))}
    for group in state_dict["param_groups"]:
        for key, value in group.items():
            group[key] = type(value).__name__ if key in CODE_OPTIONS else _primitive(value)


def decoded(state_dict: State) -> State:
    """A state of any format with its shapes as lists. What is no state is left for ``unpack``."""
    if not isinstance(states := state_dict.get("state"), dict):
        return state_dict
    found = {}
    for index, saved in states.items():
        # torch.distributed.checkpoint loads the numbers of state 0 into a new state "0".
        entries = (saved | states.get(str(index), {})).items() if isinstance(saved, dict) else ()
        # It also unflattens an entry that a file lacks, as an empty dictionary.
        found[index] = state = {k: v for k, v in entries if not (isinstance(v, dict) and not v)}
        if isinstance(shape := state.get("shape"), int):
            state["shape"] = list(map(int, re.findall("." * _DIGITS, str(shape)[1:])))
    return {**state_dict, "state": found}


def unpack(
    state_dict: State, groups: list[Group], algorithm: Algorithm
) -> tuple[list[Group], dict[Tensor, State]]:
    """Check a decoded state against live groups. Returns the groups and states to install.

    The entries that ``algorithm.layout`` stores are left for it to import.
    """
    _check_origin(state_dict, groups[0]["optimizer"])
    saved_groups = state_dict["param_groups"]
    sizes = [[len(group["params"]) for group in side] for side in (saved_groups, groups)]
    if sizes[0] != sizes[1]:
        raise _other_model(f"its groups hold {sizes[0]} parameters, and these hold {sizes[1]}")

    if missing := algorithm.missing_entries(saved_groups):
        raise ValueError(f"The saved state is damaged: its param_groups lack {sorted(missing)}.")

    states, required = {}, {id(group): algorithm.saved_keys(group) for group in saved_groups}
    for index, param, group in _pairs(saved_groups, groups):
        saved = state_dict["state"].get(index)
        if saved is None and not param.requires_grad:  # torch.distributed.checkpoint drops these
            saved = {"shape": list(param.shape)}
        if saved is None or "shape" not in saved:
            raise ValueError(f"The saved state is damaged: it has nothing for parameter {index}.")
        if saved == {"shape": []}:  # a lazy parameter, saved before its first use
            saved = {"shape": [] if is_lazy(param) else list(param.shape)}
        own = algorithm.layout.saved_shapes(param, saved) if len(saved) > 1 else {}
        buffers = (value for key, value in saved.items() if _is_buffer(value) and key not in own)
        shapes = [saved["shape"], *(buffer.shape for buffer in buffers)]
        for shape in shapes if len(saved) > 1 or not is_lazy(param) else ():
            if tuple(shape) != tuple(param.shape):
                found = f"parameter {index} has shape {tuple(shape)}, not {tuple(param.shape)}"
                raise _other_model(found)
        # A parameter that was never trainable has a shape and nothing else.
        if len(saved) > 1 and (missing := required[id(group)] - saved.keys()):
            raise ValueError(
                f"The saved state of parameter {index} lacks {sorted(missing)}. Build the "
                "optimizer with the arguments of the run that saved it."
            )
        states[param] = {
            key: _checked(key, value, own[key]) if key in own else _restored(value, param)
            for key, value in saved.items()
        }

    for saved, live in zip(saved_groups, groups, strict=True):
        _check_operator(saved, live)
        _check_ramp(saved, [states[param] for param in live["params"]])
    loaded = [
        {**live, **saved, **{key: None for key in CODE_OPTIONS if key in live | saved}}
        for saved, live in zip(saved_groups, groups, strict=True)
    ]
    loaded[0]["format_version"] = FORMAT_VERSION
    return loaded, states


def _check_origin(state_dict: State, name: str) -> None:
    if not isinstance(state_dict, dict) or not {"state", "param_groups"} <= state_dict.keys():
        raise ValueError("This is no optimizer state. Pass what optimizer.state_dict() returned.")
    header = state_dict["param_groups"][0] if state_dict["param_groups"] else {}
    if header.get("format_version", 0) > FORMAT_VERSION:
        raise ValueError(
            f"This state has format version {header['format_version']}, and this torchprox reads "
            f"up to {FORMAT_VERSION}. Upgrade torchprox."
        )
    if header.get("optimizer") != name:
        origin = header.get("optimizer", "an optimizer from outside torchprox")
        raise ValueError(
            f"This state was saved by {origin}, not by {name}. To change optimizers, load only "
            "the model's weights."
        )


def _check_operator(saved: Group, live: Group) -> None:
    if saved.get("prox", "NoneType") != "NoneType" and "prox" not in live:
        raise ValueError(
            f"This state was saved with a prox, {saved['prox']}, and operators are not saved. Pass "
            'it to the optimizer again, or give that group "prox": None to go on without.'
        )


def _check_ramp(saved: Group, states: list[State]) -> None:
    """A pruning operator that was set after the latest step has no ramp yet."""
    if saved.get("prox") in ("Sparsity", "NofM") and ramp.KEY not in saved:
        fact = f"a group that prunes lacks {ramp.KEY!r}"
        if any(state.get("density", 1) < 1 for state in states):
            raise ValueError(f"The saved state is damaged: {fact}.")
        warnings.warn(f"In the saved state, {fact}. Its pruning starts anew.", stacklevel=2)


def in_own_storage(value: Any) -> Any:
    """A view's memory, in a storage of its own size, or pickle would write the whole stack."""
    if isinstance(value, Tensor) and tensors.is_sharded(value):
        return tensors.sharded_like(in_own_storage(tensors.local(value)), value)
    if type(value) is not Tensor or not value.is_contiguous() or value.is_meta or value.is_mps:
        return value
    if not value.numel():  # which may have an offset, and a DTensor cannot be saved with one
        return value.new_empty(value.shape)
    if (storage := value.untyped_storage()).nbytes() == value.nbytes:
        return value
    start = int(value.storage_offset()) * value.element_size()
    own = storage[start : start + value.nbytes]
    return value.new_empty(0).set_(own, 0, value.shape, value.stride())


def _pairs(saved_groups: list[Group], groups: list[Group]) -> Iterator[tuple[Any, Tensor, Group]]:
    for saved, live in zip(saved_groups, groups, strict=True):
        for index, param in zip(saved["params"], live["params"], strict=True):
            yield index, param, saved


def _other_model(difference: str) -> ValueError:
    return ValueError(
        f"This state belongs to another model: {difference}. Build the same model and groups."
    )


def _is_buffer(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim > 0


def _restored(value: Any, param: Tensor) -> Any:
    """A private copy in working precision, where torch would cast to the parameter's dtype."""
    if not isinstance(value, Tensor):
        return list(value) if isinstance(value, list) else value
    is_numbers = value.is_floating_point() or value.is_complex()
    dtype = tensors.working_dtype(param) if is_numbers else value.dtype
    if value.shape == param.shape:
        return tensors.copy_like(value, param, dtype)
    return value.detach().to(param.device, dtype, copy=True)


def _checked(key: str, value: Any, shape: tuple[int, ...] | None) -> Any:
    if (found := getattr(value, "shape", None)) != shape:
        raise ValueError(f"The saved state is damaged: a {key} has shape {found}, not {shape}.")
    return None if shape is None else value


def _primitive(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_primitive, value))
    return value.item() if isinstance(value, np.generic) else value
