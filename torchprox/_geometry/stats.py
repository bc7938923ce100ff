"""What the trust radius needs to know of the weights and the gradient, from one device read."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchprox._core import NonFiniteStart, Ranks, Step, Vector, space, tensors
from torchprox._core.ranks import ALONE
from torchprox._core.space import Scalar
from torchprox._geometry import shapes

SIGNIFICANCE = 6
"""Standard deviations that chance reaches in none of a large model's matrices."""
_SAMPLE = 64
"""Rows of a matrix whose correlations are computed."""

Column = dict[int, Tensor]
"""This rank's part of one sum, by the tensor's index."""


class TensorStats:
    """Sums over all shards. It raises ``NonFiniteStart`` unless they and the loss are finite.

    Args:
        sized: the tensors whose size is asked for.
        fresh: those of them that have no radius yet.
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
        columns |= self._first_look(point, fresh)
        # DDP's ranks hold the same gradient, so they agree without a collective, as under AdamW.
        ranks = step.ranks if step.weights.sharded else ALONE
        loss = step.batch.loss if ranks.size == step.ranks.size else None
        if (sums := read_sums(step, ranks, columns, loss)) is None:
            raise NonFiniteStart
        self._sums = sums
        self.gradient_squares = list(sums["gradient"].values())
        self.slopes = sums.get("slope", {})

    def in_use(self, index: int) -> int:
        """How many of a tensor's elements have a gradient other than zero."""
        return round(self._sums["in use"][index])

    def rms(self, index: int) -> float:
        """The size of those elements, so that a table's idle rows do not count."""
        if count := self.in_use(index):
            return math.sqrt(self._sums["square in use"][index] / count)
        return math.sqrt(self._sums["square"][index] / elements(self._params[index]))

    def is_trained(self, index: int) -> bool:
        """Whether a matrix's rows are correlated: training makes them so, and chance does not."""
        excess, pairs = (self._sums[name].get(index, 0.0) for name in ("excess", "pairs"))
        return excess > SIGNIFICANCE * math.sqrt(2 * pairs)

    def _first_look(self, point: Vector, fresh: list[int]) -> dict[str, Column]:
        correlations = {i: _correlation(point[i], self._params[i].shape) for i in fresh}
        return {
            "square": {i: point[i].square().sum() for i in fresh},
            "excess": {i: excess for i, (excess, _) in correlations.items()},
            "pairs": {i: pairs for i, (_, pairs) in correlations.items()},
        }


def elements(param: Tensor) -> int:
    return param.numel() * (1 + param.is_complex()) or 1


def read_sums(
    step: Step, ranks: Ranks, columns: dict[str, Column], loss: Scalar | None = None
) -> dict[str, dict[int, float]] | None:
    """Each entry, summed over the shards of ``ranks``. None if any, or the loss, is not finite."""
    entries = [entry for column in columns.values() for entry in column.values()]
    device = entries[0].device
    dtype = torch.float32 if device.type == "mps" else torch.float64
    if len({entry.device for entry in next(iter(columns.values())).values()}) > 1:
        entries = [entry.to(device) for entry in entries]
    table = torch.stack(entries).to(dtype)
    if ranks.size > 1:
        shares = [step.space.shares[index] for column in columns.values() for index in column]
        table *= table.new_tensor(shares)
    loss = torch.as_tensor(0.0 if loss is None else loss, dtype=dtype, device=device)
    values = space.to_host(ranks.sum_(torch.cat([table, loss.view(1)])))
    if not all(map(math.isfinite, values)):
        return None
    numbers = iter(values)
    return {name: dict(zip(column, numbers, strict=False)) for name, column in columns.items()}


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


def _correlation(x: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """By how much the squared correlations of pairs of rows exceed chance's 1, and the pairs.

    ``x`` is this rank's shard of a parameter of that shape.
    """
    if not shapes.is_matrix(shape) or not x.numel():
        return x.new_zeros(()), x.new_zeros(())
    x = x.flatten(0, list(shape).index(shapes.outputs(shape)))
    picks = torch.arange(0, len(x), math.ceil(len(x) / _SAMPLE), device=x.device)
    rows = x.index_select(0, picks).flatten(1)
    rows = rows - rows.narrow(1, 0, 1)  # which makes a constant row exactly zero
    rows = torch.nn.functional.normalize(rows - rows.mean(1, keepdim=True), eps=1e-30)
    squares = (rows @ rows.T).triu(1).square()
    pairs = x.new_full((), math.comb(len(rows), 2))
    return (rows.shape[1] - 1) * squares.sum() - pairs, pairs
