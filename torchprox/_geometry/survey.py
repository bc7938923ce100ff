"""What the trust radius needs to know of the weights and the gradient, from one device read."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchprox._core import NonFiniteStart, Step, Vector, space, tensors
from torchprox._core.ranks import ALONE

SIGNIFICANCE = 6
"""Standard deviations that chance reaches in none of a large model's matrices."""
_SAMPLE = 64
"""Rows that are enough to show it."""

Column = dict[int, Tensor]
"""This rank's part of one sum, for some of the tensors."""


class Survey:
    """Sums over all shards. It raises ``NonFiniteStart`` unless they and the loss are finite.

    Args:
        sized: the tensors whose size is asked for.
        fresh: those of them that have their first gradient.
        with_slopes: whether each tensor's ⟨g, x⟩ is asked for.
    """

    def __init__(
        self, step: Step, gradient: Vector, sized: list[int], fresh: list[int], with_slopes: bool
    ) -> None:
        point, self._params = step.weights.point, step.weights.params
        columns = {"gradient": dict(enumerate(space.products(gradient, gradient)))}
        if with_slopes:
            columns["slope"] = dict(enumerate(space.products(point, gradient)))
        uses = step.state("exp_avg_sq") if sized else []
        for i in fresh:
            uses[i] = gradient[i]
        columns |= _sizes_in_use(point, uses, sized)
        columns |= _first_look(point, fresh)
        self._sums = _read(step, columns)
        self.gradient_squares = list(self._sums["gradient"].values())
        self.slopes = list(self._sums.get("slope", {}).values())

    def in_use(self, index: int) -> int:
        """How many of a tensor's elements have a gradient other than zero."""
        return round(self._sums["in use"][index])

    def rms(self, index: int) -> float:
        """The size of those elements, so that a table's idle rows do not count."""
        if count := self.in_use(index):
            return math.sqrt(self._sums["square in use"][index] / count)
        return math.sqrt(self._sums["square"][index] / elements(self._params[index]))

    def mean(self, index: int) -> float:
        return self._sums["sum"][index] / elements(self._params[index])

    def is_trained(self, index: int) -> bool:
        """Whether a matrix's rows are correlated: training makes them so, and chance does not."""
        excess, pairs = (self._sums[name].get(index, 0.0) for name in ("excess", "pairs"))
        return excess > SIGNIFICANCE * math.sqrt(2 * pairs)


def elements(param: Tensor) -> int:
    return param.numel() * (1 + param.is_complex()) or 1


def _sizes_in_use(point: Vector, uses: Vector, indices: Sequence[int]) -> dict[str, Column]:
    """Of the elements at which ``uses`` is not zero."""
    counts, squares = [], []
    x, g = [point[i] for i in indices], [uses[i] for i in indices]
    for run in tensors.cache_sized_runs(x, slice(0, len(x))) if x else ():
        signs = tensors.foreach(torch._foreach_sign, g[run])
        counts += space.products(signs, signs)
        tensors.scale_(signs, x[run])
        squares += space.products(signs, signs)
    return {
        "in use": dict(zip(indices, counts, strict=True)),
        "square in use": dict(zip(indices, squares, strict=True)),
    }


def _first_look(point: Vector, indices: Sequence[int]) -> dict[str, Column]:
    correlations = {i: _correlation(point[i]) for i in indices}
    return {
        "sum": {i: point[i].sum() for i in indices},
        "square": {i: point[i].square().sum() for i in indices},
        "excess": {i: excess for i, (excess, _) in correlations.items()},
        "pairs": {i: pairs for i, (_, pairs) in correlations.items()},
    }


def _correlation(x: Tensor) -> tuple[Tensor, Tensor]:
    """By how much the squared correlations of pairs of rows exceed chance's 1, and the pairs."""
    if x.ndim < 2 or not x.numel():
        return x.new_zeros(()), x.new_zeros(())
    picks = torch.arange(0, len(x), math.ceil(len(x) / _SAMPLE), device=x.device)
    rows = x.index_select(0, picks).flatten(1)
    rows = rows - rows.narrow(1, 0, 1)  # which makes a constant row exactly zero
    rows = torch.nn.functional.normalize(rows - rows.mean(1, keepdim=True), eps=1e-30)
    squares = (rows @ rows.T).triu(1).square()
    pairs = x.new_full((), math.comb(len(rows), 2))
    return (rows.shape[1] - 1) * squares.sum() - pairs, pairs


def _read(step: Step, columns: dict[str, Column]) -> dict[str, dict[int, float]]:
    entries = [entry for column in columns.values() for entry in column.values()]
    # DDP's ranks hold the same gradient, so they agree without a collective, as under AdamW.
    ranks = step.ranks if step.weights.sharded else ALONE
    loss = step.batch.loss if ranks.size == step.ranks.size else None
    device = entries[0].device
    dtype = torch.float32 if device.type == "mps" else torch.float64
    if len({entry.device for entry in columns["gradient"].values()}) > 1:
        entries = [entry.to(device) for entry in entries]
    table = torch.stack(entries).to(dtype)
    if step.weights.sharded:
        shares = [step.space.shares[index] for column in columns.values() for index in column]
        table *= table.new_tensor(shares)
    loss = torch.as_tensor(0.0 if loss is None else loss, dtype=dtype, device=device)
    values = space.to_host(ranks.sum_(torch.cat([table, loss.view(1)])))
    if not all(map(math.isfinite, values)):
        raise NonFiniteStart
    numbers = iter(values)
    return {name: dict(zip(column, numbers, strict=False)) for name, column in columns.items()}
