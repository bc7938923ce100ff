"""The loop that the gradient-based solvers share. Each of them only proposes steps."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import torch

from torchprox._core import Vector, tensors
from torchprox.solvers._base import Solution, StopReason, Subproblem, Trial
from torchprox.solvers._iterative import Iterative
from torchprox.solvers._line_search import LineSearch
from torchprox.solvers._problem import Problem


class Proposals:
    """Gradient steps of a length learnt from the last secant (Barzilai and Borwein's).

    One instance serves one solve. Subclasses bend the direction. Steps come from the
    problem's workspace, and a trial's secant lasts until the next proposal has been made.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        curvature = 1 / problem.lr + (problem.curvature or 0.0)
        self.step_size = 1 / curvature if curvature else math.inf

    def propose(self, point: Trial) -> Vector:
        return self.gradient_step(point)

    def accept(self, trial: Trial) -> None:
        if cosine := secant_cosine(trial):
            self.step_size = cosine * trial.step_norm / trial.change_norm
        elif trial.change_norm == 0:  # too short for the gradient to notice
            self.restart()
            self.step_size = self.problem.lr
        else:  # concave: a longer step gains more
            self.restart()
            self.step_size = 4 * trial.step_norm / max(trial.gradient_norm, trial.change_norm)

    def restart(self) -> None:
        """Forget whatever bends the direction."""

    def reach(self, point: Trial) -> float:
        """How far one step may go: no estimate of curvature holds over many times the weights."""
        return max(1.0, self.problem.weight_norm, 4 * point.distance)

    def gradient_step(self, point: Trial) -> Vector:
        self.step_size = min(self.step_size, self.reach(point) / point.gradient_norm)
        return tensors.scale_into(self.problem.workspace.take(), point.gradient, -self.step_size)


def secant_cosine(trial: Trial) -> float:
    """The cosine between a step and its change of gradient; 0 if it shows no usable curvature."""
    if trial.step_norm == 0 or trial.change_norm == 0:
        return 0.0
    cosine = (trial.slope_after - trial.slope_before) / trial.step_norm / trial.change_norm
    return min(cosine, 1.0) if cosine > 1e-8 else 0.0


@dataclass(frozen=True)
class Descent(Iterative):
    """Steps along gradients, bent or not, that never raise Ψ."""

    @abstractmethod
    def _proposals(self, problem: Problem) -> Proposals: ...

    @torch.no_grad()
    def solve(self, problem: Subproblem) -> Solution:
        problem = Problem.behind(problem)
        proposals = self._proposals(problem)
        search = LineSearch(problem, self.max_evals)
        point, iterations = problem.own_start(), 0
        while not (reason := self._stop_reason(problem, point, iterations) or search.exhausted):
            step = proposals.propose(point)
            problem.workspace.give_back(point.step, point.gradient_change)
            if trial := search(point, step):
                problem.discard(point)
                point, iterations = trial, iterations + 1
                proposals.accept(trial)
            else:
                proposals.restart()
                proposals.step_size *= search.shrinkage
        return Solution(point, iterations, reason, self._curvature(problem, proposals, reason))

    @staticmethod
    def _curvature(problem: Subproblem, proposals: Proposals, reason: StopReason) -> float | None:
        """What lets the next solve begin with a step of the right length, even at another γ."""
        if reason is StopReason.STALLED or proposals.step_size == 0:
            return None
        curvature = max(1 / proposals.step_size - 1 / problem.lr, 0.0)
        return curvature if math.isfinite(curvature) else None
