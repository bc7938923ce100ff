"""Finds the least costs of a vector that is neither held whole nor on one rank.

It is a radix selection. Floats that are not negative are ordered as their bits are, so a few
passes, each of which counts one digit's values, find the threshold exactly.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox._core import space
from torchprox._core.chunks import Rows
from torchprox._distributed.chunked import ChunkedVector

Masks = Iterator[tuple[int, Rows, Tensor]]
"""For each chunk: its tensor's index, its rows, and which of its elements are chosen."""

_DIGIT = 11
"""Bits. Three digits cover a float32, and the counts of one fit into the CPU's first cache."""
_AS_INTEGER = {torch.float32: torch.int32, torch.float64: torch.int64}


class _Threshold(NamedTuple):
    """A tensor's chosen elements are those below ``key``, and the first ``ties`` of those at it."""

    key: int
    ties: int
    """In this rank's shard, as is ``level``."""
    level: int
    """How many are at the key."""


def least(costs: ChunkedVector, count: int, limits: list[int], dtype: torch.dtype) -> Masks:
    """The ``count`` least costs, with at most its limit from each tensor.

    Ties go to the first, so that the count is exact and all ranks choose alike.
    """
    keys = costs.map(lambda _, cost: cost.to(dtype).abs().view(_AS_INTEGER[dtype]))
    for index, (key, ties, level) in enumerate(_thresholds(keys, count, limits, dtype.itemsize)):
        left: int | Tensor = ties
        for rows, own in keys.chunks(index):
            if ties in (0, level):
                yield index, rows, own <= key if ties else own < key
                continue
            is_level = own == key
            is_early = is_level.flatten().cumsum(0).view(own.shape) <= left
            yield index, rows, (own < key) | (is_level & is_early)
            left = left - is_level.sum()


def _thresholds(keys: ChunkedVector, count: int, limits: list[int], size: int) -> list[_Threshold]:
    if count <= 0:
        return [_Threshold(0, 0, 0)] * len(keys)
    key, below, levels = _search(keys, count, limits, 8 * size - 1)
    left, found = count - sum(map(min, below, limits)), []
    for index, (limit, by_shard) in enumerate(zip(limits, levels, strict=True)):
        if below[index] > limit:
            found += _thresholds(keys.only(index), limit, [limit + below[index]], size)
            continue
        left -= (ties := min(left, sum(by_shard), limit - below[index]))
        shard = keys.shardings[index].shards[keys.ranks.rank]
        own = min(max(ties - sum(by_shard[:shard]), 0), by_shard[shard])
        found.append(_Threshold(key, own, by_shard[shard]))
    return found


def _search(
    keys: ChunkedVector, count: int, limits: list[int], bits: int
) -> tuple[int, list[int], list[list[int]]]:
    """The last key to be chosen, each tensor's count below it, and each shard's count at it."""
    device = keys.params[0].device
    most = torch.tensor(limits, device="cpu").to(device).unsqueeze(1)
    prefix = most.new_zeros(())
    for shift in reversed(range(0, bits, _DIGIT)):
        prefix = prefix * 2**_DIGIT
        own = [_counts(keys, index, prefix, shift) for index in range(len(keys))]
        up_to = torch.stack(keys.summed(own)).cumsum(1)
        digit = (up_to.minimum(most).sum(0).narrow(0, 1, 2**_DIGIT) < count).sum().view(1)
        prefix = prefix + digit.view(())
    shards = max(sharding.shard_count for sharding in keys.shardings)
    numbers = torch.arange(shards, device=device)
    levels = [
        counts.index_select(0, digit + 1) * (numbers == sharding.shards[keys.ranks.rank])
        for counts, sharding in zip(own, keys.shardings, strict=True)
    ]
    columns = prefix.expand(len(keys), 1), up_to.index_select(1, digit)
    rows = space.to_host(torch.cat([*columns, torch.stack(keys.summed(levels))], 1))
    return rows[0][0], [row[1] for row in rows], [row[2:] for row in rows]


def _counts(keys: ChunkedVector, index: int, first: Tensor, shift: int) -> Tensor:
    """Of the keys' leading bits: how many are below ``first``, at each next value, and above."""
    counts = first.new_zeros(2**_DIGIT + 2)
    for _, own in keys.chunks(index):
        bins = torch.bitwise_right_shift(own.flatten(), shift).to(first).sub_(first - 1)
        counts.scatter_add_(0, bins.clamp_(0, 2**_DIGIT + 1), counts.new_ones(()).expand(len(bins)))
    return counts
