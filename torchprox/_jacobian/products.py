"""All rows of a Jacobian from a few backward passes, where points do not interact.

A weight's gradient is a sum over its uses and their points. If a point serves one residual alone,
then its term belongs to that residual's row of the Jacobian.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchprox._jacobian import uses as uses_in
from torchprox._jacobian.blocks import TILE, OuterProducts
from torchprox._jacobian.budget import Budget
from torchprox._jacobian.pullback import Pullback
from torchprox._jacobian.uses import Use, Weight

Terms = dict[int, list[OuterProducts]]
"""By a parameter's index, the terms whose sum is its columns."""


def find(pullback: Pullback, budget: Budget) -> Terms:
    """For each parameter where the check confirms them."""
    uses, first_nodes = uses_in.find(pullback.residual, pullback.params)
    found: Terms = {}
    pending = {index for weight in uses for index in weight.params} & set(pullback.used)
    for layout in _layouts(pullback, {use.points for each in uses.values() for use in each}):
        uses = {weight: each for weight, each in uses.items() if weight.params & pending}
        columns = sum(pullback.params[index].numel() for index in pending)
        if not uses or (len(layout) > 1 and 2 * len(layout) >= min(pullback.count, columns)):
            break
        numbers = pullback.count * sum(use.numbers for each in uses.values() for use in each)
        if not budget.allows(numbers):
            budget.claim(min(numbers, pullback.count * columns))  # The general way may need less.
            break
        passes = [_Pass(pullback, uses, first_nodes, rows) for rows in layout]
        # A guess is held to the strict test, or it would pass for any faint parameter.
        attempts = (_Pass.owners_in_order, 0.0), (_Pass.owners_by_digits, pullback.rounding())
        for attempt, noise in attempts:
            owners = [attempt(each) for each in passes] if pending else []
            by_index = _terms(pullback, uses, passes, owners, budget)
            for index in sorted(pending):
                terms = by_index.get(index, [])
                if pullback.confirms(index, *_vjp(terms, pullback.cotangent), noise):
                    budget.claim(sum(term.numel() for term in terms))
                    found[index] = terms
                    pending.remove(index)
    return found


def _vjp(terms: list[OuterProducts], cotangent: Tensor) -> tuple[Tensor, Tensor]:
    """Jᵀc, and the size of the terms of that sum."""
    product = size = cotangent.new_zeros(())
    for own_product, own_size in (term.vjp(cotangent) for term in terms):
        product, size = product + own_product, size + own_size
    return product, size


def _layouts(pullback: Pullback, points: set[int]) -> list[list[Tensor]]:
    """Ways to deal the rows into passes so that no point has two in one, cheapest first."""
    count, shape = pullback.residual.numel(), pullback.residual.squeeze().shape
    # Of a flattened residual, only the products show how many rows a point has.
    inferred = {count // n for n in points if n and count % n == 0} - {1}
    side_by_side = end_to_end = inferred
    if len(shape) > 1:
        side_by_side, end_to_end = {shape[-1], count // shape[0]}, {shape[0]}
    dealt = [pullback.rows % passes for passes in side_by_side | {1}]
    dealt += [pullback.rows // (count // passes) for passes in end_to_end]
    dealt += [pullback.rows % passes for passes in inferred - side_by_side]
    layouts = (each.argsort(stable=True).split(each.bincount().tolist()) for each in dealt)
    return sorted(([rows for rows in layout if len(rows)] for layout in layouts), key=len)


class _Gradients(NamedTuple):
    """Those of a use's points that are not zero."""

    points: Tensor
    values: Tensor


class _Pass:
    """The gradient at each use, of the sum of some rows. ``owners`` give each point's row."""

    def __init__(
        self, pullback: Pullback, uses: dict[Weight, list[Use]], first: set[Any], rows: Tensor
    ) -> None:
        self._pullback, self._first, self._rows = pullback, list(first), rows
        self._uses = defaultdict(list)
        for use in (use for each in uses.values() for use in each):
            self._uses[use.node].append(use)
        self.gradients: dict[Use, _Gradients] = {}
        self._backward(torch.ones_like(rows), self._keep)

    def owners_in_order(self) -> dict[Use, Tensor]:
        """The guess that the k-th point serves the k-th row, which costs no pass."""
        count = len(self._rows)
        return {
            use: self._rows for use, (points, _) in self.gradients.items() if len(points) == count
        }

    def owners_by_digits(self) -> dict[Use, Tensor]:
        """A point's gradient is proportional to its row's cotangent. So cotangents that spell out
        each row's number, in digits that survive rounding, show whose point it is."""
        count, base = len(self._rows), max(2, int(self._pullback.precision**-0.5))
        numbers = {use: torch.zeros_like(points) for use, (points, _) in self.gradients.items()}

        def read(unit: int, use: Use, gradient: Tensor) -> None:
            if use in numbers:
                points, values = self.gradients[use]
                plain, scaled = (g.flatten(1).double() for g in (values, gradient[points]))
                ratios = torch.linalg.vecdot(scaled, plain) / torch.linalg.vecdot(plain, plain)
                numbers[use] += unit * ratios.nan_to_num().clamp(0, base).round().long()

        for unit in (base**power for power in range(math.ceil(math.log(count, base)))):
            digits = torch.arange(count, device=self._rows.device) // unit % base
            self._backward(digits, partial(read, unit))
        return {use: self._rows[each.clamp(max=count - 1)] for use, each in numbers.items()}

    def _keep(self, use: Use, gradient: Tensor) -> None:
        points = gradient.flatten(1).abs().amax(dim=1).nonzero()[:, 0]
        if len(points):
            values = gradient if len(points) == len(gradient) else gradient[points]
            self.gradients[use] = _Gradients(points, values)

    def _backward(self, values: Tensor, listen: Callable[[Use, Tensor], None]) -> None:
        """Hooks see each gradient as it passes, so that those of all points are never held."""

        def hook(node: Any, gradients: tuple[Tensor | None, ...]) -> None:
            if (gradient := gradients[0]) is not None:
                for use in self._uses.get(node, ()):
                    listen(use, use.by_point(gradient))

        cotangent = torch.zeros_like(self._pullback.cotangent)
        cotangent[self._rows] = values.to(cotangent)
        with ExitStack() as hooks:
            for node in self._uses.keys() - self._first:
                hooks.enter_context(node.register_prehook(partial(hook, node)))
            edges = [GradientEdge(node, 0) for node in self._first]
            gradients = self._pullback.backward(cotangent, edges)
        for node, gradient in zip(self._first, gradients, strict=True):
            hook(node, (gradient,))


def _terms(
    pullback: Pullback,
    uses: dict[Weight, list[Use]],
    passes: list[_Pass],
    owners: list[dict[Use, Tensor]],
    budget: Budget,
) -> Terms:
    terms: Terms = defaultdict(list)
    for weight, each in uses.items() if owners else ():
        parts = [
            OuterProducts(left.double(), right.double(), owned[use])
            for one, owned in zip(passes, owners, strict=True)
            for use in each
            if use in owned
            for left, right in [use.factors(one.gradients[use].values, one.gradients[use].points)]
        ]
        own = OuterProducts.joined_by_shape(parts)
        if own and weight.is_param:
            terms[min(weight.params)] += own
        elif own:
            for index, term in _through_parametrization(pullback, weight, own, budget):
                terms[index].append(term)
    return terms


def _through_parametrization(
    pullback: Pullback, weight: Weight, terms: list[OuterProducts], budget: Budget
) -> Iterator[tuple[int, OuterProducts]]:
    """The chain rule, from a computed weight's columns to its parameters', for all rows at once."""
    indices, size = sorted(weight.params), math.prod(weight.shape)
    params = [pullback.params[index] for index in indices]
    budget.require(pullback.count * (size + sum(param.numel() for param in params)))
    columns = terms[0].left.new_zeros(pullback.count, size)
    for term in terms:
        term.add_to_(columns)
    edge, dtype = GradientEdge(weight.node, weight.output), weight.node._input_metadata[0].dtype

    def pull_back(row: Tensor) -> tuple[Tensor, ...]:
        cotangent = row.view(weight.shape).to(dtype)
        return torch.autograd.grad([edge], params, [cotangent], retain_graph=True)

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            pulled = torch.vmap(pull_back, chunk_size=max(1, TILE // size))(columns)
    except RuntimeError:  # Some backward cannot be batched, so the general way takes over.
        return
    rows = torch.arange(pullback.count, device=columns.device)
    for index, matrix in zip(indices, pulled, strict=True):
        ones = columns.new_ones(pullback.count, 1)
        yield index, OuterProducts(matrix.reshape(pullback.count, -1).double(), ones, rows)
