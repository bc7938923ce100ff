"""All rows of a Jacobian from a few backward passes, where points do not interact.

A weight's gradient is a sum of outer products: at each matrix product that it enters, of a row of
the other operand with that row's output gradient. If a row serves one residual alone, then its
outer product belongs to that residual's row of the Jacobian. Derivatives by the inputs are graphs
of matrix products too, so they need no more care.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchprox._core import graph
from torchprox._jacobian.blocks import OuterProducts
from torchprox._jacobian.budget import Budget
from torchprox._jacobian.pullback import Pullback

_OPERANDS = {"MmBackward0": ("self", "mat2"), "AddmmBackward0": (None, "mat1", "mat2")}
_OPERANDS["AddBackward0"] = (None, None)
"""The name under which a node saves each operand. One that is added has none."""
_TRANSPOSES: dict[str, Callable[[Any], bool]] = {
    "TBackward0": lambda node: True,
    "TransposeBackward0": lambda node: node._saved_dim0 % 2 != node._saved_dim1 % 2,
    "PermuteBackward0": lambda node: node._saved_dims[0] % 2 == 1,
    "ToCopyBackward0": lambda node: False,
}
"""The nodes that may stand between a weight and its product, and whether each swaps its axes."""


class _Use(NamedTuple):
    """A parameter's entry into one node."""

    node: Any
    other: Tensor | None
    """The other factor, with a row for each point."""
    by_columns: bool = False
    """Whether the output has a column for each point."""
    gradient_first: bool = True
    """Whether the parameter's first axis is that of the output."""

    def rows(self, gradient: Tensor) -> Tensor:
        return (gradient.T if self.by_columns else gradient.flatten(0, -2)).double()


def find(pullback: Pullback, budget: Budget) -> dict[int, OuterProducts]:
    """By its place, each parameter for which this works."""
    uses, found = _uses(pullback), {}
    points = {_points(use) for each in uses.values() for use in each}
    for layout in _layouts(pullback.residual, points):
        general = min(layout.numel(), sum(pullback.params[place].numel() for place in uses))
        numbers = len(layout) * sum(_numbers(use) for each in uses.values() for use in each)
        is_worth_it = len(layout) == 1 or 2 * len(layout) < general
        if not (uses and is_worth_it and budget.allows(numbers)):
            break
        for place, outers in _outers(pullback, uses, layout).items():
            if pullback.confirms(place, *outers.vjp(pullback.cotangent)):
                budget.claim(outers.left.numel() + outers.right.numel())
                found[place] = outers
                del uses[place]
    return found


def _uses(pullback: Pullback) -> dict[int, list[_Use]]:
    indices = {id(pullback.params[place]): place for place in pullback.used}
    uses = defaultdict(list)
    for node in graph.nodes(pullback.residual):
        names = _OPERANDS.get(node.name(), ())
        for name, (source, _) in zip(names, node.next_functions, strict=False):
            param, transposed = _leaf(source)
            if id(param) not in indices or param.is_complex():
                continue
            shape = node._input_metadata[0].shape
            if name is None:
                if len(shape) > 1 and param.numel() == shape[-1]:
                    uses[indices[id(param)]].append(
                        _Use(node, None, False, param.shape[:1] != (1,))
                    )
            elif name == "mat2":
                other = getattr(node, f"_saved_{names[-2]}")
                uses[indices[id(param)]].append(_Use(node, other, False, transposed))
            else:
                uses[indices[id(param)]].append(
                    _Use(node, node._saved_mat2.T, True, not transposed)
                )
    return dict(uses)


def _leaf(node: Any) -> tuple[Any, bool]:
    """The tensor behind transpositions and casts, if it is a leaf, and whether it is transposed."""
    transposed = False
    while node is not None and node.name() in _TRANSPOSES:
        transposed ^= _TRANSPOSES[node.name()](node)
        node = node.next_functions[0][0]
    return getattr(node, "variable", None), transposed


def _points(use: _Use) -> int:
    if use.other is not None:
        return len(use.other)
    return math.prod(use.node._input_metadata[0].shape[:-1])


def _numbers(use: _Use) -> int:
    outputs = math.prod(use.node._input_metadata[0].shape)
    return outputs + (0 if use.other is None else use.other.numel())


def _layouts(residual: Tensor, points: set[int]) -> list[Tensor]:
    """Ways to deal the residuals into passes so that no point has two in one, cheapest first."""
    count, shape = residual.numel(), residual.squeeze().shape
    indices = torch.arange(count, device=residual.device)
    if len(shape) > 1:
        side_by_side, end_to_end = {shape[-1], count // shape[0]}, {shape[0]}
    else:  # only the products show how many residuals a point has
        side_by_side = end_to_end = {count // n for n in points if n and count % n == 0} - {1}
    layouts = [indices.view(-1, passes).T for passes in side_by_side | {1}]
    return sorted(layouts + [indices.view(passes, -1) for passes in end_to_end], key=len)


def _outers(
    pullback: Pullback, uses: dict[int, list[_Use]], layout: Tensor
) -> dict[int, OuterProducts]:
    nodes = list({use.node: None for each in uses.values() for use in each})
    edges = [GradientEdge(node, 0) for node in nodes]

    def gradients(residuals: Tensor, values: Tensor) -> dict[Any, Tensor]:
        cotangent = torch.zeros_like(pullback.cotangent)
        cotangent[residuals] = values.to(cotangent)
        return dict(zip(nodes, pullback.backward(cotangent, edges), strict=True))

    # A row's gradient is proportional to its residual's cotangent. So cotangents that spell out
    # each residual's number, in digits that survive rounding, show whose row it is.
    count, base = layout.shape[1], max(2, int(pullback.precision**-0.5))
    units = [base**power for power in range(math.ceil(math.log(count, base)))]
    numbers = torch.arange(count, device=layout.device)
    parts: dict[int, list[OuterProducts]] = defaultdict(list)
    for residuals in layout:
        plain = gradients(residuals, torch.ones_like(numbers))
        digits = {unit: gradients(residuals, numbers // unit % base) for unit in units}
        for place, each in uses.items():
            for use in each:
                if plain[use.node] is None:
                    continue
                rows = use.rows(plain[use.node])
                squares = torch.linalg.vecdot(rows, rows)
                owners = torch.zeros_like(squares)
                for unit, scaled in digits.items():
                    ratios = torch.linalg.vecdot(use.rows(scaled[use.node]), rows) / squares
                    owners += unit * ratios.round()
                owners = residuals[owners.nan_to_num().clamp(0, count - 1).long()]
                other = rows.new_ones(len(rows), 1) if use.other is None else use.other.double()
                factors = (rows, other) if use.gradient_first else (other, rows)
                parts[place].append(OuterProducts(*factors, owners).where(squares > 0))
    return {place: OuterProducts.joined(each) for place, each in parts.items()}
