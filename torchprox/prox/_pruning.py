"""Constraints on the number of zeros, whose prox keeps the weights that matter most."""

import math
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass
from functools import reduce

import torch
from torch import Tensor

from torchprox._core import Vector, checks
from torchprox._core.chunks import Rows
from torchprox._core.tensors import is_sharded, local
from torchprox._distributed.chunked import ChunkedVector
from torchprox.prox._base import ProxOperator, require_dimension, require_real
from torchprox.prox._selection import Masks, least

_FLOOR = 0.1
"""The part of its even share of the survivors that a tensor keeps, however little they count."""


class Pruning(ProxOperator):
    """Called directly, it prunes to its target at once, by magnitude."""

    steps: int

    def __call__(self, tensors: list[Tensor], step: float) -> list[Tensor]:
        return by_magnitude(self, tensors, target_of(self))

    def _masks(self, costs: ChunkedVector, share: float) -> Masks:
        def bounded(index: int, cost: Tensor) -> Tensor:
            # Infinity marks what must stay, so no cost or sum of costs may reach it.
            most = torch.finfo(cost.dtype).max / (2 * costs.params[index].numel() + 1)
            return cost.nan_to_num(most).clamp_max_(most)

        return self._choose(costs.map(bounded), share) if costs else iter(())

    @property
    @abstractmethod
    def _target(self) -> float: ...

    @property
    @abstractmethod
    def _pattern(self) -> str:
        """What its shares are shares of."""

    @abstractmethod
    def _choose(self, costs: ChunkedVector, share: float) -> Masks: ...

    @abstractmethod
    def _zero_counts(self, zeros: ChunkedVector) -> tuple[Tensor, int]:
        """How many units these masks have pruned in the pattern, and how many there are."""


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

    def _zero_counts(self, zeros: ChunkedVector) -> tuple[Tensor, int]:
        if self.dim is None:
            return zeros.sums(torch.int64).sum(), zeros.numel
        survivors = self._unit_costs(zeros.map(lambda _, mask: mask.logical_not()))
        dead = ChunkedVector.of(survivors).map(lambda _, count: count == 0)
        return dead.sums(torch.int64).sum(), dead.numel

    def _choose(self, costs: ChunkedVector, share: float) -> Masks:
        if self.dim is None:
            yield from _least_but_a_floor(costs, share)
            return
        units = self._unit_costs(costs)
        chosen = [torch.empty_like(unit, dtype=torch.bool) for unit in units]
        for index, rows, mask in _least_but_a_floor(ChunkedVector.of(units), share):
            rows.of(chosen[index]).copy_(mask)
        for index, param in enumerate(costs.params):
            for rows in costs.rows(index):
                own = self._units_in(chosen[index], costs, index, rows)
                yield index, rows, own.expand_as(rows.of(local(param)))

    def _unit_costs(self, costs: ChunkedVector) -> Vector:
        """The sums over each slice of the whole tensors. They are small, so all ranks get them."""
        units = []
        for index, param in enumerate(costs.params):
            dim = (self.dim or 0) % param.ndim
            shape = [length if axis == dim else 1 for axis, length in enumerate(param.shape)]
            units.append(torch.zeros(shape, dtype=cost_dtype([param]), device=param.device))
            for rows, cost in costs.chunks(index):
                self._units_in(units[-1], costs, index, rows).add_(self._by_unit(cost))
        return costs.summed(units)

    def _units_in(self, units: Tensor, costs: ChunkedVector, index: int, rows: Rows) -> Tensor:
        """The view of a whole tensor's units that one chunk of this rank's shard lies in."""
        sharding, dim = costs.shardings[index], (self.dim or 0) % units.ndim
        if sharding.dim == dim:
            shard = sharding.rows(costs.ranks.rank, units.shape[dim])
            units = units.narrow(dim, shard.start, len(shard))
        return rows.of(units) if dim == 0 else units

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
            if is_sharded(tensor) and any(each.is_shard(1) for each in tensor.placements):  # type: ignore[attr-defined]
                raise ValueError(
                    f"{self} needs each row's inputs on one rank, but a parameter is sharded along "
                    "them. Shard it along dimension 0, as FSDP2 does by default."
                )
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

    def _zero_counts(self, zeros: ChunkedVector) -> tuple[Tensor, int]:
        counts = zeros.map(lambda _, mask: self._runs(mask).sum(2).clamp_max_(self.m - self.n))
        return counts.sums(torch.int64).sum(), zeros.numel

    def _runs(self, tensor: Tensor) -> Tensor:
        return tensor.unflatten(1, (tensor.shape[1] // self.m, self.m))

    def _choose(self, costs: ChunkedVector, share: float) -> Masks:
        offered, sizes = costs.map(self._but_most_salient), [p.numel() for p in costs.params]
        if (count := round(share * sum(sizes))) < sum(sizes) // self.m * (self.m - self.n):
            return least(offered, count, sizes, cost_dtype(costs.params))
        every = ((i, rows, cost) for i in range(len(costs)) for rows, cost in offered.chunks(i))
        return ((index, rows, cost.isfinite()) for index, rows, cost in every)

    def _but_most_salient(self, index: int, cost: Tensor) -> Tensor:
        runs = self._runs(cost)
        most_salient = runs.argsort(dim=2, descending=True, stable=True).narrow(2, 0, self.n)
        return runs.scatter(2, most_salient, math.inf).flatten(1, 2)


def target_of(operator: Pruning) -> float:
    return operator._target


def pattern_of(operator: Pruning) -> str:
    return operator._pattern


def already_pruned(weights: ChunkedVector) -> ChunkedVector:
    """Masks of each tensor's zeros, unless it has nothing else, which is how some layers start."""
    has_others = weights.map(lambda _, x: x != 0).sums(torch.int64).bool().unbind()
    return weights.map(lambda index, x: (x == 0) & has_others[index].to(x.device))


def present_share(operator: Pruning, weights: ChunkedVector) -> float:
    """At most the target."""
    count, units = operator._zero_counts(already_pruned(weights))
    pruned = int(count)
    return operator._target if pruned >= round(operator._target * units) else pruned / units


def choose(operator: Pruning, costs: ChunkedVector, share: float) -> Masks:
    """The zeros that make up ``share`` at the least sum of the elements' costs.

    A chunk's costs are not read again once its mask has been yielded.
    """
    return operator._masks(costs, share)


def by_magnitude(operator: Pruning, tensors: Vector, share: float) -> Vector:
    operator.check(tensors)
    costs = ChunkedVector.of(tensors).map(lambda _, x: x.to(cost_dtype([x])).square())
    masks = [torch.empty_like(x, dtype=torch.bool) for x in tensors]
    for index, rows, mask in choose(operator, costs, share):
        rows.of(masks[index]).copy_(mask)
    return [x.masked_fill(mask, 0) for x, mask in zip(tensors, masks, strict=True)]


def cost_dtype(params: Vector) -> torch.dtype:
    return reduce(torch.promote_types, (param.dtype for param in params), torch.float32)


def _least_but_a_floor(costs: ChunkedVector, share: float) -> Masks:
    sizes = [param.numel() for param in costs.params]
    count = round(share * (total := sum(sizes)))
    spare = _FLOOR * (total - count - sum(map(bool, sizes)))
    limits = [max(size - 1 - int(spare * size / max(total, 1)), 0) for size in sizes]
    return least(costs, count, limits, cost_dtype(costs.params))
