"""Marks the squares in a loss, and finds them again when its closure calls ``backward``."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge
from torch.utils._pytree import tree_leaves

from torchprox._core import graph
from torchprox._core.backward_interceptor import Backward, BackwardInterceptor

_MARK = "torchprox.mean_square"


def mean_square(residual: Tensor) -> Tensor:
    """``residual.square().mean()``, which also shows ``solvers.GaussNewton`` the residuals.

    It has that value and that gradient under any optimizer. A loss may weight and add several of
    these, and other terms.

    Args:
        residual: what should be zero, in any shape.
    """
    if not isinstance(residual, Tensor):
        raise TypeError(
            f"mean_square takes one tensor, but got {type(residual).__name__}. For several "
            "residuals, add up one mean_square for each."
        )
    mean = residual.square().mean()
    if not torch.compiler.is_compiling() and mean.grad_fn is not None and not mean.is_complex():
        _behind_aliases(mean.grad_fn).metadata[_MARK] = True
    return mean


def _behind_aliases(node: Any) -> Any:
    """A subclass of Tensor puts one after each operation."""
    while node.name() == "AliasBackward0":
        node = node.next_functions[0][0]
    return node


@dataclass(frozen=True)
class Square:
    values: Tensor
    """The residuals, flat and cut from the graph."""
    weight: Tensor
    """The derivative by this mean of what ``backward`` was called on."""


class SquaresCollector(BackwardInterceptor):
    """The marked squares of one call, over all of its backward passes.

    Args:
        differentiate: is handed each residual while its graph is still whole.
    """

    def __init__(
        self, params: list[Tensor], differentiate: Callable[[Tensor], None] | None = None
    ) -> None:
        self._params = params
        self._differentiate, self._is_inside = differentiate, False
        self.found: list[Square] = []
        self.total: Any = 0.0
        """The sum of what ``backward`` was called on: the loss, unless that was scaled."""

    def backward(self, asked: Backward, run: Callable[[], None]) -> None:
        # A reentrant checkpoint has a pass within a pass, and a loss may need one for its inputs.
        targets = set(map(id, tree_leaves(self._params if asked.inputs is None else asked.inputs)))
        if self._is_inside or targets.isdisjoint(map(id, self._params)):
            return run()
        self._is_inside = True
        try:
            with torch.no_grad(), torch._C.DisableTorchFunctionSubclass():
                self._collect(asked)
            return run()
        finally:
            self._is_inside = False

    def _collect(self, asked: Backward) -> None:
        roots = tree_leaves(asked.roots)
        seeds = [None] * len(roots) if asked.seeds is None else tree_leaves(asked.seeds)
        means = [
            n for n in graph.nodes(roots) if n.name() == "MeanBackward0" and _MARK in n.metadata
        ]
        if means or not asked.create_graph:  # or it yields a derivative for the loss to use
            for root, seed in zip(roots, seeds, strict=True):
                self.total = self.total + (root if seed is None else root * seed).sum()
        if not means:
            return
        edges = [GradientEdge(mean, 0) for mean in means]
        weights = torch.autograd.grad(roots, edges, seeds, retain_graph=True, allow_unused=True)
        for mean, weight in zip(means, weights, strict=True):
            residual = _behind_aliases(mean.next_functions[0][0])._saved_self
            if weight is not None and residual.numel():
                self.found.append(Square(residual.detach().flatten().clone(), weight))
                if self._differentiate is not None:
                    self._differentiate(residual)
