"""A subproblem with its residuals linearised at one point."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox._core import Vector
from torchprox._jacobian.matrix import Jacobian
from torchprox.solvers._damped_system import DampedSystem
from torchprox.solvers._damping_scales import DampingScales
from torchprox.solvers._evaluation import Differentiation, Evaluation
from torchprox.solvers._problem import Probe, Problem

_ROUNDING_UNITS = 16
_COARSEST_LINEARITY = 1e-3


class Candidate(NamedTuple):
    """A step from the model's point, and what the true subproblem is after it."""

    step: Tensor
    evaluation: Evaluation
    residuals: Tensor | None
    """Those of the model's rows. None if they cannot be compared with the model's."""
    gain: float
    """Ψ's fall, where an uncorrected sample stands for all rows. −∞ if Ψ is not finite."""
    unexplained: float
    """What the curvature of the loss's other terms has added to Ψ."""

    @property
    def trial(self) -> Probe:
        return self.evaluation.trial


class LinearModel:
    """Ψ(u + Ev) − Ψ(u) ≈ ⟨r, Jv⟩ + ‖Jv‖²/2 + ⟨e, v⟩ + ⟨v, Qv⟩/2, for diagonal E and Q.

    The residuals r are scaled so that the marked squares add up to ‖r‖²/2. E makes up for the
    weights' units, e is the gradient of all but the squares, and Q is the subproblem's own
    curvature. Vectors here are flat and in float64 whatever the weights are, since JᵀJ has the
    square of J's condition number.

    Attributes:
        residuals: those of the model's rows, which are all or a ``sample``.
        all_squares: ‖r‖²/2 over all rows.
        column_squares: the diagonal of JᵀJ, before E.
        effects: the squares by which doubling each weight would change r, in any units.
        is_free: for each weight, whether the residuals depend on it and it belongs to no layer.
        size: the point's norm in the units of v, or 1 if that is more, so that small weights grow.
        proximal_curvatures: the proximal term's diagonal, before E.
        least_curvature: its least element, after E.
        velocity: the minimiser of the model, after ``damp``.
    """

    def __init__(
        self, problem: Problem, point: Probe, found: Differentiation, scales: DampingScales
    ) -> None:
        self._problem, self.point, self.evaluation = problem, point, found
        self.sample, builder = found.sample, found.builder
        self._row_scales = found.row_scales()
        self._all_residuals = self.all_residuals(found)
        self.all_rows = len(self._all_residuals)
        self.all_squares = float(self._all_residuals.square().sum()) / 2
        self.residuals = self._sampled(self._all_residuals)

        own_scales, quadratic, linear = map(self._flat, problem.own_terms())
        quadratic.clamp_min_(1 / problem.lr)  # which float32 may round to 0
        jacobian = builder.finish(self._sampled(self._row_scales))
        if problem.rotates:
            builder.budget.claim(jacobian.count * len(own_scales))
            jacobian = jacobian.mapped(self._vjp)
        else:
            jacobian = jacobian.scaled(own_scales)
        weights = self._flat(problem.workspace.pack(problem.weights_at(point.offset)))
        weights = (weights / own_scales).where(own_scales > 0, 0)
        self.column_squares = _column_squares(jacobian, weights, problem.loss_precision)
        self.sizes, in_layer = builder.sizes, builder.in_layer()
        self.has_layers = any(in_layer)
        is_free = [i in builder.used and not is_layer for i, is_layer in enumerate(in_layer)]
        self.is_free = _repeated(is_free, self.sizes, own_scales) * own_scales > 0

        blocks = list(zip(self.column_squares.split(self.sizes), in_layer, strict=True))
        self._units = scales(blocks, weights, 2 * self.all_squares).rsqrt()
        self._jacobian, self._quadratic = jacobian.scaled(self._units), quadratic * self._units**2
        known = linear + quadratic * self._flat(point.offset)
        self._rest = self._units * self._beside_squares(jacobian.vjp, known)
        self._linear = self._rest
        if self.sample is not None and self.sample.is_corrected:
            # L-SVRP's control variate, anchored here: the sample serves for the curvature alone.
            gradient = self._units * self._flat(point.gradient)
            self._linear = gradient - self._jacobian.vjp(self.residuals)
        self.least_curvature = float(self._units.min()) ** 2 / problem.lr
        self.proximal_curvatures = _repeated(problem.proximal_curvatures, self.sizes, weights)
        self.size = max(float((weights / self._units).norm()), 1.0)
        self.effects = self.column_squares * weights**2

    @property
    def largest_curvature(self) -> float:
        return float((self.column_squares * self._units**2).max())

    @cached_property
    def safe_damping(self) -> float:
        """With this much, no step is longer than half a net's ``size``.

        ‖v‖ is at most ‖r‖/(2√μ), which is tight near a solution, and at most ‖Jᵀr‖/μ, which is
        tight where the net has yet to reach the scale of its targets.
        """
        if not self.has_layers:
            return 0.0
        by_residuals = float(self.residuals.square().sum()) / self.size**2
        return min(by_residuals, 2 * float(self._jacobian.vjp(self.residuals).norm()) / self.size)

    @cached_property
    def resolution(self) -> float:
        """The least gain that stands clear of the rounding in Ψ and in the residuals."""
        precision = self._problem.loss_precision
        terms = float(self.effects.sum().sqrt())
        noise = _ROUNDING_UNITS * precision * terms * math.sqrt(2 * self.all_squares)
        return precision ** (2 / 3) * abs(self.point.value) + noise

    @property
    def linearity_tolerance(self) -> float:
        """The relative error within which the model is exact. In 16 bits a net's is, by chance,
        within what rounding allows."""
        return min(self._problem.loss_precision ** (2 / 3), _COARSEST_LINEARITY)

    def damp(self, damping: float) -> None:
        self._system = DampedSystem(self._jacobian, self._quadratic, damping)
        self.damping = self._system.damping
        self.velocity = self._system.solve(self.residuals, self._linear)

    def center_on(self, move: Vector) -> None:
        """Let the damping pull towards this change of u, provided that the step still gains."""
        center = self._flat(move) / self._units
        residuals = self.residuals + self._jacobian.jvp(center)
        velocity = center + self._system.solve(residuals, self._linear + self._quadratic * center)
        if self.gain(velocity) > 0:
            self.velocity = velocity

    def undamped_gain(self) -> float:
        """That of the best step. Unit columns keep rounding from hiding a faint parameter."""
        squares = self.column_squares * self._units**2 + self._quadratic
        units = squares.rsqrt().where(squares > 0, 1)
        del self._system  # The solve is over, and two factors may not fit in memory.
        system = DampedSystem(self._jacobian.scaled(units), self._quadratic * units**2, 0.0)
        return self.gain(units * system.solve(self.residuals, units * self._linear))

    def slope_without_prox(self) -> Tensor:
        """∇Ψ by u, without the proximal term's part."""
        slope = (self._jacobian.vjp(self.residuals) + self._linear) / self._units
        return slope - self.proximal_curvatures * self._flat(self.point.offset)

    def gain(self, step: Tensor) -> float:
        """By how much the model expects a step to lower Ψ."""
        change = self._jacobian.jvp(step)
        squares = change @ (self.residuals + change / 2)
        return -float(squares + step @ (self._linear + self._quadratic * step / 2))

    def attempt(self, step: Tensor, needs_gradient: bool) -> Candidate:
        move = self._vector(self._units * step)
        evaluation = Evaluation(self._problem, self.point, move, lambda _: not needs_gradient)
        if not evaluation.trial.finite:
            return Candidate(step, evaluation, None, -math.inf, 0.0)
        gain = self.point.value - evaluation.trial.value
        if evaluation.shapes != self.evaluation.shapes:
            return Candidate(step, evaluation, None, gain, 0.0)
        residuals = self.all_residuals(evaluation)
        fall = _fall(self._all_residuals, residuals)
        beside_squares = gain - fall
        unexplained = -beside_squares - float(step @ (self._rest + self._quadratic * step / 2))
        rounding = _ROUNDING_UNITS * self._problem.loss_precision * abs(self.point.loss)
        if abs(self.point.loss - evaluation.trial.loss - fall) <= rounding:
            unexplained = 0.0  # No other term shows. Under autocast, e is then mere rounding.
        residuals = self._sampled(residuals)
        if self.sample is not None and not self.sample.is_corrected:
            gain = beside_squares + _fall(self.residuals, residuals)
        return Candidate(step, evaluation, residuals, gain, unexplained)

    def all_residuals(self, evaluation: Evaluation) -> Tensor:
        """Those of another point, scaled as the model's are."""
        return self._row_scales * evaluation.values()

    def misses_curvature(self, step: Tensor, all_residuals: Tensor) -> bool:
        """Whether the sample shows less than half of Ψ's curvature along a step."""
        change, own = all_residuals - self._all_residuals, step @ (self._quadratic * step)
        return bool(change.square().sum() + own > 2 * (self._sampled(change).square().sum() + own))

    def is_exact_along(self, step: Tensor, residuals: Tensor) -> bool:
        """Whether the model has foretold these residuals of its rows."""
        change = self._jacobian.jvp(step)
        miss = torch.dist(residuals - self.residuals, change)
        return bool(miss < self.linearity_tolerance * change.norm())

    def acceleration(self, step: Tensor, residuals: Tensor) -> Tensor:
        """The move that makes up for how far these residuals have bent away from the model's."""
        return self._system.solve(residuals - self.residuals - self._jacobian.jvp(step))

    def _sampled(self, rows: Tensor) -> Tensor:
        return rows if self.sample is None else rows[self.sample.indices] * self.sample.scales

    def _beside_squares(self, vjp: Callable[[Tensor], Tensor], known: Tensor) -> Tensor:
        """∇Ψ − Jᵀr. With no other term in the loss it is known exactly, and that matters, since
        where J is singular a step divides it by the damping alone."""
        found = self.evaluation
        flags = [square.is_in_gradient for square in found.squares]
        counted = self._sampled(self._all_residuals * _repeated(flags, found.sizes, known))
        squares = vjp(counted)
        rest = self._flat(found.trial.gradient) - squares
        terms = self.column_squares.sum().sqrt() * counted.square().mean().sqrt()
        size = terms + squares.norm() + known.norm()
        noise = _ROUNDING_UNITS * self._problem.weight_precision * size
        return known if torch.dist(rest, known) <= noise else rest

    def _vjp(self, row: Tensor) -> Tensor:
        return self._flat(self._problem.pull_back_(self._vector(row)))

    def _flat(self, vector: Vector) -> Tensor:
        views = self._problem.workspace.views(vector)
        return torch.cat([view.flatten().to(views[0].device, torch.float64) for view in views])

    def _vector(self, flat: Tensor) -> Vector:
        likes = self._problem.point
        pieces = zip(flat.split([like.numel() for like in likes]), likes, strict=True)
        return self._problem.workspace.pack([p.view(like.shape).to(like) for p, like in pieces])


def _column_squares(jacobian: Jacobian, weights: Tensor, precision: float) -> Tensor:
    """With 0 for a column that is mere rounding, such as that of a bias before BatchNorm."""
    squares = jacobian.column_squares()
    if not squares.sum().isfinite():
        raise FloatingPointError(
            "The residuals' Jacobian is not finite, though the gradient is, so nothing was "
            "changed. Scale the residuals down, or take solvers.LBFGS."
        )
    effects, noise = squares * weights**2, (_ROUNDING_UNITS * precision) ** 2
    return squares.where((squares > noise * squares.max()) | (effects > noise * effects.sum()), 0)


def _repeated(values: Sequence[float], counts: list[int], like: Tensor) -> Tensor:
    return like.new_tensor(values).repeat_interleave(torch.tensor(counts, device=like.device))


def _fall(before: Tensor, after: Tensor) -> float:
    """Of half the sum of squares."""
    return float((before - after) @ (before + after)) / 2
