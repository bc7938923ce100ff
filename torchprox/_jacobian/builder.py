"""Puts a Jacobian together from the residuals of one evaluation."""

import torch
from torch import Tensor

from torchprox._core import tensors
from torchprox._jacobian import general, products
from torchprox._jacobian.blocks import Block, Dense, OuterProducts
from torchprox._jacobian.budget import Budget
from torchprox._jacobian.matrix import Jacobian
from torchprox._jacobian.pullback import Pullback


class Builder:
    """Takes each parameter's columns the fast way if a check confirms them, else the general way.

    Args:
        precision: the relative rounding error of the residuals.
    """

    def __init__(self, params: list[Tensor], precision: float, max_bytes: float) -> None:
        self._params, self._precision = params, precision
        self._sizes = [tensors.plain(param).numel() for param in params]
        self._outers: list[list[OuterProducts]] = [[] for _ in params]
        self._written: list[list[tuple[slice, Tensor]]] = [[] for _ in params]
        self.budget = Budget(max_bytes, sum(self._sizes))
        self.passes = 0
        """Backward passes so far."""

    def add(self, residual: Tensor) -> None:
        """Append a residual's rows."""
        span = slice(self.budget.residuals, self.budget.residuals + residual.numel())
        self.budget.add_residuals(residual.numel())
        pullback = Pullback(residual, self._params, self._precision)
        fast = products.find(pullback, self.budget)
        for place, outers in fast.items():
            self._outers[place].append(outers._replace(owners=outers.owners + span.start))
        rest = [place for place in pullback.used if place not in fast]
        for place, columns in general.find(pullback, rest, self.budget).items():
            self._written[place].append((span, columns))
        self.passes += pullback.passes

    def finish(self, row_scales: Tensor) -> Jacobian:
        blocks = []
        for place, outers in enumerate(self._outers):
            factors = sum(part.left.numel() + part.right.numel() for part in outers)
            blocks.append(self._block(place, row_scales))
            outers.clear()
            self.budget.release(factors)
        return Jacobian(blocks, self._sizes, len(row_scales))

    def _block(self, place: int, row_scales: Tensor) -> Block:
        count, size, device = len(row_scales), self._sizes[place], row_scales.device
        parts = [OuterProducts(*(t.to(device) for t in part)) for part in self._outers[place]]
        written = self._written[place]
        if len(written) == 1 and len(columns := written[0][1]) == count:
            return Dense(columns.to(device).mul_(row_scales[:, None]))
        if parts and not written:
            outers = OuterProducts.joined(parts)
            numbers = outers.depth() * (outers.left.shape[1] + outers.right.shape[1])
            if numbers < size:
                self.budget.claim(count * numbers)
                factored = outers.stacked(count)
                factored.left.mul_(row_scales[:, None, None])
                return factored
        self.budget.claim(count * size)
        matrix = torch.zeros(count, size, dtype=row_scales.dtype, device=device)
        for part in parts:
            part.add_to_(matrix)
        for span, columns in written:
            matrix[span] = columns
        return Dense(matrix.mul_(row_scales[:, None]))
