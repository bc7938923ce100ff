"""The prox of any smooth penalty, by an inner solver."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchprox._core import Space, Vector
from torchprox.prox._base import ProxOperator
from torchprox.solvers import LBFGS, Solution, Solver, StopReason, Trial
from torchprox.solvers._problem import Problem, SubproblemTerms


@dataclass(frozen=True)
class Inexact(ProxOperator):
    """ψ = ``penalty(tensors)``. Its prox takes an inner loop, which most steps skip.

    Args:
        penalty: a differentiable function from the group's tensors, as a list, to a scalar.
        solver: the inner loop. An error in the prox stays in the answer, so the default is
            tighter than a proximal-point step's: ``LBFGS(max_evals=100, rtol=1e-4)``.
    """

    penalty: Callable[[list[Tensor]], Tensor]
    solver: Solver = field(default_factory=lambda: LBFGS(max_evals=100, rtol=1e-4))

    def __post_init__(self) -> None:
        if not callable(self.penalty):
            raise TypeError(f"penalty must be a function of tensors, but got {self.penalty!r}.")
        if not isinstance(self.solver, Solver):
            raise TypeError(f"solver must be an instance such as LBFGS(), got {self.solver!r}.")

    def __call__(self, tensors: list[Tensor], step: float) -> list[Tensor]:
        return solve_prox(self, tensors, step)[0]


@torch.no_grad()
def solve_prox(
    operator: Inexact, tensors: Vector, step: float, metric: Vector | None = None
) -> tuple[Vector, Solution]:
    """``metric`` holds a factor on each element's step."""
    if step == 0:
        return list(tensors), Solution(tensors, 0, StopReason.EXACT)
    count, penalty = len(tensors), _Penalty(operator.penalty, tensors)
    terms = SubproblemTerms([step] * count, [0.0] * count, metric)
    problem = Problem(penalty, tensors, Space([1.0] * count), terms)
    if not problem.origin.finite:
        raise FloatingPointError(
            "The penalty or its gradient is not finite where its prox starts, so nothing was "
            "changed. Lower lr, or use a penalty that is finite everywhere."
        )
    solution = operator.solver.solve(problem)
    point = solution.point
    return problem.weights_at(point.offset) if isinstance(point, Trial) else point, solution


def slopes(operator: Inexact, tensors: Vector) -> list[float]:
    """The root mean square of the penalty's gradient in each tensor, or 0 if it has none."""
    gradient = _Penalty(operator.penalty, tensors).gradient()
    return [g.square().mean().sqrt().nan_to_num(0, 0).item() for g in gradient]


class _Penalty:
    def __init__(self, function: Callable[[list[Tensor]], Tensor], start: Vector) -> None:
        self._function = function
        self.params = [tensor.detach().clone().requires_grad_() for tensor in start]
        self.loss, self._gradient = self.at(start)

    def gradient(self) -> Vector:
        return self._gradient

    def at(self, point: Vector) -> tuple[Tensor, Vector]:
        for leaf, tensor in zip(self.params, point, strict=True):
            leaf.copy_(tensor).grad = None
        with torch.enable_grad():
            value = self._function(list(self.params))
            if _tracked(value):
                value.backward(inputs=self.params)
        if all(leaf.grad is None for leaf in self.params):
            raise ValueError("penalty must return a scalar computed from the tensors it is given.")
        dense = [torch.zeros_like(x) if x.grad is None else x.grad for x in self.params]
        return value.detach().reshape(()).clone(), dense


def _tracked(value: object) -> bool:
    return isinstance(value, Tensor) and value.numel() == 1 and value.requires_grad
