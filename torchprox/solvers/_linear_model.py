"""A subproblem with its residuals linearised at one point."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox._core import Vector, tensors
from torchprox._core.squares import SquaresCollector
from torchprox._jacobian.builder import Builder
from torchprox.solvers._damped_system import DampedSystem
from torchprox.solvers._problem import Probe, Problem

_ROUNDING_UNITS = 16


class Candidate(NamedTuple):
    """A step from the model's point, and what the true subproblem is after it."""

    step: Tensor
    trial: Probe
    residuals: Tensor | None
    """None if they cannot be compared with the model's."""


class LinearModel:
    """Ψ(u + v) − Ψ(u) ≈ ⟨∇Ψ, v⟩ + ‖Jv‖²/2 + ⟨v, Qv⟩/2, where Q is the subproblem's own diagonal.

    The residuals r are scaled so that the marked squares add up to ‖r‖²/2. Vectors here are flat
    and in float64 whatever the weights are, since JᵀJ has the square of J's condition number.

    Attributes:
        velocity: the minimiser of the damped model.
    """

    def __init__(
        self, problem: Problem, point: Probe, damping: float | None, found: "Differentiation"
    ) -> None:
        self._problem, self.point = problem, point
        self._sizes = [len(square.values) for square in found.squares.found]
        self._gradient = self._flat(point.gradient)
        self._row_scales = found.row_scales(self._gradient)
        self._residuals = self._joined(found.squares)
        scales, quadratic, linear = map(self._flat, problem.own_terms())
        self._quadratic = quadratic.clamp_min_(1 / problem.lr)  # which float32 may round to 0
        jacobian = found.builder.finish(self._row_scales)
        if problem.rotates:
            found.builder.budget.claim(jacobian.count * len(scales))
            self._jacobian = jacobian.mapped(self._vjp)
        else:
            self._jacobian = jacobian.scaled(scales)
        self._system = DampedSystem(self._jacobian, self._quadratic, damping)
        self.damping = self._system.damping
        self._rest = self._beside_squares(linear + self._quadratic * self._flat(point.offset))
        self.velocity = self._system.solve(self._residuals, self._rest)

    def gain(self, step: Tensor) -> float:
        """By how much the model expects a step to lower Ψ."""
        change = self._jacobian.jvp(step)
        return -float(change @ (self._residuals + change / 2) + self._change_of_rest(step))

    def attempt(self, step: Tensor) -> Candidate:
        squares = SquaresCollector(self._problem.params)
        trial = squares.call(partial(self._problem.evaluate, self.point, self._vector(step)))
        matches = trial.finite and [len(square.values) for square in squares.found] == self._sizes
        return Candidate(step, trial, self._joined(squares) if matches else None)

    def acceleration(self, step: Tensor, residuals: Tensor) -> Tensor:
        """The move that makes up for how far these residuals have bent away from the model's."""
        return self._system.solve(residuals - self._residuals - self._jacobian.jvp(step))

    def unexplained(self, attempt: Candidate) -> float:
        """What the curvature of the loss's other terms has added to Ψ in this step."""
        if (residuals := attempt.residuals) is None:
            return 0.0
        squares = (residuals - self._residuals) @ (residuals + self._residuals) / 2
        explained = float(squares + self._change_of_rest(attempt.step))
        return attempt.trial.value - self.point.value - explained

    def _change_of_rest(self, step: Tensor) -> Tensor:
        return step @ (self._rest + self._quadratic * step / 2)

    def _beside_squares(self, known: Tensor) -> Tensor:
        """∇Ψ − Jᵀr. With no other term in the loss it is known exactly, and that matters, since
        where J is singular a step divides it by the damping alone."""
        squares = self._jacobian.vjp(self._residuals)
        rest = self._gradient - squares
        terms = self._system.size * self._residuals.square().mean().sqrt()
        size = terms + squares.norm() + known.norm()
        noise = _ROUNDING_UNITS * self._problem.weight_precision * size
        return known if torch.dist(rest, known) <= noise else rest

    def _joined(self, squares: SquaresCollector) -> Tensor:
        values = [square.values.to(self._row_scales) for square in squares.found]
        return torch.cat(values).mul_(self._row_scales)

    def _vjp(self, row: Tensor) -> Tensor:
        return self._flat(self._problem.pull_back_(self._vector(row)))

    def _flat(self, vector: Vector) -> Tensor:
        views = self._problem.workspace.views(vector)
        return torch.cat([view.flatten().to(views[0].device, torch.float64) for view in views])

    def _vector(self, flat: Tensor) -> Vector:
        likes = self._problem.point
        pieces = zip(flat.split([like.numel() for like in likes]), likes, strict=True)
        return self._problem.workspace.pack([p.view(like.shape).to(like) for p, like in pieces])


class Differentiation:
    """One more evaluation at a point, in which the residuals are differentiated.

    A trial cannot serve: its graphs are gone by the time that it is known to be good.
    """

    def __init__(self, problem: Problem, point: Probe, max_bytes: float) -> None:
        self.builder = Builder(problem.params, problem.loss_precision, max_bytes)
        self.squares = SquaresCollector(problem.params, self.builder.add)
        standstill = tensors.zero_(problem.workspace.take())
        self.trial: Probe = self.squares.call(partial(problem.evaluate, point, standstill))
        if self.trial.finite and not self.squares.found:
            raise ValueError(
                "GaussNewton needs to know the residuals, but the closure called backward() on no "
                "mean_square. Write\n\n    loss = torchprox.mean_square(residual)\n\nin place of "
                "residual.square().mean() or mse_loss, with a real residual and outside of any "
                "compiled function. For a loss that is no sum of squares, take solvers.LBFGS."
            )

    def row_scales(self, like: Tensor) -> Tensor:
        # The closure returns the true loss even if it calls backward() on a multiple of it, as
        # under a gradient scaler. A square that is subtracted has no curvature to offer.
        total, scales = float(self.squares.total), []
        factor = self.trial.loss / total if total and math.isfinite(total) else 1.0
        for square in self.squares.found:
            weight, count = max(factor * float(square.weight), 0.0), len(square.values)
            scales.append(like.new_full((count,), math.sqrt(2 * weight / count)))
        return torch.cat(scales)
