"""Nesterov's accelerated gradient method on the subproblem."""

import math
from dataclasses import dataclass

from torchprox._core import Vector, tensors
from torchprox.solvers._base import Trial
from torchprox.solvers._descent import Descent, Proposals, secant_cosine
from torchprox.solvers._problem import Problem


@dataclass(frozen=True)
class Nesterov(Descent):
    """Accelerated gradient descent that finds its own step and restarts when it overshoots.

    The arguments are the first four of ``LBFGS``.
    """

    def _proposals(self, problem: Problem) -> Proposals:
        return _AcceleratedSteps(problem)


class _AcceleratedSteps(Proposals):
    """v⁺ = z − t∇Ψ(z) and z⁺ = v⁺ + β(v⁺ − v), with only the points z evaluated."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._previous: Vector = []
        self._run = 0
        self._lowest_norm = problem.origin.gradient_norm

    def propose(self, point: Trial) -> Vector:
        step = self.gradient_step(point)
        iterate_update = tensors.add_into(self.problem.workspace.take(), point.offset, step)
        if self._run:
            # Ψ is 1/γ-strongly convex if the loss is convex, which bounds the useful momentum.
            root = math.sqrt(min(self.step_size / self.problem.lr, 1.0))
            momentum = min(self._run / (self._run + 3), (1 - root) / (1 + root))
            stride = tensors.add_into(self._previous, iterate_update, self._previous, -1.0)
            tensors.add_(step, stride, momentum)
        self.problem.workspace.give_back(self._previous)
        self._previous = iterate_update
        return step

    def accept(self, trial: Trial) -> None:
        if not secant_cosine(trial):
            super().accept(trial)
            return
        # Momentum steps follow flat directions, so their secants may not lengthen t. It grows as
        # the gradient shrinks instead, which is how (L0, L1)-smooth losses flatten.
        lowest = min(self._lowest_norm, trial.gradient_norm)
        limit = self.step_size * self._lowest_norm / lowest if self._run and lowest else math.inf
        self.step_size = min(trial.step_norm / trial.change_norm, limit)
        self._lowest_norm = lowest
        self._run = self._run + 1 if trial.slope_after < 0 else 0

    def restart(self) -> None:
        self._run = 0
