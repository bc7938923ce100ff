"""Constraints on the number of zeros, whose prox keeps the weights that matter most."""

import math
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torchprox._core import Vector, checks
from torchprox.prox._base import ProxOperator, require_dimension, require_real

_FLOOR = 0.1
"""The part of its even share of the survivors that a tensor keeps, however little they count."""


class Pruning(ProxOperator):
    """Called directly, it prunes to its target at once, by magnitude."""

    steps: int

    def __call__(self, tensors: list[Tensor], step: float) -> list[Tensor]:
        return by_magnitude(self, tensors, target_of(self))

    def _masks(self, costs: Vector, share: float) -> Vector:
        # Infinity marks what must stay, so no cost or sum of costs may reach it.
        most = [torch.finfo(cost.dtype).max / (2 * cost.numel() + 1) for cost in costs]
        bounded = [c.nan_to_num(top).clamp_max_(top) for c, top in zip(costs, most, strict=True)]
        return self._choose(bounded, share) if costs else []

    @property
    @abstractmethod
    def _target(self) -> float: ...

    @property
    @abstractmethod
    def _pattern(self) -> str:
        """What its shares are shares of."""

    @abstractmethod
    def _choose(self, costs: Vector, share: float) -> Vector: ...

    @abstractmethod
    def _zero_counts(self, zeros: Tensor) -> tuple[int, int]:
        """How many of a tensor's units this mask has pruned in the pattern, and how many it has."""


@dataclass(frozen=True)
class Sparsity(Pruning):
    """Exactly ``fraction`` of the group's trainable weights are zero, to the nearest whole one.

    The group's tensors compete for the rest. Each keeps at least one weight, and a tenth of its
    even share, so no layer is cut.

    Args:
        fraction: the share of zeros, below 1.
        steps: the optimizer's steps over which that share is reached. About 60% of the run is
            good, and far better than none.
        dim: prune whole slices along this dimension, and count slices in place of weights. For a
            linear or convolutional weight, 0 prunes outputs and 1 inputs.
    """

    fraction: float
    _: KW_ONLY
    steps: int = 0
    dim: int | None = None

    def __post_init__(self) -> None:
        checks.BELOW_ONE.check("fraction", self.fraction)
        checks.NATURAL.check("steps", self.steps)
        if self.dim is not None:
            checks.INTEGER.check("dim", self.dim)

    def check(self, tensors: list[Tensor]) -> None:
        require_real(self, tensors)
        if self.dim is not None:
            require_dimension(self, tensors, self.dim)
        sizes = [x.numel() if self.dim is None else x.shape[self.dim] for x in tensors]
        left, needed = sum(sizes) - round(self.fraction * sum(sizes)), sum(map(bool, sizes))
        if left < needed:
            raise ValueError(
                f"{self} leaves {left} of {sum(sizes)}, so one of the group's {needed} tensors "
                "would be pruned away whole. Lower the fraction, or move the small tensors to a "
                "group without a prox."
            )

    @property
    def _target(self) -> float:
        return self.fraction

    @property
    def _pattern(self) -> str:
        return f"dim={self.dim}"

    def _zero_counts(self, zeros: Tensor) -> tuple[int, int]:
        survivors = self._by_unit(~zeros)
        return int((survivors == 0).sum()), survivors.numel()

    def _choose(self, costs: Vector, share: float) -> Vector:
        units = [self._by_unit(cost) for cost in costs]
        total = sum(unit.numel() for unit in units)
        count = round(share * total)
        spare = _FLOOR * (total - count - sum(unit.numel() > 0 for unit in units))
        offered = [
            _except_most_salient(u, 1 + int(spare * u.numel() / max(total, 1))) for u in units
        ]
        pairs = zip(_least_salient(offered, count), costs, strict=True)
        return [chosen.expand_as(cost) for chosen, cost in pairs]

    def _by_unit(self, cost: Tensor) -> Tensor:
        if self.dim is None or cost.ndim == 1:
            return cost
        return cost.sum([d for d in range(cost.ndim) if d != self.dim % cost.ndim], keepdim=True)


@dataclass(frozen=True)
class NofM(Pruning):
    """At most ``n`` of every ``m`` consecutive inputs are nonzero, as sparse tensor cores want.

    The inputs lie along dimension 1: a linear layer's columns, and a convolution's channels.

    Args:
        steps: the optimizer's steps over which the pattern is reached, as for ``Sparsity``.
    """

    n: int = 2
    m: int = 4
    _: KW_ONLY
    steps: int = 0

    def __post_init__(self) -> None:
        checks.COUNT.check("m", self.m)
        checks.Range(1, self.m, open_high=False, integer=True).check("n", self.n)
        checks.NATURAL.check("steps", self.steps)

    def check(self, tensors: list[Tensor]) -> None:
        require_real(self, tensors)
        require_dimension(self, tensors, 1)
        for tensor in tensors:
            if tensor.shape[1] % self.m:
                raise ValueError(
                    f"{self} needs a multiple of {self.m} inputs, but a parameter of shape "
                    f"{tuple(tensor.shape)} has {tensor.shape[1]}. Put it in another group."
                )

    @property
    def _target(self) -> float:
        return 1 - self.n / self.m

    @property
    def _pattern(self) -> str:
        return f"{self.n}:{self.m}"

    def _zero_counts(self, zeros: Tensor) -> tuple[int, int]:
        return int(self._runs(zeros).sum(2).clamp_max(self.m - self.n).sum()), zeros.numel()

    def _runs(self, tensor: Tensor) -> Tensor:
        return tensor.unflatten(1, (tensor.shape[1] // self.m, self.m))

    def _choose(self, costs: Vector, share: float) -> Vector:
        offered = []
        for cost in costs:
            runs = self._runs(cost)
            most_salient = runs.argsort(dim=2, descending=True, stable=True).narrow(2, 0, self.n)
            offered.append(runs.scatter(2, most_salient, math.inf).flatten(1, 2))
        return _least_salient(offered, round(share * sum(cost.numel() for cost in costs)))


def target_of(operator: Pruning) -> float:
    return operator._target


def pattern_of(operator: Pruning) -> str:
    return operator._pattern


def already_pruned(tensor: Tensor) -> Tensor:
    """A mask of a tensor's zeros, unless it has nothing else, which is how some layers start."""
    return (tensor == 0) & tensor.any()


def present_share(operator: Pruning, tensors: Vector) -> float:
    """At most the target."""
    counts = [operator._zero_counts(already_pruned(tensor)) for tensor in tensors]
    pruned, units = sum(n for n, _ in counts), sum(n for _, n in counts)
    return operator._target if pruned >= round(operator._target * units) else pruned / units


def choose(operator: Pruning, costs: Vector, share: float) -> Vector:
    """Masks of the zeros that make up ``share`` at the least sum of the elements' costs."""
    return operator._masks(costs, share)


def by_magnitude(operator: Pruning, tensors: Vector, share: float) -> Vector:
    operator.check(tensors)
    costs = [x.detach().to(torch.promote_types(x.dtype, torch.float32)).square() for x in tensors]
    masks = choose(operator, costs, share)
    return [x.masked_fill(mask, 0) for x, mask in zip(tensors, masks, strict=True)]


def _except_most_salient(cost: Tensor, count: int) -> Tensor:
    (rest,) = _least_salient([cost], cost.numel() - count)
    return cost.where(rest, math.inf)


def _least_salient(costs: Vector, count: int) -> Vector:
    """Ties go to the first, so that the count is exact and all ranks choose alike."""
    if count <= 0:
        return [torch.zeros_like(cost, dtype=torch.bool) for cost in costs]
    flat = torch.cat([cost.flatten().to(costs[0].device) for cost in costs])
    if 2 * count < len(flat):
        threshold = flat.topk(count, largest=False, sorted=False).values.max()
    else:  # the same, from the shorter end
        threshold = flat.topk(len(flat) - count + 1, sorted=False).values.min()
    below, level = flat < threshold, flat == threshold
    chosen = below | (level & (level.cumsum(0) <= count - below.sum()))
    parts = chosen.split([cost.numel() for cost in costs])
    return [part.view(cost.shape).to(cost.device) for part, cost in zip(parts, costs, strict=True)]
