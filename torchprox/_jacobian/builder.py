"""Puts a Jacobian together from the residuals of one evaluation."""

from collections.abc import Sequence
from itertools import groupby

import torch
from torch import Tensor

from torchprox._core import tensors
from torchprox._jacobian import general, products
from torchprox._jacobian.blocks import Block, Dense, OuterProducts
from torchprox._jacobian.budget import Budget
from torchprox._jacobian.matrix import Jacobian
from torchprox._jacobian.pullback import Pullback


def stacked_terms(terms: Sequence[Tensor]) -> list[tuple[list[int], Tensor]]:
    """Each run of vectors of one length, as its indices and a column for each term.

    Such a run is mostly the equations of a system. Any other term is a run of its own.
    """
    squeezed = [term.squeeze() for term in terms]

    def key(index: int) -> int:
        return len(squeezed[index]) if squeezed[index].ndim == 1 else -1 - index

    runs = [list(run) for _, run in groupby(range(len(terms)), key)]
    return [(run, torch.stack([squeezed[index] for index in run], dim=-1)) for run in runs]


class Builder:
    """Takes each parameter's columns the fast way if a check confirms them, else the general way.

    Args:
        precision: the relative rounding error of the residuals.
    """

    def __init__(self, params: list[Tensor], precision: float, max_bytes: float) -> None:
        self._params, self._precision = params, precision
        self._tolerance = min(precision**0.75, 1e-5)
        self.sizes = [tensors.plain(param).numel() for param in params]
        self._outers: list[list[OuterProducts]] = [[] for _ in params]
        self._written: list[list[tuple[slice, Tensor]]] = [[] for _ in params]
        self.budget = Budget(max_bytes, sum(self.sizes))
        self.passes = 0
        """Backward passes so far."""
        self.general_passes = 0
        """Those of them that the general way took."""
        self.general: set[int] = set()
        """The indices of the parameters that took it."""
        self.most_fast_passes = 0
        """The most that the fast way took for one residual, which follow its rows at a point."""
        self.used: set[int] = set()
        """The indices of those that some residual depends on."""

    def add(self, residual: Tensor, rows: Tensor | None = None) -> None:
        """Append a residual's rows: all, or those at these flat indices."""
        if rows is not None and not len(rows):
            return
        start = self.budget.residuals
        self.budget.add_residuals(residual.numel() if rows is None else len(rows))
        pullback = Pullback(residual, rows, self._params, self._precision)
        fast = products.find(pullback, self.budget)
        for place, terms in fast.items():
            self._outers[place] += [term._replace(owners=term.owners + start) for term in terms]
        rest, before = [place for place in pullback.used if place not in fast], pullback.passes
        for place, columns in general.find(pullback, rest, self.budget).items():
            self._written[place].append((slice(start, self.budget.residuals), columns))
        self.passes += pullback.passes
        self.general_passes += pullback.passes - before
        self.most_fast_passes = max(self.most_fast_passes, before if fast else 0)
        self.general.update(rest)
        self.used.update(pullback.used)

    def add_sample(self, residuals: list[Tensor], rows: list[Tensor]) -> None:
        """Append these rows of each residual. Those that may share points share their passes."""
        with torch.enable_grad():
            stacks = stacked_terms(residuals)
        for run, stack in stacks:
            self.add(stack, torch.cat([len(run) * rows[i] + k for k, i in enumerate(run)]))

    def in_layer(self) -> list[bool]:
        """For each parameter, whether it is a layer's weight or bias, whose elements are alike."""
        return [
            index in self.used - self.general or sum(side > 1 for side in param.shape) > 1
            for index, param in enumerate(self._params)
        ]

    def finish(self, row_scales: Tensor) -> Jacobian:
        blocks = []
        for place, outers in enumerate(self._outers):
            factors = sum(part.numel() for part in outers)
            blocks.append(self._block(place, row_scales))
            outers.clear()
            self.budget.release(factors)
        return Jacobian(blocks, self.sizes, len(row_scales))

    def _block(self, place: int, row_scales: Tensor) -> Block:
        count, size, device = len(row_scales), self.sizes[place], row_scales.device
        parts = [OuterProducts(*(t.to(device) for t in part)) for part in self._outers[place]]
        written = self._written[place]
        if len(written) == 1 and len(columns := written[0][1]) == count:
            return Dense(columns.to(device).mul_(row_scales[:, None]))
        if not written and len({part.left.shape[1] for part in parts}) == 1:
            (outers,) = OuterProducts.joined_by_shape(parts)
            numbers = outers.depth() * (outers.left.shape[1] + outers.right.shape[1])
            if numbers < size:
                self.budget.claim(count * numbers)
                factored = outers.stacked(count)
                factored.left.mul_(row_scales[:, None, None])
                # Only the kernel gains by it, which is formed if the rows are the fewer.
                has_kernel = count < self.budget.weights and outers.depth() > 2
                return factored.compressed(self._tolerance) if has_kernel else factored
        self.budget.claim(count * size)
        matrix = torch.zeros(count, size, dtype=row_scales.dtype, device=device)
        for part in parts:
            part.add_to_(matrix)
        for span, columns in written:
            matrix[span] = columns
        return Dense(matrix.mul_(row_scales[:, None]))
