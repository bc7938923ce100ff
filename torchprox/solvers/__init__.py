"""Inner solvers, which minimise one step's proximal subproblem."""

from torchprox._core.stop_reason import StopReason
from torchprox.solvers._base import Solution, Solver, Subproblem, Trial
from torchprox.solvers._exact import Exact
from torchprox.solvers._gauss_newton import GaussNewton
from torchprox.solvers._gradient_descent import GradientDescent
from torchprox.solvers._lbfgs import LBFGS
from torchprox.solvers._model_step import ModelStep
from torchprox.solvers._nesterov import Nesterov

__all__ = [
    "LBFGS",
    "Exact",
    "GaussNewton",
    "GradientDescent",
    "ModelStep",
    "Nesterov",
    "Solution",
    "Solver",
    "StopReason",
    "Subproblem",
    "Trial",
]
