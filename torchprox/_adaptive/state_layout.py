"""Where the moments and the factors are kept, and in which dtype."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchprox._adaptive import factors, radius
from torchprox._adaptive.factors import MOMENTS, Layout
from torchprox._core import Group, State, master, tensors
from torchprox._core.state_layout import StateLayout
from torchprox._distributed import resharding
from torchprox._distributed.owners import Owners


class MomentLayout(StateLayout):
    """Adam's moments, which are laid out like their parameter, and the radius's numbers.

    Args:
        state_dtype: the optimizer's. It holds for weights that are computed in float32.
    """

    keys = frozenset((*MOMENTS, *radius.NUMBERS))
    owners: Owners | None = None
    _tensor_keys: tuple[str, ...] = MOMENTS

    def __init__(self, state_dtype: torch.dtype | None = None) -> None:
        if state_dtype not in (None, torch.float32, torch.bfloat16):
            raise ValueError(
                f"state_dtype must be None or torch.bfloat16, but got {state_dtype!r}. float16 has "
                "too little range for the squares of gradients."
            )
        self._is_halved = state_dtype is torch.bfloat16

    def master_dtype(self, param: Tensor) -> torch.dtype | None:
        is_remainder = self._is_halved and param.dtype is torch.bfloat16
        return master.REMAINDER if is_remainder else super().master_dtype(param)

    def allocate(self, groups: list[Group], states: Mapping[Tensor, State]) -> None:
        for group in groups:
            for param in group["params"]:
                state, dtype = states[param], self._dtype(param)
                if (mean := state.get("exp_avg")) is None:
                    if param.requires_grad:
                        state.update(self._initial_state(param, group))
                elif (mean.device, mean.dtype.to_real()) != (param.device, dtype.to_real()):
                    for key in self._tensor_keys:  # The model was cast or moved.
                        if (old := state[key]) is not None:
                            own = dtype if old.is_complex() else dtype.to_real()
                            state[key] = old.to(param.device, own)

    def saved_shapes(self, param: Tensor, saved: State) -> dict[str, tuple[int, ...] | None]:
        return dict.fromkeys(MOMENTS, tuple(param.shape))

    def export_(self, states: Mapping[Tensor, State]) -> None:
        # torch.distributed.checkpoint would cast one kind of master into the other's dtype.
        for param, state in states.items():
            if getattr(state.get(master.KEY), "dtype", None) is master.REMAINDER:
                state[master.KEY] = master.converted(param, state[master.KEY], torch.float32)

    def import_(self, groups: list[Group], states: Mapping[Tensor, State]) -> None:
        for param, state in states.items():
            for key in state.keys() & self._tensor_keys:
                state[key] = self._copy(key, state[key], param)

    def _dtype(self, param: Tensor) -> torch.dtype:
        dtype = tensors.working_dtype(param)
        return torch.bfloat16 if self._is_halved and dtype is torch.float32 else dtype

    def _initial_state(self, param: Tensor, group: Group) -> State:
        moments = {key: torch.zeros_like(param, dtype=self._dtype(param)) for key in MOMENTS}
        return moments | radius.INITIAL_STATE

    def _copy(self, key: str, saved: Any, param: Tensor) -> Any:
        return tensors.copy_like(saved, param, self._dtype(param))


class KroneckerLayout(MomentLayout):
    """With the factors too. A tensor that has an owner keeps its moments and factors there.

    The other ranks then hold moments with no rows, and no factors.
    """

    _tensor_keys = (*MOMENTS, *factors.FACTOR_KEYS)
    keys = MomentLayout.keys | {*_tensor_keys}
    owners: Owners

    def __init__(self, owners: Owners, state_dtype: torch.dtype | None = None) -> None:
        super().__init__(state_dtype)
        self.owners, self.is_spread = owners, owners.distribute

    def allocate(self, groups: list[Group], states: Mapping[Tensor, State]) -> None:
        self.follow_ranks(groups, states)
        pairs = [(param, group) for group in groups for param in group["params"]]
        if self.owners.are_needed(param for param, _ in pairs):
            new = (
                (p, group) for p, group in pairs if p.requires_grad and p not in self.owners.plan
            )
            self.owners.assign({param: _layout(param, group) for param, group in new})
        super().allocate(groups, states)

    def follow_ranks(self, groups: list[Group], states: Mapping[Tensor, State]) -> None:
        params = {param for group in groups for param in group["params"]}
        plan = self.owners.plan
        for param in plan.keys() - params:  # which a framework has swapped out
            del plan[param]
        is_whole = any("exp_avg" in states[param] for param in params - plan.keys())
        if is_whole and self.owners.are_needed(params):
            self.import_(groups, states)

    def saved_shapes(self, param: Tensor, saved: State) -> dict[str, tuple[int, ...] | None]:
        return super().saved_shapes(param, saved) | factors.saved_shapes(param, saved)

    def export_(self, states: Mapping[Tensor, State]) -> None:
        super().export_(states)
        try:
            resharding.to_shards_(self.owners, states)
        except RuntimeError as error:
            error.add_note(
                "This state is spread over the ranks, so state_dict() is a collective. Call it on "
                "every rank, even if only one writes the file."
            )
            raise

    def import_(self, groups: list[Group], states: Mapping[Tensor, State]) -> None:
        params = [param for group in groups for param in group["params"]]
        owners = Owners(self.owners.ranks, self.owners.distribute)
        if owners.are_needed(params):
            trained = (param for param in params if "exp_avg" in states[param])
            owners.assign({param: factors.stored_layout(states[param]) for param in trained})
            resharding.to_owners_(owners, states, {p: self._dtype(p).to_real() for p in params})
        super().import_(groups, {p: states[p] for p in params if owners.of(p) is None})
        self.owners.plan = owners.plan

    def _initial_state(self, param: Tensor, group: Group) -> State:
        like = torch.empty(0, dtype=self._dtype(param).to_real(), device=param.device)
        if (ownership := self.owners.of(param)) is None:
            own, layout = super()._initial_state(param, group), _layout(param, group)
        else:
            rank = self.owners.ranks.rank
            moments = {key: like.new_zeros(ownership.local_shape(rank)) for key in MOMENTS}
            own, layout = moments | radius.INITIAL_STATE, ownership.local_layout(rank)
        return own | factors.initial_state(layout, like)

    def _copy(self, key: str, saved: Any, param: Tensor) -> Any:
        if key in MOMENTS:
            return super()._copy(key, saved, param)
        if tensors.is_sharded(saved):
            raise ValueError(tensors.SHARDED_DIFFERENTLY)
        dtype = self._dtype(param).to_real()
        return None if saved is None else saved.detach().to(param.device, dtype, copy=True)


def _layout(param: Tensor, group: Group) -> Layout:
    return factors.layout_for(tensors.real_shape(param), group)
