"""Marks the squares in a loss, and finds them again when its closure calls ``backward``."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge
from torch.utils._pytree import tree_leaves

from torchprox._core import graph
from torchprox._core.backward_interceptor import Backward, BackwardInterceptor
from torchprox._core.closure_monitor import Closure
from torchprox._core.gradient_hooks import GradientHooks

_MARK = "torchprox.mean_square"


def mean_square(residual: Tensor) -> Tensor:
    """``residual.square().mean()``, which also shows ``solvers.GaussNewton`` the residuals.

    It has that value and that gradient under any optimizer. A loss may weight and add several of
    these, and other terms.

    Args:
        residual: what should be zero, in any shape. If it is complex, the result is the mean of
            its squared magnitudes.
    """
    if not isinstance(residual, Tensor):
        raise TypeError(
            f"mean_square takes one tensor, but got {type(residual).__name__}. For several "
            "residuals, add up one mean_square for each."
        )
    if residual.is_complex():
        return 2 * mean_square(_real_and_imaginary(residual))
    mean = residual.square().mean()
    if not torch.compiler.is_compiling() and mean.grad_fn is not None:
        _behind_aliases(mean.grad_fn).metadata[_MARK] = True
    return mean


def _real_and_imaginary(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj())


def _residual_of(mean: Any) -> tuple[Tensor, int]:
    """What a marked mean has squared, and how many of its numbers count as one.

    The magnitude of a complex residual has a kink at zero, which its two parts do not have.
    """
    residual = _behind_aliases(mean.next_functions[0][0])._saved_self
    node = residual.grad_fn and _behind_aliases(residual.grad_fn)
    if node is not None and node.name() == "AbsBackward0" and node._saved_self.is_complex():
        with torch.enable_grad():
            return _real_and_imaginary(node._saved_self), 2
    return residual, 1


def _zeros(gradients: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return tuple(map(torch.zeros_like, gradients))


def _behind_aliases(node: Any) -> Any:
    """A subclass of Tensor puts one after each operation."""
    while node.name() == "AliasBackward0":
        node = node.next_functions[0][0]
    return node


@dataclass(frozen=True)
class Square:
    values: Tensor
    """The residuals, cut from the graph."""
    weight: Tensor
    """The derivative by their mean square of what ``backward`` was called on."""
    is_in_gradient: bool
    """Whether the backward pass went through it."""


class SquaresCollector(BackwardInterceptor):
    """The marked squares of one call, over all of its backward passes.

    Args:
        visit: is handed the residuals of each pass while their graph is still whole. It returns
            whether the pass may leave out their squares, which saves most of its time.
        sign: that of the weights of the squares that are minimised. No others are left out.
    """

    def __init__(
        self, params: list[Tensor], visit: Callable[[list[Tensor]], bool], sign: int = 1
    ) -> None:
        self._params, self._visit, self._sign = params, visit, sign
        self._is_inside, self._hooks = False, GradientHooks(params)
        self.found: list[Square] = []
        self.total: Any = 0.0
        """The sum of what ``backward`` was called on: the loss, unless that was scaled."""

    def call(self, closure: Closure) -> Any:
        with self._hooks.observing():
            return super().call(closure)

    def backward(self, asked: Backward, run: Callable[[], None]) -> None:
        # A reentrant checkpoint has a pass within a pass, and a loss may need one for its inputs.
        targets = set(map(id, tree_leaves(self._params if asked.inputs is None else asked.inputs)))
        if self._is_inside or targets.isdisjoint(map(id, self._params)):
            return run()
        self._is_inside = True
        try:
            with torch.no_grad(), torch._C.DisableTorchFunctionSubclass():
                left_out = self._collect(asked)
            # An absent gradient saves the pass its time, but a user's hook expects a tensor.
            cut = _zeros if left_out and self._hooks.may_run(asked.roots) else lambda _: (None,)
            with ExitStack() as hooks:
                for mean in left_out:
                    hooks.enter_context(mean.register_prehook(cut))
                run()
        finally:
            self._is_inside = False
        for param in self._params if left_out else ():
            if param.grad is None and id(param) in targets:  # The closure may go on to read it.
                param.grad = torch.zeros_like(param)
        return None

    def _collect(self, asked: Backward) -> list[Any]:
        """Returns the nodes that the pass is to leave out."""
        roots = tree_leaves(asked.roots)
        seeds = [None] * len(roots) if asked.seeds is None else tree_leaves(asked.seeds)
        means = [
            n for n in graph.nodes(roots) if n.name() == "MeanBackward0" and _MARK in n.metadata
        ]
        if means or not asked.create_graph:  # or it yields a derivative for the loss to use
            for root, seed in zip(roots, seeds, strict=True):
                self.total = self.total + (root if seed is None else root * seed).sum()
        if not means:
            return []
        edges = [GradientEdge(mean, 0) for mean in means]
        weights = torch.autograd.grad(roots, edges, seeds, retain_graph=True, allow_unused=True)
        terms = [
            (mean, residual, parts * weight)
            for mean, weight in zip(means, weights, strict=True)
            for residual, parts in [_residual_of(mean)]
            if weight is not None and residual.numel()
        ]
        may_leave_out, left_out = self._visit([residual for _, residual, _ in terms]), []
        for mean, residual, weight in terms:
            if is_left_out := may_leave_out and self._sign * float(weight) >= 0:
                left_out.append(mean)
            self.found.append(Square(residual.detach().clone(), weight, not is_left_out))
        return left_out
