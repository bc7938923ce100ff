"""The vectors of a prox-skipping method, and the arithmetic that moves them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchprox._core import tensors
from torchprox._core.objective import Objective
from torchprox._core.tensors import Vector
from torchprox._core.weights import Group
from torchprox.prox import Consensus

_SMALLEST_TAU = 1e-30
"""Below this, where an exponential schedule ends up, 1/τ overflows."""


def has_outer_step(group: Group) -> bool:
    return group.get("outer_lr", 1.0) != 1 or group.get("outer_momentum", 0.0) != 0


@dataclass(frozen=True)
class Iterate:
    """x, h and the optional buffers, which hold None where a group has no use for them."""

    blocks: list[tuple[Group, slice]]
    point: Vector
    control: Vector
    extras: dict[str, list[Any]]

    @staticmethod
    def initial_state(zeros: Callable[[], Tensor], group: Group) -> dict[str, Any]:
        state: dict[str, Any] = {"control_variate": zeros()}
        if group.get("momentum"):
            state["momentum_buffer"] = zeros()
        if has_outer_step(group):
            state.update(round_start=zeros(), has_round_start=False, outer_momentum_buffer=zeros())
        return state

    @staticmethod
    def forget_local_state(state: dict[str, Any]) -> None:
        for name in ("control_variate", "momentum_buffer"):
            if name in state:
                state[name].zero_()
        for name, initial in {"has_round_start": False, "anchor_size": 0}.items():
            if name in state:
                state[name] = initial

    @classmethod
    def of(cls, batch: Objective) -> "Iterate":
        """The live vectors."""
        blocks, names = batch._weights.blocks, []
        if any(group.get("momentum") for group, _ in blocks):
            names.append("momentum_buffer")
        if any(has_outer_step(group) for group, _ in blocks):
            names += ["round_start", "outer_momentum_buffer"]
        extras = {name: batch.state(name) for name in names}
        return cls(blocks, batch.point, batch.state("control_variate"), extras)

    def clone(self) -> "Iterate":
        extras = {
            name: [None if tensor is None else tensor.clone() for tensor in values]
            for name, values in self.extras.items()
        }
        point, control = tensors.clone(self.point), tensors.clone(self.control)
        return replace(self, point=point, control=control, extras=extras)

    def stage(self, batch: Objective) -> None:
        for name, values in {"control_variate": self.control, **self.extras}.items():
            batch._stage(name, values)

    def mark_round_start(self, batch: Objective) -> None:
        """The first outer step measures from the weights at the first step."""
        if "round_start" not in self.extras or False not in (
            known := batch.state("has_round_start")
        ):
            return
        starts = zip(known, self.extras["round_start"], self.point, strict=True)
        self.extras["round_start"] = [x.clone() if has is False else old for has, old, x in starts]
        batch._stage("round_start", self.extras["round_start"])
        batch._stage("has_round_start", [has if has is None else True for has in known])

    def descend(self, gradient: Vector, decays: list[float]) -> None:
        """x ← x − γ(g + λx − h), through a heavy ball if the group has momentum."""
        for group, members in self.blocks:
            for block in tensors.cache_sized_runs(self.point, members):
                self._descend(group, block, gradient, decays)

    def _descend(self, group: Group, block: slice, gradient: Vector, decays: list[float]) -> None:
        x, g, lr = self.point[block], gradient[block], float(group["lr"])
        h = [] if group.get("upfront") else self.control[block]
        decayed = [index for index, rate in enumerate(decays[block]) if rate]
        decay = float(group["weight_decay"])
        if momentum := group.get("momentum"):
            velocity = self.extras["momentum_buffer"][block]
            if x[0].is_cpu:  # one pass in place of two, where kernels are free to launch
                for buffer, term in zip(velocity, g, strict=True):
                    torch.add(term, buffer, alpha=momentum, out=buffer)
            else:
                tensors.scale_(velocity, momentum)
                tensors.add_(velocity, g)
            if h:
                tensors.add_(velocity, h, -1.0)
            tensors.add_([velocity[i] for i in decayed], [x[i] for i in decayed], decay)
            tensors.add_(x, velocity, -lr)
        else:
            tensors.scale_([x[index] for index in decayed], 1 - lr * decay)
            tensors.add_(x, g, -lr)
            if h:
                tensors.add_(x, h, lr)

    def centers(self, taus: list[float], plain_mean: bool = False) -> Vector:
        """x̂ − τh, the prox's argument. Averaging this, not x̂, restores Σh = 0 after any upset."""
        centers: Vector = []
        for (group, block), tau in zip(self.blocks, taus, strict=True):
            unshifted = plain_mean and isinstance(group["prox"], Consensus)
            centers += tensors.add(self.point[block], self.control[block], 0 if unshifted else -tau)
        return centers

    def land(self, after: Vector, taus: list[float], floors: list[float], outer_step: bool) -> None:
        """Move from x̂ to ``after``, and let h learn from the difference over max(τ, floor)."""
        for (group, block), tau, floor in zip(self.blocks, taus, floors, strict=True):
            x, h, new = self.point[block], self.control[block], after[block]
            if tau > _SMALLEST_TAU:
                if decay := group.get("control_decay"):
                    tensors.scale_(h, 1 - decay)
                gain = group.get("strength", 1.0) / max(tau, floor)
                tensors.add_(h, tensors.sub(new, x), gain)
            tensors.copy_(x, new)
            if has_outer_step(group):
                if outer_step and tau > 0:
                    self._outer_step(group, block)
                tensors.copy_(self.extras["round_start"][block], x)

    def _outer_step(self, group: Group, block: slice) -> None:
        """Nesterov's method, with the round's mean displacement in place of a gradient."""
        x, start = self.point[block], self.extras["round_start"][block]
        velocity, momentum = self.extras["outer_momentum_buffer"][block], group["outer_momentum"]
        displacement = tensors.sub(x, start)
        tensors.scale_(velocity, momentum)
        tensors.add_(velocity, displacement)
        tensors.add_(displacement, velocity, momentum)
        tensors.copy_(x, tensors.add(start, displacement, group["outer_lr"]))
