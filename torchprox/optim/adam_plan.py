"""Decides the sizes of one ProxAdam step from one read of the device, and changes nothing."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from torchprox._core import space
from torchprox._core.objective import Objective
from torchprox._core.tensors import Vector
from torchprox._core.weights import Group
from torchprox.optim import trust_radius
from torchprox.optim.adam_kernels import Adam
from torchprox.optim.base import NonFiniteStart


@dataclass(frozen=True)
class Block:
    """The tensors of one group that have a gradient, and each one's step size η."""

    group: Group
    indices: list[int]
    sizes: list[float]
    steps: list[int]
    peak_lr: float
    relaxation: float
    decay: float

    def pick(self, values: list[Any]) -> list[Any]:
        return [values[index] for index in self.indices]

    def adam(self, gradient: Vector, mean: Vector, square: Vector) -> Adam:
        beta1, beta2 = map(float, self.group["betas"])
        eps, nesterov = float(self.group["eps"]), bool(self.group["nesterov"])
        vectors = self.pick(gradient), self.pick(mean), self.pick(square)
        return Adam(*vectors, self.steps, (beta1, beta2), eps, nesterov)


class Plan:
    """The step's blocks, and drafts of the numbers in the state, which ``keep`` makes real."""

    def __init__(self, batch: Objective, gradient: Vector) -> None:
        self._weights = weights = batch._weights
        keys = tuple(trust_radius.INITIAL_STATE)
        self._drafts = drafts = [{key: state[key] for key in keys} for state in weights.states]
        self._totals = {key: batch._options[key] for key in ("depth", "sensitivity")}
        self._used = batch._used
        fresh = [i for i, used in enumerate(self._used) if used and not drafts[i]["step"]]

        self._gradient_squares, squares, slopes, sums = _measure(batch, gradient, bool(fresh))
        self.gradient_norm = math.sqrt(sum(self._gradient_squares))
        counts = [param.numel() or 1 for param in weights.params]
        self._rms = [math.sqrt(total / n) for total, n in zip(squares, counts, strict=True)]
        for i in fresh:
            shape = weights.params[i].shape
            trust_radius.begin(drafts[i], shape, self._rms[i], sums[i] / counts[i])
        if slopes:
            trust_radius.observe_depth(self._totals, drafts, slopes)
        blocks = (self._block(group, members) for group, members in weights.blocks)
        self.blocks = [block for block in blocks if block.indices]

    def keep(self) -> None:
        for state, draft in zip(self._weights.states, self._drafts, strict=True):
            state.update(draft)
        self._weights.options.update(self._totals)
        for block in self.blocks:
            block.group["peak_lr"] = block.peak_lr

    def _block(self, group: Group, members: slice) -> Block:
        lr, decay = float(group["lr"]), float(group["weight_decay"])
        # OneCycleLR ignores the optimizer's lr, and leaves its own peak in the group.
        peak_lr = max(float(group.get("max_lr", group["peak_lr"])), lr)
        relaxation = lr / peak_lr if lr else 0.0
        limit = min(peak_lr, 1 / decay) if decay else peak_lr  # Decay must not overshoot zero.
        indices = [i for i in range(members.start, members.stop) if self._used[i]]
        sizes, steps = [], []
        for i in indices:
            draft, rms = self._drafts[i], self._rms[i]
            draft["step"] += 1
            radius = trust_radius.radius(draft, rms, self._totals["depth"])
            size = min(limit, radius)
            if self._gradient_squares[i]:  # Weights that nothing pushes are not held back.
                trust_radius.record(draft, rms, radius, relaxation * size, decay)
            sizes.append(size)
            steps.append(draft["step"])
        return Block(group, indices, sizes, steps, peak_lr, relaxation, decay)


def _measure(batch: Objective, gradient: Vector, with_sums: bool) -> list[list[float]]:
    """Each tensor's ‖g‖², ‖x‖², ⟨g, x⟩ and Σx over all shards. The last two may be left empty."""
    with_slopes = trust_radius.measures_depth(batch.step)
    entries = []
    for tensor, grad in zip(batch.point, gradient, strict=True):
        x, g = tensor.flatten(), grad.flatten()
        entries += [g.dot(g), x.dot(x)]
        if with_slopes:
            entries.append(g.dot(x))
        if with_sums:
            entries.append(x.sum())

    device, ranks = entries[0].device, batch._ranks
    dtype = torch.float32 if device.type == "mps" else torch.float64
    if any(x.device != device for x in gradient):
        entries = [entry.to(device) for entry in entries]
    table = torch.stack(entries).to(dtype).view(len(gradient), -1)
    if ranks.size > 1 or batch._weights.sharded:
        table *= table.new_tensor(batch._space.shares).unsqueeze(1)
    loss = torch.as_tensor(0.0 if batch._loss is None else batch._loss, dtype=dtype, device=device)
    values = space.to_host(ranks.sum_(torch.cat([table.flatten(), loss.view(1)])))
    if not all(map(math.isfinite, values)):
        raise NonFiniteStart

    width = table.shape[1]
    columns = (values[column:-1:width] for column in range(width))
    return [next(columns) if wanted else [] for wanted in (True, True, with_slopes, with_sums)]
