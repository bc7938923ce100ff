"""The arithmetic of a subproblem, in memory that the built-in solvers use again."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, cast

import torch
from torch import Tensor

from torchprox._core import Vector, tensors
from torchprox._core.space import Scalar, Space, products
from torchprox._core.workspace import Workspace
from torchprox.solvers._base import Subproblem, Trial
from torchprox.solvers._context import SolveContext, SolveMetrics

_UNFELT = 1e-3
"""The share of the weights' rounding below which a step is likely to change none of them."""
_RACE_NOISE = 1e-4
"""Well above what kernels that add in no fixed order do to a loss."""


def warn_of_changing_loss() -> None:
    warnings.warn(
        "The loss changes between evaluations at the same weights, so the inner loop cannot make "
        "progress. Draw batches and points outside of the closure, or from the global generators "
        "of torch, NumPy or Python, which are replayed. Pass module= if the model has buffers or a "
        "hidden state, and start that at zeros, not None.",
        RuntimeWarning,
        stacklevel=3,
    )


class Function(Protocol):
    """f, which has been evaluated where the subproblem starts."""

    params: list[Tensor]

    @property
    def loss(self) -> Scalar | None: ...
    def gradient(self) -> Vector: ...
    def at(self, point: Vector) -> tuple[Scalar | None, Vector]: ...


@dataclass(frozen=True)
class Probe(Trial):
    """A trial, with what only the library needs to know of it."""

    loss_gradient: Vector
    """∇f, if the problem keeps it. Empty at the start."""
    weight_distance: float
    moved_size: float
    """The size of the weights that the step moves, which sets their rounding."""
    loss: float


class SubproblemTerms(NamedTuple):
    """γ and λ of each tensor, a factor on each element's γ, and h.

    A problem takes h over and empties its list, which frees the memory.
    """

    lrs: list[float]
    decays: list[float]
    metric: Vector | None = None
    correction: Vector | None = None
    rotate_: Callable[[Vector, bool], None] | None = None
    """Turns a vector into the basis of the metric and of h, or back. It takes λ = 0."""


class Problem(Subproblem):
    """A trial's vectors last for ever, unless a solver gives them back to ``workspace``."""

    def __init__(
        self,
        f: Function,
        point: Vector,
        space: Space,
        terms: SubproblemTerms,
        precision: float = 0.0,
    ) -> None:
        """``precision`` is f's relative rounding error, where that is coarser than its dtype's."""
        lrs, decays, metric, correction, self._rotate_ = terms
        if (loss := f.loss) is None:
            raise ValueError("The closure returned None. The inner solver needs it to return loss.")
        self.workspace = work = Workspace(point, list(zip(lrs, decays, space.shares, strict=True)))
        self.space = Space(work.per_chunk(space.shares), space.ranks)
        self.lr, self.curvature, self.evaluations = max(lrs), None, 0
        self._function, self.params, self.keeps_gradients = f, f.params, False
        self.context, self.metrics = SolveContext(), SolveMetrics()
        self.rotates = self._rotate_ is not None
        self.listener: Callable[[Probe], None] | None = None
        # No scale makes a finite γ infinite, so beside an infinite one a group keeps its own.
        rates = lrs if self.lr == math.inf else [self.lr] * len(lrs)
        self.proximal_curvatures = [1 / (rate or math.inf) for rate in rates]
        """By u, for each tensor."""
        self._lrs, self._decays, self._has_metric = lrs, decays, metric is not None
        self._x = work.pack(point)
        self.point = work.views(self._x)
        """A copy of x."""

        dtypes = {chunk.dtype for chunk in self._x}
        if isinstance(loss, Tensor) and loss.is_floating_point():
            dtypes.add(loss.dtype)
        self.loss_precision = max(precision, *(torch.finfo(dtype).eps for dtype in dtypes))
        self.weight_precision = tensors.precision(self._x)

        # Beside f, Ψ is ⟨linear, u⟩ + ⟨u, quadratic·u⟩/2.
        self._scale, self._quadratic = self._scale_and_quadratic(metric)
        self._linear = self._linear_term(correction)
        self.origin, self.weight_norm = self._measure_start(loss)
        """The numbers at u = 0. For the vectors too, use ``start`` or ``own_start``."""
        self._origin_is_taken = False

    @staticmethod
    def behind(problem: Subproblem) -> "Problem":
        return cast(Problem, problem)

    @cached_property
    def start(self) -> Trial:  # type: ignore[override]
        return self.own_start()

    def own_start(self) -> Probe:
        """``start``, with vectors that nobody else holds."""
        work = self.workspace
        if (start := vars(self).get("start")) is not None:  # which a solver may have replaced
            vectors = {
                name: getattr(start, name) for name in ("offset", "gradient", "loss_gradient")
            }
            copies = {k: v and tensors.scale_into(work.take(), v, 1) for k, v in vectors.items()}
            return replace(start, step=[], gradient_change=[], **copies)
        taken, self._origin_is_taken = self._origin_is_taken, True
        gradient = self._start_gradient() if taken else self.origin.gradient
        return replace(self.origin, offset=tensors.zero_(work.take()), gradient=gradient)

    def evaluate(self, origin: Trial, step: Vector) -> Probe:
        work = self.workspace
        # Until their turn comes, the new trial's vectors serve as scratch.
        offset, gradient, change = work.take(), work.take(), work.take()
        tensors.add_into(offset, origin.offset, step)
        moved = self._move_into(change, offset)
        sums = [] if self._scale is None else [products(moved, moved)]
        weights = work.views(tensors.add_into(gradient, self._x, moved))
        loss, loss_gradient = self._function.at(weights)
        self.evaluations += 1
        kept = work.pack(loss_gradient) if self.keeps_gradients else []
        tensors.copy_(weights, loss_gradient)

        overlap = tensors.scale_into(change, self._scaled_into(change, step), self._x)
        sums.append([chunk.abs_().sum() for chunk in overlap])
        pull = tensors.scale_into(change, offset, self._quadratic)
        sums.append(products(offset, pull))
        tensors.add_(self.pull_back_(gradient), pull)
        if self._linear is not None:
            tensors.add_(gradient, self._linear)
            sums.append(products(offset, self._linear))
        tensors.add_into(change, gradient, origin.gradient, -1.0)
        slopes = [products(origin.gradient, step), products(gradient, step)]
        gradient_norm, distance, step_norm, change_norm, before, after, *values = self.space.read(
            [gradient, offset, step, change], slopes + sums, [math.nan if loss is None else loss]
        )
        weight_distance = distance if self._scale is None else math.sqrt(values.pop(0))
        moved_size, quadratic, *linear_and_loss = values
        trial = Probe(
            offset=offset,
            value=sum(linear_and_loss) + quadratic / 2,
            gradient=gradient,
            gradient_norm=gradient_norm,
            distance=distance,
            step=step,
            gradient_change=change,
            step_norm=step_norm,
            change_norm=change_norm,
            slope_before=before,
            slope_after=after,
            loss_gradient=kept,
            weight_distance=weight_distance,
            moved_size=distance + (moved_size / step_norm if step_norm else 0.0),
            loss=linear_and_loss[-1],
        )
        self._check_repeatable(origin, trial)
        if self.listener is not None:
            self.listener(trial)
        return trial

    def discard(self, trial: Probe) -> None:
        """Give back all of a trial but its step."""
        self.workspace.give_back(
            trial.offset, trial.loss_gradient, trial.gradient_change, trial.gradient
        )

    def dot(self, a: Vector, b: Vector) -> Tensor:
        return self.space.dot(a, b)

    def weights_at(self, offset: Vector) -> Vector:
        z = self.workspace.take()
        tensors.add_into(z, self._x, self._move_into(z, offset))
        return list(self.workspace.views(z))

    def loss_gradient(self, trial: Probe) -> Vector:
        """∇f at a trial of a problem that keeps gradients, as one tensor for each parameter."""
        kept = trial.loss_gradient
        return self.workspace.views(kept) if kept else self._function.gradient()

    def pull_back_(self, gradient: Vector) -> Vector:
        """From a gradient with respect to z, to one with respect to u."""
        if self._rotate_ is not None:
            self._rotate_(self.workspace.views(gradient), False)
        return self._scaled_into(gradient, gradient)

    def own_terms(self) -> tuple[Vector, Vector, Vector]:
        """S but for its rotation, and Ψ's quadratic and linear coefficients beside f."""
        ones = [chunk.fill_(1) for chunk in self.workspace.take()]
        scale, quadratic = (tensors.scale(ones, f) for f in (self._scale or 1.0, self._quadratic))
        return scale, quadratic, self._linear or tensors.zeros_like(ones)

    def as_prox_of_loss(self) -> tuple[Vector, list[float]]:
        """v and each tensor's γ', such that the minimiser is the prox of γ'f at v."""
        if self._has_metric:
            raise ValueError(
                "solvers.Exact takes one step size a tensor, but ProxAdam, ProxSOAP and gradient "
                "clipping need one an element. Use solvers.LBFGS, or SPPM without clipping."
            )
        shrink = [1 / (1 + lr * decay) for lr, decay in zip(self._lrs, self._decays, strict=True)]
        lrs = [lr * factor for lr, factor in zip(self._lrs, shrink, strict=True)]
        if self._linear is None:
            return tensors.clone(self.point), lrs
        rates = [-self.lr * factor for factor in self.workspace.per_chunk(shrink)]
        return self.weights_at(tensors.scale(self._linear, rates)), lrs

    def _check_repeatable(self, origin: Trial, trial: Probe) -> None:
        """Backtracking on a noisy loss ends in steps so short that they prove it noisy for free."""
        too_short = trial.step_norm <= _UNFELT * self.weight_precision * trial.moved_size
        noise = max(_RACE_NOISE, 4 * self.loss_precision) * abs(origin.value)
        noise += 100 * (abs(trial.slope_before) + abs(trial.slope_after))
        if too_short and noise < abs(trial.value - origin.value) < math.inf:
            weights = [self.workspace.take() for _ in range(2)]
            for z, point in zip(weights, (origin, trial), strict=True):
                tensors.add_into(z, self._x, self._move_into(z, point.offset))
            tensors.add_(weights[0], weights[1], -1.0)
            if self.space.read(weights[:1])[0] == 0:
                warn_of_changing_loss()
            self.workspace.give_back(*weights)

    def _scale_and_quadratic(self, metric: Vector | None) -> tuple[list[Any] | None, list[Any]]:
        work = self.workspace
        lrs, pulls = work.per_chunk(self._lrs), work.per_chunk(self.proximal_curvatures)
        squares: list[Any] = [lr / self.lr if self.lr < math.inf else float(lr > 0) for lr in lrs]
        if metric is not None:
            tensors.scale_(packed := work.pack(metric), squares)
            squares = packed
        quadratic = [
            decay * square + pull if decay else pull
            for decay, square, pull in zip(
                work.per_chunk(self._decays), squares, pulls, strict=True
            )
        ]
        uniform = metric is None and min(self._lrs) == self.lr
        return None if uniform else [square**0.5 for square in squares], quadratic

    def _linear_term(self, correction: Vector | None) -> Vector | None:
        if correction is None and not any(self._decays):
            return None
        work = self.workspace
        linear = tensors.scale_into(work.take(), self._x, work.per_chunk(self._decays))
        if correction is not None:
            tensors.add_(work.views(linear), correction, -1.0)
            correction.clear()
        return self._scaled_into(linear, linear)

    def _start_gradient(self) -> Vector:
        gradient = self.pull_back_(self.workspace.pack(self._function.gradient()))
        if self._linear is not None:
            tensors.add_(gradient, self._linear)
        return gradient

    def _measure_start(self, loss: Scalar) -> tuple[Probe, float]:
        gradient = self._start_gradient()
        # Ranks whose rates differ would take different branches, and hang or crash.
        rates = [sum(self._lrs)] if self.space.ranks.size > 1 else []
        values = self.space.read([gradient, self._x], means=[loss, *rates])
        gradient_norm, weight_norm, value, *mean_rates = values
        if rates and not math.isclose(rates[0], mean_rates[0], rel_tol=1e-5, abs_tol=1e-30):
            raise ValueError(
                "Ranks disagree on lr. Give them one schedule; for ReduceLROnPlateau, that takes "
                "a metric that is averaged over ranks."
            )
        no_step: tuple[Any, ...] = ([], [], 0.0, 0.0, 0.0, 0.0, [], 0.0, 0.0, value)
        return Probe([], value, gradient, gradient_norm, 0.0, *no_step), weight_norm

    def _move_into(self, out: Vector, offset: Vector) -> Vector:
        """z − x."""
        move = self._scaled_into(out, offset)
        if self._rotate_ is not None:
            self._rotate_(self.workspace.views(move), True)
        return move

    def _scaled_into(self, out: Vector, vector: Vector) -> Vector:
        """S times a vector: the vector itself where S is 1."""
        return vector if self._scale is None else tensors.scale_into(out, vector, self._scale)
