"""An optimizer's trainable parameters, seen as one vector in working precision."""

from collections.abc import Iterator, Mapping, Set
from contextlib import contextmanager
from functools import cached_property

import torch
from torch import Tensor

from torchprox._core import tensors
from torchprox._core.part import Group, State
from torchprox._core.tensors import Vector


class Weights:
    """Reads the weights, visits trial points, and comes back exactly. It lives for one step.

    Half-precision parameters have a float32 ``master`` in their state, which is what moves.
    """

    def __init__(
        self, groups: list[Group], state: Mapping[Tensor, State], frozen: Set[Tensor]
    ) -> None:
        """``frozen`` are those that count though they are not trainable."""
        self.groups, self._state = groups, state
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
        self._halves: list[list[int]] = []
        """The indices of the half-precision weights, by kind."""
        if any(sample.dtype in tensors.LOW_PRECISION for sample in samples):
            kinds = tensors.group_by_device_and_dtype(self.live)
            self._halves = [
                list(k) for k in kinds if self.live[k[0]].dtype in tensors.LOW_PRECISION
            ]
        self._backed_up = self._away = False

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
        point = list(self.live)
        for indices in self._halves:
            live, masters = [self.live[i] for i in indices], self._masters(indices)
            wide, views = tensors.copy_into_block(live, torch.float32)
            master, laid_out = tensors.copy_into_block(live, torch.float32)
            tensors.copy_(laid_out, masters)
            # Where someone else has changed a weight, its master is out of date.
            torch.where(master.to(live[0].dtype) == wide, master, wide, out=wide)
            for index, view in zip(indices, views, strict=True):
                point[index] = view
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
            gradient.append(grad if self.is_plain else tensors.plain(grad))
        for indices in self._halves:
            _, wide = tensors.copy_into_block([gradient[i] for i in indices], torch.float32)
            for index, view in zip(indices, wide, strict=True):
                gradient[index] = view
        for group, block in self.blocks:
            if group.get("maximize"):
                gradient[block] = tensors.scale(gradient[block], -1.0)
        pairs = zip(gradient, self._home, strict=True)  # a parameter may ask for another grad_dtype
        return [grad if grad.dtype is like.dtype else grad.to(like.dtype) for grad, like in pairs]

    def back_up(self, copy: Vector) -> None:
        """Come back to this copy of ``point``, which spares making another."""
        self.point[:], self._backed_up = copy, True

    def visit(self, point: Vector | Iterator[tuple[int, Tensor]]) -> None:
        """An iterator gives the tensors that move, each with its index.

        It is read after the backup, and each of its tensors is dropped once copied.
        """
        if not self._backed_up:
            self.back_up(tensors.clone(self._home))
        self._away = True
        if isinstance(point, Iterator):
            for index, tensor in point:
                self.live[index].copy_(tensor)
        else:
            tensors.copy_(self.live, point)

    def restore(self) -> None:
        if self._away:
            tensors.copy_(self.live, self.point)
            self._away = False

    @contextmanager
    def editing(self) -> Iterator[Vector]:
        """Yield the weights from before the step. What is done to them in place is kept."""
        self.restore()
        point = self._home
        yield point
        for indices in self._halves:
            wide = [point[index] for index in indices]
            tensors.copy_(self._masters(indices), wide)
            tensors.copy_([self.live[index] for index in indices], wide)

    def _masters(self, indices: list[int]) -> Vector:
        return [tensors.plain(self.states[index]["master"]) for index in indices]
