"""Limited-memory BFGS on the subproblem."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from torchprox._core import checks, tensors
from torchprox._core.tensors import Vector
from torchprox.solvers._descent import Descent, Proposals, secant_cosine
from torchprox.solvers._subproblem import Subproblem, Trial


@dataclass(frozen=True)
class LBFGS(Descent):
    """L-BFGS with backtracking: the default solver. It needs no step size.

    Args:
        max_evals: most evaluations in a solve, beyond the one at its start.
        rtol: stop when γ‖∇Ψ(z)‖ ≤ ``rtol``·‖z − x‖.
        atol: stop when ‖∇Ψ(z)‖ ≤ ``atol``.
        max_iters: most accepted steps in a solve.
        history: secant pairs kept during a solve. Each is twice the size of the weights.
    """

    history: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.COUNT.check("history", self.history)

    def _proposals(self, problem: Subproblem) -> Proposals:
        return _QuasiNewtonSteps(problem, self.history)


class _Pair(NamedTuple):
    """A secant as unit vectors, so that no product overflows however steep the loss is."""

    s: Vector
    y: Vector
    cosine: float
    length_ratio: float


class _QuasiNewtonSteps(Proposals):
    def __init__(self, problem: Subproblem, history: int) -> None:
        super().__init__(problem)
        self._pairs: deque[_Pair] = deque(maxlen=history)

    def propose(self, point: Trial) -> Vector:
        if not self._pairs:
            return self.gradient_step(point)

        dot = self.problem.dot
        step = tensors.scale(point.gradient, -1.0)
        alphas = []
        for pair in reversed(self._pairs):
            alphas.append(dot(pair.s, step) / pair.cosine)
            tensors.add_scaled_(step, pair.y, -alphas[-1])
        tensors.scale_(step, self.step_size)
        for pair, alpha in zip(self._pairs, reversed(alphas), strict=True):
            beta = dot(pair.y, step) / pair.cosine
            tensors.add_scaled_(step, pair.s, alpha * pair.length_ratio - beta)

        factor = (self.reach(point) / dot(step, step).sqrt()).clamp(max=1.0)
        return [chunk.mul_(factor.to(chunk.device)) for chunk in step]

    def restart(self) -> None:
        self._pairs.clear()

    def accept(self, trial: Trial) -> None:
        super().accept(trial)
        if cosine := secant_cosine(trial):
            s = tensors.scale(trial.step, 1 / trial.step_norm)
            y = tensors.scale(trial.gradient_change, 1 / trial.change_norm)
            self._pairs.append(_Pair(s, y, cosine, trial.step_norm / trial.change_norm))
