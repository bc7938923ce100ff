"""Sorts tensors into buckets, and stacks a bucket's state."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox._adaptive import factors
from torchprox._adaptive.factors import Layout, Shape
from torchprox._core import Group, State, chunks, tensors
from torchprox._core.chunks import Rows
from torchprox._distributed.owners import Owners, Ownership

_MAX_BYTES = 2**28
"""The limit on one stack on an accelerator. A step's temporaries are a few times that."""
_MAX_CPU_BYTES = 2**19
"""The limit on a CPU, where the passes over a stack should find it in the cache."""
_FUSED_BYTES = 2**15
"""From this size a call of torch's fused kernel for each tensor is quicker than a stack."""


class Member(NamedTuple):
    """A trainable tensor, as a bucket sees it."""

    param: Tensor
    state: State
    group: Group
    ownership: Ownership | None

    @property
    def kind(self) -> tuple[torch.device, torch.dtype]:
        return self.param.device, self.param.dtype.to_real()

    @property
    def dtype(self) -> torch.dtype:
        """That of the arithmetic."""
        return tensors.working_dtype(self.param).to_real()

    @property
    def layout(self) -> Layout:
        return self.ownership.layout if self.ownership else factors.stored_layout(self.state)

    @property
    def shape(self) -> Shape:
        """Of this rank's moments."""
        return tuple(tensors.plain(self.state["exp_avg"]).shape)

    @property
    def matrices(self) -> Shape:
        """The whole tensor as its factors see it."""
        return factors.as_matrices(tensors.real_shape(self.param))

    @property
    def own_matrices(self) -> Shape:
        """This rank's moments as the kernels see them."""
        numel = math.prod(self.shape)
        if not any(factors.stored_layout(self.state).values()):
            return (1, numel)
        if self.has_experts:
            return self.shape
        *experts, _, columns = self.matrices
        return (*experts, numel // math.prod(experts) // columns, columns)

    @property
    def has_experts(self) -> bool:
        return factors.is_stack_of_experts(tensors.real_shape(self.param), self.layout)

    @property
    def is_fused(self) -> bool:
        is_large = self.param.is_cpu and math.prod(self.shape) * self.dtype.itemsize >= _FUSED_BYTES
        return bool(self.group.get("fused")) and is_large and "row_basis" not in self.state

    @property
    def chunks(self) -> list[Rows]:
        """Of a tensor that has no owner. One that has is cut when it is exchanged."""
        if self.ownership or not factors.rows_are_apart(self.shape, self.layout):
            return [Rows()]
        return chunks.split(self.shape, self.param.device)


def members(
    groups: list[Group], params: list[Tensor], states: list[State], owners: Owners | None
) -> list[Member]:
    """It also gives new factors to the tensors whose ``max_block`` has changed."""
    found, group_of = [], {param: group for group in groups for param in group["params"]}
    for param, state in zip(params, states, strict=True):
        group = group_of[param]
        if owners is not None and (ownership := owners.plan.get(param)):
            if not factors.is_allowed(ownership.layout, tensors.real_shape(param), group):
                raise ValueError(
                    "max_block has changed, and factors that are spread over the ranks cannot "
                    "follow that. Set it back, or build a new optimizer."
                )
        elif "row_basis" in state:
            factors.conform_(state, group)
        found.append(Member(param, state, group, owners.of(param) if owners else None))
    return found


def partition(every: list[Member]) -> list[list[int]]:
    """The indices of each bucket's tensors. Ranks with uneven shards get the same order."""
    kinds = list(tensors.group_by(each.kind for each in every))
    equals = list(tensors.group_by(map(_signature, every)).values())
    buckets = []
    for indices in sorted(equals, key=lambda own: kinds.index(every[own[0]].kind)):
        count = _capacity(every[indices[0]])
        buckets += [indices[start : start + count] for start in range(0, len(indices), count)]
    return buckets


def stack(states: list[State], key: str) -> Tensor:
    """Stack an entry, and leave views of the stack in the states."""
    own = [tensors.plain(state[key]) for state in states]
    first = own[0]
    if len(own) == 1 and tensors.fills_its_storage(first):
        stacked = first.view(1, *first.shape).detach()  # A copy of a table would set the peak.
        views = list(stacked.unbind())
    else:
        stacked = first.new_empty(len(own), *first.shape)
        tensors.copy_(views := list(stacked.unbind()), own)
    for state, view in zip(states, views, strict=True):
        state[key] = tensors.wrapped_like(view, state[key])
    return stacked


def _signature(member: Member) -> Hashable:
    param, owner = member.param, member.ownership and member.ownership.owner
    sharding = getattr(param, "placements", None), member.ownership and member.ownership.sharding
    layout = tuple(member.layout.values())
    return param.device, param.dtype, param.shape, id(member.group), layout, sharding, owner


def _capacity(member: Member) -> int:
    """How many such tensors share a bucket. With owners, every rank must find the same."""
    ownership = member.ownership
    if member.is_fused or len(member.chunks) > 1 or (ownership and ownership.owner is None):
        return 1
    numel = math.prod(ownership.shape if ownership else member.shape)
    # Factors count for less, since only a refresh makes temporaries of their size.
    sides = (math.prod(side) // 4 for side in member.layout.values() if side)
    size = max([numel, *sides]) * member.dtype.itemsize
    return max((_MAX_CPU_BYTES if member.param.is_cpu else _MAX_BYTES) // max(size, 1), 1)
