"""All rows of a Jacobian from a few backward passes, where points do not interact.

A weight's gradient is a sum of outer products: at each matrix product that it enters, of a row of
the other operand with that row's output gradient. If a row serves one residual alone, then its
outer product belongs to that residual's row of the Jacobian. Derivatives by the inputs are graphs
of matrix products too, so they need no more care.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchprox._core import graph
from torchprox._jacobian.blocks import Outers
from torchprox._jacobian.budget import Budget
from torchprox._jacobian.probe import Probe

_OPERANDS = {"MmBackward0": ("self", "mat2"), "AddmmBackward0": (None, "mat1", "mat2")}
_OPERANDS["AddBackward0"] = (None, None)
"""The name under which a node saves each operand. One that is added has none."""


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


def find(probe: Probe, budget: Budget) -> dict[int, Outers]:
    """By its place, each parameter for which this works."""
    uses, found = _uses(probe), {}
    for layout in _layouts(probe.residual):
        if not uses:
            break
        budget.require(len(layout) * sum(_numbers(use) for each in uses.values() for use in each))
        for place, outers in _outers(probe, uses, layout).items():
            if probe.confirms(place, *outers.pulled_back(probe.cotangent)):
                budget.claim(outers.left.numel() + outers.right.numel())
                found[place] = outers
                del uses[place]
    return found


def _uses(probe: Probe) -> dict[int, list[_Use]]:
    places = {id(probe.params[place]): place for place in probe.used}
    uses = defaultdict(list)
    for node in graph.nodes(probe.residual):
        names = _OPERANDS.get(node.name(), ())
        for name, (source, _) in zip(names, node.next_functions, strict=False):
            param, transposed = _leaf(source)
            if id(param) not in places or param.is_complex():
                continue
            shape = node._input_metadata[0].shape
            if name is None:
                if len(shape) > 1 and param.numel() == shape[-1]:
                    uses[places[id(param)]].append(_Use(node, None))
            elif name == "mat2":
                other = getattr(node, f"_saved_{names[-2]}")
                uses[places[id(param)]].append(_Use(node, other, False, transposed))
            else:
                uses[places[id(param)]].append(_Use(node, node._saved_mat2.T, True, not transposed))
    return dict(uses)


def _leaf(node: Any) -> tuple[Any, bool]:
    """The tensor behind transpositions and casts, if it is a leaf, and whether it is transposed."""
    transposed = False
    while node is not None and node.name() in ("TBackward0", "PermuteBackward0", "ToCopyBackward0"):
        transposed ^= node.name() != "ToCopyBackward0"
        node = node.next_functions[0][0]
    return getattr(node, "variable", None), transposed


def _numbers(use: _Use) -> int:
    outputs = math.prod(use.node._input_metadata[0].shape)
    return outputs + (0 if use.other is None else use.other.numel())


def _layouts(residual: Tensor) -> Iterator[Tensor]:
    """Ways to deal the residuals into passes so that no point has two in one, cheapest first."""
    places = torch.arange(residual.numel(), device=residual.device).view(residual.shape).squeeze()
    yield places.view(1, -1)
    if places.ndim > 1:
        layouts = [places.flatten(0, -2).T, places.flatten(1)]
        layouts += [places.flatten(1).T] if places.ndim > 2 else []
        yield from sorted(layouts, key=len)


def _outers(probe: Probe, uses: dict[int, list[_Use]], layout: Tensor) -> dict[int, Outers]:
    nodes = list({use.node: None for each in uses.values() for use in each})
    edges = [GradientEdge(node, 0) for node in nodes]

    def gradients(residuals: Tensor, values: Tensor) -> dict[Any, Tensor]:
        cotangent = torch.zeros_like(probe.cotangent)
        cotangent[residuals] = values.to(cotangent)
        return dict(zip(nodes, probe.backward(cotangent, edges), strict=True))

    # A row's gradient is proportional to its residual's cotangent. So cotangents that spell out
    # each residual's number, in digits that survive rounding, show whose row it is.
    count, base = layout.shape[1], max(2, int(probe.precision**-0.5))
    units = [base**power for power in range(math.ceil(math.log(count, base)))]
    numbers = torch.arange(count, device=layout.device)
    parts: dict[int, list[Outers]] = defaultdict(list)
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
                parts[place].append(Outers(*factors, owners).where(squares > 0))
    return {place: Outers.joined(each) for place, each in parts.items()}
