"""Constraints on the number of zeros, whose prox keeps the weights that matter most."""

import math
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchprox._core import Vector, checks, space
from torchprox._core.tensors import is_sharded
from torchprox._distributed.chunked import ChunkedVector
from torchprox.prox._base import ProxOperator, require_dimension, require_real
from torchprox.prox._selection import Masks, least
from torchprox.prox._slices import block_masks, block_sums, least_but

_SAME_SIZE = 1e-4
"""A relative difference that a mean's rounding stays below."""
_FLOOR = 0.1
"""The part of its even share of the survivors that a tensor keeps, however little they count."""


class Pruning(ProxOperator):
    """Called directly, it prunes to its target at once, by magnitude."""

    steps: int

    def __call__(self, tensors: list[Tensor], step: float) -> list[Tensor]:
        return by_magnitude(self, tensors, target_of(self))

    def __repr__(self) -> str:
        """A saved ramp names its operator by this, so newer options show only if set."""
        pairs = ((each, getattr(self, each.name)) for each in fields(self))  # type: ignore[arg-type]
        shown = (f"{each.name}={x!r}" for each, x in pairs if each.repr or x != each.default)
        return f"{type(self).__qualname__}({', '.join(shown)})"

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


@dataclass(frozen=True, repr=False)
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
        block_size: with ``dim``, prune and count blocks of this many consecutive slices, such as
            the columns that read one attention head.
        per_tensor: with ``dim``, each tensor loses the same share, so equal widths stay equal.
        round_to: with ``dim``, each tensor keeps all its blocks or a multiple of this many: the
            nearest to what it would have kept. The share of zeros is then no longer exact.
    """

    fraction: float
    _: KW_ONLY
    steps: int = 0
    dim: int | None = None
    block_size: int = field(default=1, repr=False)
    per_tensor: bool = field(default=False, repr=False)
    round_to: int = field(default=1, repr=False)

    def __post_init__(self) -> None:
        checks.BELOW_ONE.check("fraction", self.fraction)
        checks.NATURAL.check("steps", self.steps)
        checks.COUNT.check("block_size", self.block_size)
        checks.COUNT.check("round_to", self.round_to)
        if self.dim is not None:
            checks.INTEGER.check("dim", self.dim)
        elif self.block_size > 1 or self.per_tensor or self.round_to > 1:
            raise ValueError("block_size, per_tensor and round_to count slices, so give a dim too.")

    def check(self, tensors: list[Tensor]) -> None:
        require_real(self, tensors)
        if self.dim is None:
            sizes = [x.numel() for x in tensors]
        else:
            _require_multiple(self, tensors, self.dim, self.block_size)
            sizes = [x.shape[self.dim] // self.block_size for x in tensors]
        for rivals in [[size] for size in sizes] if self.per_tensor else [sizes]:
            left, needed = sum(rivals) - round(self.fraction * sum(rivals)), sum(map(bool, rivals))
            if left < needed:
                raise ValueError(
                    f"{self} leaves {left} of {sum(rivals)}, so one of the group's "
                    f"{sum(map(bool, sizes))} tensors would be pruned away whole. Lower the "
                    "fraction, or move the small tensors to a group without a prox."
                )

    @property
    def _target(self) -> float:
        return self.fraction

    @property
    def _pattern(self) -> str:
        return f"dim={self.dim}" + f" in blocks of {self.block_size}" * (self.block_size > 1)

    def _zero_counts(self, zeros: ChunkedVector) -> tuple[Tensor, int]:
        if self.dim is None:
            return zeros.sums(torch.int64).sum(), zeros.numel
        others = zeros.map(lambda _, mask: mask.logical_not())
        survivors = block_sums(others, self.dim, self.block_size, cost_dtype(zeros.params))
        dead = ChunkedVector.of(survivors).map(lambda _, count: count == 0)
        return dead.sums(torch.int64).sum(), dead.numel

    def _choose(self, costs: ChunkedVector, share: float) -> Masks:
        if self.dim is None:
            return _least_but_a_floor(costs, share)
        blocks = block_sums(costs, self.dim, self.block_size, cost_dtype(costs.params))
        if self.per_tensor:
            chosen = self._keeping(blocks, [len(x) - round(share * len(x)) for x in blocks])
        else:
            chosen = [torch.empty_like(each, dtype=torch.bool) for each in blocks]
            for index, rows, mask in _least_but_a_floor(ChunkedVector.of(blocks), share):
                rows.of(chosen[index]).copy_(mask)
            if self.round_to > 1:
                kept = ChunkedVector.of(chosen).map(lambda _, mask: mask.logical_not())
                chosen = self._keeping(blocks, space.to_host(kept.sums(torch.int64)))
        return block_masks(chosen, costs, self.dim, self.block_size)

    def _keeping(self, blocks: Vector, counts: list[int]) -> Vector:
        """Flags of the blocks to prune, so that each tensor keeps about its count."""
        chosen = []
        for costs, count in zip(blocks, counts, strict=True):
            multiple = max(round(count / self.round_to), 1) * self.round_to
            kept = min(len(costs), multiple, key=lambda each: (abs(each - count), each))
            chosen.append(least_but(costs, kept))
        return chosen


@dataclass(frozen=True, repr=False)
class NofM(Pruning):
    """At most ``n`` of every ``m`` consecutive inputs are nonzero, as sparse tensor cores want.

    Args:
        steps: the optimizer's steps over which the pattern is reached, as for ``Sparsity``.
        dim: the axis of the inputs. It is 1 for a linear layer or a convolution, and 0 for a
            transposed convolution or GPT-2's ``Conv1D``. ``torchprox.param_groups`` sets it.
    """

    n: int = 2
    m: int = 4
    _: KW_ONLY
    steps: int = 0
    dim: int = field(default=1, repr=False)

    def __post_init__(self) -> None:
        checks.COUNT.check("m", self.m)
        checks.Range(1, self.m, open_high=False, integer=True).check("n", self.n)
        checks.NATURAL.check("steps", self.steps)
        checks.INTEGER.check("dim", self.dim)

    def check(self, tensors: list[Tensor]) -> None:
        require_real(self, tensors)
        _require_multiple(self, tensors, self.dim, self.m, "inputs")
        for tensor in filter(is_sharded, tensors):
            self._require_whole_runs(tensor)

    def _require_whole_runs(self, tensor: Any) -> None:
        dim = self.dim % tensor.ndim
        axes = [axis for axis, each in enumerate(tensor.placements) if each.is_shard(dim)]
        shard = math.ceil(tensor.shape[dim] / math.prod(map(tensor.device_mesh.size, axes)))
        if axes and (dim or shard % self.m):
            raise ValueError(
                f"{self} needs each row's inputs on one rank, but a parameter is sharded along "
                f"them. Shard it along dimension {int(not dim)}, or along dimension 0 into shards "
                f"of a multiple of {self.m} rows."
            )

    @property
    def _target(self) -> float:
        return 1 - self.n / self.m

    @property
    def _pattern(self) -> str:
        return f"{self.n}:{self.m}" + f" along {self.dim}" * (self.dim != 1)

    def _zero_counts(self, zeros: ChunkedVector) -> tuple[Tensor, int]:
        runs = self._in_whole_runs(zeros).map(lambda _, mask: self._runs(mask))
        counts = runs.map(lambda _, run: run.sum(-1).clamp_max_(self.m - self.n))
        return counts.sums(torch.int64).sum(), zeros.numel

    def _in_whole_runs(self, vector: ChunkedVector) -> ChunkedVector:
        return replace(vector, row_multiple=self.m) if self.dim <= 0 else vector

    def _runs(self, tensor: Tensor) -> Tensor:
        """A view with each run of m inputs along its last axis."""
        count = tensor.shape[self.dim] // self.m
        return tensor.movedim(self.dim, -1).unflatten(-1, (count, self.m))

    def _choose(self, costs: ChunkedVector, share: float) -> Masks:
        offered = self._in_whole_runs(costs).map(self._but_most_salient)
        sizes = [param.numel() for param in costs.params]
        if (count := round(share * sum(sizes))) < sum(sizes) // self.m * (self.m - self.n):
            return least(offered, count, sizes, cost_dtype(costs.params))
        every = ((i, rows, cost) for i in range(len(costs)) for rows, cost in offered.chunks(i))
        return ((index, rows, cost.isfinite()) for index, rows, cost in every)

    def _but_most_salient(self, index: int, cost: Tensor) -> Tensor:
        runs = self._runs(cost)
        most_salient = runs.argsort(dim=-1, descending=True, stable=True).narrow(-1, 0, self.n)
        return runs.scatter(-1, most_salient, math.inf).flatten(-2).movedim(-1, self.dim)


def target_of(operator: Pruning) -> float:
    return operator._target


def pattern_of(operator: Pruning) -> str:
    return operator._pattern


def already_pruned(weights: ChunkedVector) -> ChunkedVector:
    """Masks of each tensor's zeros, unless they are how its layer starts.

    A layer that starts at zero, or as a multiple of the identity, has no two sizes of weight.
    """
    dtype = cost_dtype(weights.params)
    sizes = weights.map(lambda _, x: x.abs().to(dtype))
    counts = sizes.map(lambda _, x: x != 0).sums(torch.int64)
    means = (sizes.sums(dtype) / counts).unbind()
    differing = sizes.map(lambda i, x: (x != 0) & ~x.isclose(means[i].to(x), _SAME_SIZE, 0.0))
    is_pruned = (differing.sums(torch.int64).bool() | (counts == 1)).unbind()
    return weights.map(lambda index, x: (x == 0) & is_pruned[index].to(x.device))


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


def _require_multiple(
    operator: Pruning, tensors: Vector, dim: int, size: int, name: str = "slices"
) -> None:
    require_dimension(operator, tensors, dim)
    for tensor in tensors:
        if tensor.shape[dim] % size:
            raise ValueError(
                f"{operator} needs a multiple of {size} {name}, but a parameter of shape "
                f"{tuple(tensor.shape)} has {tensor.shape[dim]}. Put it in another group, or "
                "name it in torchprox.param_groups(exclude=...)."
            )
