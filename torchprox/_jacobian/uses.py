"""Finds where weights meet the points in a graph: products, convolutions and added biases.

A weight is a parameter, or a tensor that is computed from parameters alone, as under weight
normalisation. Derivatives by the inputs are graphs of such nodes too, so they need no more care.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox._core import graph

Factors = tuple[Tensor, Tensor]

_PRODUCTS = {
    "MmBackward0": ("self", "mat2"),
    "AddmmBackward0": ("bias", "mat1", "mat2"),
    "ConvolutionBackward0": (None, "kernel", "channel_bias"),
    "ConvolutionBackwardBackward0": (None, None, "kernel"),
}
"""The role of each operand that may be a weight. A matrix's is the name that saves it."""
_ROLES = _PRODUCTS | {"AddBackward0": ("bias", "bias")}
_TRANSPOSES: dict[str, Callable[[Any], bool]] = {
    "TBackward0": lambda node: True,
    "TransposeBackward0": lambda node: node._saved_dim0 % 2 != node._saved_dim1 % 2,
    "PermuteBackward0": lambda node: node._saved_dims[0] % 2 == 1,
    "ToCopyBackward0": lambda node: False,
}
"""The nodes that may stand between a matrix and its product, and whether each swaps its axes."""


class Weight(NamedTuple):
    """An output of a node, and the indices of the parameters that it is computed from."""

    node: Any
    output: int
    params: frozenset[int]

    @property
    def is_param(self) -> bool:
        return hasattr(self.node, "variable")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.node._input_metadata[self.output].shape)


@dataclass(frozen=True, eq=False)
class Use:
    """A weight's entry into one node."""

    node: Any
    by_point: Callable[[Tensor], Tensor]
    """Gives the gradient of the node's output a first axis of points."""
    factors: Callable[[Tensor, Tensor], Factors]
    """From some points' gradients and indices to the two factors of their weight gradients."""
    points: int
    numbers: int
    """In one point's factors."""


class Uses(NamedTuple):
    by_weight: dict[Weight, list[Use]]
    first_nodes: set[Any]
    """A backward pass that reaches these goes through the nodes of all the other uses."""


def find(residual: Tensor, params: list[Tensor]) -> Uses:
    indices = {id(param): index for index, param in enumerate(params) if not param.is_complex()}
    sources: dict[Any, frozenset[int]] = {}  # for the nodes that yield weights
    found, first = defaultdict(list), set()
    follows_use: set[Any] = set()
    for node in graph.nodes_after_inputs(residual):
        inputs = [source for source, _ in node.next_functions if source is not None]
        if (index := indices.get(id(getattr(node, "variable", None)))) is not None:
            sources[node] = frozenset([index])
            continue
        if inputs and node.name() not in _PRODUCTS and all(map(sources.__contains__, inputs)):
            own = frozenset().union(*map(sources.__getitem__, inputs))
            # An output that is larger than its parameters has met the points.
            if math.prod(_shape(node)) <= sum(params[index].numel() for index in own):
                sources[node] = own
                continue
        if not follows_use.isdisjoint(inputs):
            follows_use.add(node)
        for role, edge in zip(_ROLES.get(node.name(), ()), node.next_functions, strict=False):
            if role and edge[0] in sources:
                source, output, transposed = _behind_transposes(edge[0], edge[1], role)
                weight = Weight(source, output, sources[source])
                if use := _use(node, role, math.prod(weight.shape), transposed):
                    found[weight].append(use)
                    first |= {node} - follows_use
                    follows_use.add(node)
    return Uses(dict(found), first)


def _shape(node: Any) -> list[int]:
    return node._input_metadata[0].shape


def _behind_transposes(node: Any, output: int, role: str) -> tuple[Any, int, bool]:
    transposed = False
    while node.name() in (_TRANSPOSES if "mat" in role or role == "self" else ["ToCopyBackward0"]):
        if len(_shape(node)) != 2 and node.name() != "ToCopyBackward0":
            break
        transposed ^= _TRANSPOSES[node.name()](node)
        node, output = node.next_functions[0]
    return node, output, transposed


def _use(node: Any, role: str, size: int, transposed: bool) -> Use | None:
    shape = _shape(node)
    if role == "bias":
        fits = len(shape) > 1 and size == shape[-1]
        return Use(node, _last_axis, _whole, math.prod(shape[:-1]), size) if fits else None
    if role == "channel_bias":
        return Use(node, _first_axis, _channel_sums, shape[0], size)
    if role == "kernel":
        return Use(node, _first_axis, partial(_kernel_gradients, node), shape[0], size)
    by_point: Callable[[Tensor], Tensor]
    if role == "mat2":
        name = "_saved_mat1" if node.name() == "AddmmBackward0" else "_saved_self"
        other, by_point = getattr(node, name), _first_axis
    else:  # The weight stands on the left, so the points are columns.
        other, by_point, transposed = node._saved_mat2.T, torch.t, not transposed
    factors = partial(_outer_factors, other.detach(), transposed)
    return Use(node, by_point, factors, len(other), other.shape[1] + size // max(other.shape[1], 1))


def _first_axis(gradient: Tensor) -> Tensor:
    return gradient


def _last_axis(gradient: Tensor) -> Tensor:
    return gradient.flatten(0, -2)


def _whole(gradients: Tensor, points: Tensor) -> Factors:
    return gradients, gradients.new_ones(len(gradients), 1)


def _channel_sums(gradients: Tensor, points: Tensor) -> Factors:
    return _whole(gradients.flatten(2).sum(dim=2), points)


def _outer_factors(
    other: Tensor, gradient_first: bool, gradients: Tensor, points: Tensor
) -> Factors:
    rows = other if len(points) == len(other) else other[points]
    return (gradients, rows) if gradient_first else (rows, gradients)


def _kernel_gradients(node: Any, gradients: Tensor, points: Tensor) -> Factors:
    """Each point's gradient of a convolution's kernel, by making each point a group of its own."""
    if node.name() == "ConvolutionBackward0":
        outputs, inputs = gradients, node._saved_input[points]
    else:  # This node's output is the gradient of that convolution's input.
        outputs, inputs = node._saved_grad_output[points], gradients
    count, kernel = len(points), node._saved_weight
    names = "stride", "padding", "dilation", "transposed", "output_padding"
    stacked = torch.ops.aten.convolution_backward(
        outputs.flatten(0, 1)[None],
        inputs.flatten(0, 1)[None],
        kernel.new_empty(count * len(kernel), *kernel.shape[1:]),
        None,
        *(getattr(node, f"_saved_{name}") for name in names),
        count * node._saved_groups,
        [False, True, False],
    )[1]
    return _whole(stacked.reshape(count, -1), points)
