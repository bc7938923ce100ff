"""Where a step goes, once its solver has ended."""

import math
from dataclasses import dataclass

from torchprox._core import OptionalRunState, Part, RunState, Step, Vector, tensors
from torchprox.solvers import Solution, Trial
from torchprox.solvers._problem import Probe, Problem


@dataclass
class Curvature(RunState):
    """What one solve hands on to the next; 0 for nothing."""

    curvature: float = 0.0


@dataclass
class Jacobians(OptionalRunState):
    """A count that only runs with ``GaussNewton`` have."""

    jacobian_evaluations: int = 0


class IterateUpdate(Part):
    """At the solver's point."""

    run_state = Curvature

    def needs_exact_prox(self, step: Step) -> bool:
        """Whether a point that only lowers the loss would lead the update astray."""
        return False

    def __call__(self, step: Step, problem: Problem, solution: Solution) -> Vector:
        point = solution.point
        if not isinstance(point, Trial):
            return checked(step, point)
        if not point.finite:
            raise FloatingPointError("The solver ended at a non-finite point. Nothing was changed.")
        distance = point.weight_distance if isinstance(point, Probe) else point.distance
        step.log(step_distance=distance)
        if problem.lr < math.inf:
            step.log(residual=problem.lr * point.gradient_norm)
        target = problem.weights_at(point.offset)
        problem.workspace.free_spare()
        return target


def checked(step: Step, target: Vector) -> Vector:
    """A point that no evaluation has vouched for, once its distance is known to be finite."""
    (distance,) = step.space.read([tensors.sub(target, step.weights.point)])
    if not math.isfinite(distance):
        raise FloatingPointError(
            "The step would make the weights non-finite, so nothing was changed. Lower lr, or "
            "use a solver that checks its steps, such as solvers.LBFGS."
        )
    step.log(step_distance=distance)
    return target
