"""Keeps ``optimizer.state`` in line with the parameters that the groups hold."""

import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torchprox._core import Group, State, master, tensors
from torchprox.optim import saved_state
from torchprox.optim.algorithm import Algorithm


class UnallocatedState(dict[str, Any]):
    """The state of a parameter that has taken no step: its shape, and no memory.

    From a flattened file, torch.distributed.checkpoint reads only the keys that iterating over the
    live state gives. So that also gives the keys to come, whose values read as None.
    """

    _expected: Callable[[], set[str]] = set

    @classmethod
    def of(cls, param: Tensor, group: Group, algorithm: Algorithm) -> Self:
        state = cls(shape=[] if is_lazy(param) else list(param.shape))
        state._expected = partial(_saved_keys, param, group, algorithm)
        return state

    def keys(self) -> Any:
        """torch 2.7 asks this way, and needs each key in the file. Others get the true keys."""
        caller = sys._getframe(1).f_globals.get("__name__")
        is_unflattening = caller == "torch.distributed.checkpoint.state_dict"
        return super().keys() | self._expected() if is_unflattening else super().keys()

    def __iter__(self) -> Iterator[str]:
        return iter({*self.keys(), master.KEY, *self._expected()})

    def __missing__(self, key: str) -> None:
        if key not in iter(self):
            raise KeyError(key)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (list(self.items()),)


def _saved_keys(param: Tensor, group: Group, algorithm: Algorithm) -> set[str]:
    has_master = algorithm.layout.master_dtype(param) is not None
    return algorithm.saved_keys(group) | ({master.KEY} if has_master else set())


def follow_params(groups: list[Group], state: dict[Tensor, State], algorithm: Algorithm) -> None:
    """Give a state to the parameters that a framework has put into the groups.

    Accelerate, for one, shards a model after its optimizer is built, and swaps the shards in. The
    state is in the order of the groups, which tells whose place each shard has taken.
    """
    new = {p: group for group in groups for p in group["params"] if "shape" not in state.get(p, ())}
    if not new:
        return
    live = {param for group in groups for param in group["params"]}
    gone = [param for param in state if param not in live]
    if not groups[0]["step"]:
        for param in gone:
            del state[param]
    elif _are_shards_of(list(new), gone):
        _carry_over(groups, state, dict(zip(new, gone, strict=True)), algorithm)
    elif any(map(tensors.is_sharded, new)) and any(len(state[param]) > 1 for param in gone):
        raise ValueError(
            "Shards have replaced trained parameters in the optimizer's groups, and do not match "
            "them in number and shape, so their state would be lost. Shard the model before you "
            "build the optimizer, and then load the state."
        )
    for param, group in new.items():
        if "shape" not in state.get(param, ()):
            state[param] = UnallocatedState.of(param, group, algorithm)


def install(
    groups: list[Group],
    state: dict[Tensor, State],
    loaded: Mapping[Tensor, State],
    algorithm: Algorithm,
) -> None:
    """Replace the state by a loaded one, in the order of the groups."""
    state.clear()
    for group in groups:
        for param in group["params"]:
            is_trained = len(own := loaded[param]) > 1
            state[param] = own if is_trained else UnallocatedState.of(param, group, algorithm)


def _are_shards_of(new: list[Tensor], old: list[Tensor]) -> bool:
    return len(new) == len(old) and all(
        tensors.is_sharded(a) and not tensors.is_sharded(b) and a.shape == b.shape
        for a, b in zip(new, old, strict=True)
    )


def _carry_over(
    groups: list[Group], state: dict[Tensor, State], old: dict[Tensor, Tensor], algorithm: Algorithm
) -> None:
    """As if the whole state had been saved before the swap, and loaded after it."""
    whole = {param: dict(own) for param, own in state.items()}
    algorithm.layout.export_(whole)
    params = [param for group in groups for param in group["params"]]
    saved = {"state": {param: whole[old.get(param, param)] for param in params}}
    with torch.inference_mode(False):
        _, carried = saved_state.unpack({**saved, "param_groups": groups}, groups, algorithm)
        algorithm.layout.import_(groups, carried)
    install(groups, state, carried, algorithm)
