"""An optimizer's trainable parameters, seen as one vector in working precision."""

from collections.abc import Iterator, Mapping, Set
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchprox._core import chunks, master, tensors
from torchprox._core.chunks import Rows
from torchprox._core.part import Group, State
from torchprox._core.tensors import Vector

Changes = Iterator[tuple[int, Rows, Tensor]]
"""New values for some rows of some tensors, each with its tensor's index."""


class Weights:
    """Reads the weights, visits trial points, and comes back exactly. It lives for one step.

    Half-precision parameters have a ``master`` in their state, and their float32 values move.

    Args:
        frozen: those that count though they are not trainable.
        is_step: whether the model is known to hold the weights that train, and no preview.
        widens_gradient: if False, gradients stay in half precision where the weights are.
    """

    def __init__(
        self,
        groups: list[Group],
        state: Mapping[Tensor, State],
        frozen: Set[Tensor],
        *,
        is_step: bool = False,
        widens_gradient: bool = True,
    ) -> None:
        self.groups, self._state = groups, state
        self._is_step, self.widens_gradient = is_step, widens_gradient
        self.params: list[Tensor] = []
        self.blocks: list[tuple[Group, slice]] = []
        """Each group that has trainable parameters, and where they are in a vector."""
        for group in groups:
            start = len(self.params)
            self.params += [p for p in group["params"] if p.requires_grad or p in frozen]
            if len(self.params) > start:
                self.blocks.append((group, slice(start, len(self.params))))
        self.states = [state[param] for param in self.params]
        samples = {(type(param), param.dtype): param for param in self.params}.values()
        self.sharded = any(map(tensors.is_sharded, samples))
        self.is_plain = not self.sharded and not any(sample.is_complex() for sample in samples)
        self.live = self.params if self.is_plain else list(map(tensors.plain, self.params))
        self._halves: list[int] = []
        """The indices of the half-precision weights."""
        if any(sample.dtype in tensors.LOW_PRECISION for sample in samples):
            self._halves = [i for i, x in enumerate(self.live) if x.dtype in tensors.LOW_PRECISION]
        self._backed_up = self._away = False

    def follow_shards(self) -> None:
        """Call it after a forward pass. In its first, torch 2.7's FSDP2 moves uneven shards."""
        if not self.sharded:
            return
        views = [vars(self)[name] for name in ("_home", "point") if name in vars(self)]
        for index, (old, param) in enumerate(zip(list(self.live), self.params, strict=True)):
            for vector in (self.live, *views):
                if vector[index] is old:
                    vector[index] = tensors.plain(param)

    def left_out(self) -> list[tuple[Tensor, State]]:
        """The frozen parameters that are no part of the vector, each with its state."""
        own = set(self.params)
        return [(p, self._state[p]) for g in self.groups for p in g["params"] if p not in own]

    def group_of(self, index: int) -> Group:
        return next(group for group, block in self.blocks if index < block.stop)

    def option(self, name: str) -> list[float]:
        """A group option, repeated for each parameter."""
        values: list[float] = []
        for group, block in self.blocks:
            values += [float(group[name])] * (block.stop - block.start)
        return values

    @cached_property
    def _home(self) -> Vector:
        point, (live, masters) = list(self.live), self._half_weights()
        wide = [
            own if self._is_step and own.is_floating_point() else _new_wide(x)
            for x, own in zip(live, masters, strict=True)
        ]
        for batch in chunks.batches(live):
            values = master.read(chunks.views(live, batch), chunks.views(masters, batch))[1]
            tensors.copy_(chunks.views(wide, batch), values)
        for index, own in zip(self._halves, wide, strict=True):
            point[index] = own
        return point

    @cached_property
    def point(self) -> Vector:
        """The weights before the step. This one list stays true while the model is elsewhere."""
        return list(self._home)

    def have_gradients(self) -> list[bool]:
        return [param.grad is not None for param in self.params]

    def gradient(self, grads: Mapping[Tensor, Tensor] | None = None) -> Vector:
        """The ``.grad``s of what is minimised: dense, in working precision, zero where missing.

        ``grads`` stand in for the parameters' own.
        """
        gradient = []
        for param, like in zip(self.params, self.live, strict=True):
            grad = tensors.dense_gradient(param.grad if grads is None else grads.get(param), like)
            if not self.is_plain:
                grad = tensors.plain(_placed_like(grad, param))
            if grad.dtype is not like.dtype:  # A parameter may ask for another grad_dtype.
                grad = grad.to(tensors.working_dtype(like))
            gradient.append(grad)
        halves = self._halves if self.widens_gradient else []
        for kind in tensors.group_by_device_and_dtype([gradient[i] for i in halves]):
            indices = [halves[i] for i in kind]
            _, wide = tensors.copy_into_block([gradient[i] for i in indices], torch.float32)
            for index, view in zip(indices, wide, strict=True):
                gradient[index] = view
        for group, block in self.blocks:
            if group.get("maximize"):
                gradient[block] = tensors.scale(gradient[block], -1.0)
        return gradient

    def back_up(self, copy: Vector) -> None:
        """Come back to this copy of ``point``, which spares making another."""
        self.point[:], self._backed_up = copy, True

    def visit(self, point: Vector | Changes) -> None:
        """``Changes`` are read after the backup, and each is dropped once copied."""
        if not self._backed_up:
            home, halves = list(self._home), set(self._halves)  # which have their masters
            others = [index for index in range(len(home)) if index not in halves]
            for index, copy in zip(others, tensors.clone([home[i] for i in others]), strict=True):
                home[index] = copy
            self.back_up(home)
        self._away = True
        if isinstance(point, Iterator):
            for index, rows, values in point:
                rows.of(self.live[index]).copy_(values)
        else:
            tensors.copy_(self.live, point)

    def restore(self) -> None:
        if self._away:
            tensors.copy_(self.live, self.point)
            self._away = False

    @contextmanager
    def editing(self, widens: bool = True) -> Iterator[Vector]:
        """Yield the weights from before the step. What is done to them in place is kept.

        Unless it ``widens``, they are the model's own, and the block has to move their masters.
        """
        self.restore()
        yield self._home if widens else self.live
        if widens and self._halves:
            (live, masters), wide = self._half_weights(), [self._home[i] for i in self._halves]
            tensors.copy_(live, wide)
            for batch in chunks.batches(masters):
                if masters[first := batch[0][0]] is not wide[first]:
                    block, values = tensors.copy_into_block(
                        chunks.views(wide, batch), torch.float32
                    )
                    master.store_(chunks.views(masters, batch), block, values)

    def _half_weights(self) -> tuple[Vector, Vector]:
        masters = [tensors.plain(self.states[index][master.KEY]) for index in self._halves]
        return [self.live[index] for index in self._halves], masters


def _new_wide(x: Tensor) -> Tensor:
    return torch.empty_like(x, dtype=torch.float32)


def _placed_like(grad: Any, param: Any) -> Tensor:
    """Tensor parallelism can leave a replicated parameter's gradient as a partial sum."""
    if tensors.is_sharded(grad) and grad.placements != param.placements:
        return grad.redistribute(placements=param.placements)
    return grad
