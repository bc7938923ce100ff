"""Converts between the owners' state and the saved one, which does not depend on the ranks.

A saved moment is sharded like its parameter. A saved factor is cut along its first dimension over
the same mesh. Under DDP both are whole, and in the host's memory. Both conversions are collectives.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox._adaptive import factors
from torchprox._core import State, tensors
from torchprox._core.chunks import Rows
from torchprox._distributed import exchange
from torchprox._distributed.exchange import Piece
from torchprox._distributed.owners import Owners, Ownership


class _Entry(NamedTuple):
    """One tensor of a parameter's state."""

    param: Tensor
    key: str
    ownership: Ownership
    """Of this tensor. The first rank stands for all that keep a copy of a table's factor."""

    @property
    def is_moment(self) -> bool:
        return self.key in factors.MOMENTS

    @property
    def placements(self) -> tuple[Any, ...]:
        own = getattr(self.param, "placements", ())
        return own if self.is_moment else tuple(type(p)(0) if p.is_shard() else p for p in own)


def to_shards_(owners: Owners, states: Mapping[Tensor, State]) -> None:
    entries, rank = _entries(owners, states), owners.ranks.rank
    likes = [tensors.plain(states[entry.param]["exp_avg"]).new_empty(0) for entry in entries]
    shards = []
    for entry, like in zip(entries, likes, strict=True):
        whole = entry.ownership._replace(owner=rank).piece(rank)
        device = like.device if tensors.is_sharded(entry.param) else "cpu"
        shards.append(like.new_empty(whole.shape_of(whole.held_by(rank)), device=device))
    for like, indices, pieces in _exchanges(entries, likes):
        own = {
            number: states[entries[index].param][entries[index].key]
            for number, index in enumerate(indices)
            if pieces[number].owner == rank
        }
        for received in exchange.scatter(pieces, own, like, owners.ranks):
            for number, rows, values in received:
                rows.of(shards[indices[number]]).copy_(values)
    for entry, shard in zip(entries, shards, strict=True):
        states[entry.param][entry.key] = _wrapped(shard, entry)
    if entries and not any(map(tensors.is_sharded, states)):
        for state in states.values():  # set_state_dict refuses a state on several devices.
            state.update({key: x.cpu() for key, x in state.items() if isinstance(x, Tensor)})


def to_owners_(
    owners: Owners, states: Mapping[Tensor, State], dtypes: Mapping[Tensor, torch.dtype]
) -> None:
    """The saved tensors may also be whole on every rank, where the parameters are sharded."""
    entries, ranks = _entries(owners, states), owners.ranks
    saved = [_local(states[entry.param][entry.key], entry, ranks.rank) for entry in entries]
    likes = [torch.empty(0, dtype=dtypes[e.param], device=e.param.device) for e in entries]
    live: list[Tensor | None] = [
        like.new_empty(entry.ownership.local_shape(ranks.rank)) if entry.is_moment else None
        for entry, like in zip(entries, likes, strict=True)
    ]
    for like, indices, pieces in _exchanges(entries, likes):
        read = partial(_read, [saved[index] for index in indices], like.device)
        for number, values in exchange.gather(pieces, read, like, ranks).items():
            live[indices[number]] = values.clone(memory_format=torch.contiguous_format)
    for entry, like, own in zip(entries, likes, live, strict=True):
        whole = owners.plan[entry.param]
        if not entry.is_moment and whole.owner is None and not whole.splits_experts:
            own = like.new_empty(entry.ownership.shape) if own is None else own
            ranks.copy_from_first_([own])
        states[entry.param][entry.key] = own


def _entries(owners: Owners, states: Mapping[Tensor, State]) -> list[_Entry]:
    """In the order of the plan, which is the same on every rank."""
    entries = []
    for param, whole in owners.plan.items():
        if "exp_avg" in states.get(param, ()) and not whole.is_local:
            entries += [_Entry(param, key, whole) for key in factors.MOMENTS]
            for axis, shape in whole.layout.items():
                if shape is not None:
                    owner = None if whole.splits_experts else whole.owner or 0
                    side = Ownership(shape, {}, whole.sharding._replace(dim=0), owner)
                    entries += [_Entry(param, key, side) for key in factors.KEYS[axis]]
    return entries


def _exchanges(
    entries: list[_Entry], likes: list[Tensor]
) -> Iterator[tuple[Tensor, list[int], list[Piece]]]:
    """For each exchange a tensor of its device and dtype, its entries' indices and their pieces."""
    for kind in tensors.group_by((like.device, like.dtype) for like in likes).values():
        ownerships = ((index, entries[index].ownership) for index in kind)
        tasks = [(index, each.piece(rank)) for index, each in ownerships for rank in each.owners]
        for numbers in exchange.schedule([[piece] for _, piece in tasks], likes[kind[0]]):
            yield likes[kind[0]], [tasks[n][0] for n in numbers], [tasks[n][1] for n in numbers]


def _read(shards: list[Tensor], device: torch.device, number: int, rows: Rows) -> Tensor:
    return rows.of(shards[number]).to(device)


def _local(saved: Any, entry: _Entry, rank: int) -> Tensor:
    """This rank's shard of a saved tensor."""
    shape, sharding = entry.ownership.shape, entry.ownership.sharding
    if not tensors.is_sharded(saved):
        rows = sharding.rows(rank, shape[sharding.dim])
        return Rows(rows.start, len(rows), sharding.dim).of(tensors.plain(saved).detach())
    mesh = getattr(entry.param, "device_mesh", None)
    if (saved.device_mesh, saved.placements) != (mesh, entry.placements):
        raise ValueError(tensors.SHARDED_DIFFERENTLY)
    return tensors.plain(saved).detach()


def _wrapped(shard: Tensor, entry: _Entry) -> Tensor:
    param: Any = entry.param
    if entry.is_moment:
        is_real_scalar = not (param.ndim or param.is_complex())
        return tensors.wrapped_like(shard.view(()) if is_real_scalar else shard, param)
    if not tensors.is_sharded(param):
        return shard
    whole = torch.empty(entry.ownership.shape, device="meta")
    layout = {"shape": whole.shape, "stride": whole.stride()}
    return type(param).from_local(shard, param.device_mesh, entry.placements, **layout)
