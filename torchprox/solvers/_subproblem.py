"""The function that a proximal step minimises."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchprox._core import tensors
from torchprox._core.layout import Layout
from torchprox._core.space import Scalar, Space
from torchprox._core.tensors import Vector


@dataclass(frozen=True)
class Trial:
    """An evaluated point of a subproblem, and the step that led there.

    Attributes:
        offset: u, the displacement from the start.
        value: Ψ(u).
        gradient: ∇Ψ(u).
        gradient_norm: ‖∇Ψ(u)‖.
        distance: ‖u‖.
        step: s, which led here from the point before. Empty at the start, like the next.
        gradient_change: y, the change of ∇Ψ along the step.
        step_norm: ‖s‖.
        change_norm: ‖y‖.
        slope_before: ⟨∇Ψ, s⟩ where the step began.
        slope_after: ⟨∇Ψ, s⟩ here.
    """

    offset: Vector
    value: float
    gradient: Vector
    gradient_norm: float
    distance: float
    step: Vector
    gradient_change: Vector
    step_norm: float
    change_norm: float
    slope_before: float
    slope_after: float
    _loss_gradient: Vector
    _weight_distance: float
    _moved_size: float
    """The size of the weights that the step moves, which sets their rounding."""

    @property
    def finite(self) -> bool:
        return all(map(math.isfinite, (self.value, self.gradient_norm, self.slope_after)))


class Subproblem:
    """Ψ(u) = f(z) + λ‖z‖²/2 − ⟨h, z⟩ + ‖u‖²/(2γ) at z = x + Su, up to a constant.

    The diagonal S is 1 unless groups differ in ``lr`` or the optimizer has a metric, so a solver
    sees one γ and the Euclidean norm in every case. Its vectors are short lists of flat tensors,
    for ``torch._foreach_*`` operations. Every float is the same on all ranks.

    Attributes:
        lr: γ, which is positive.
        start: the ``Trial`` at u = 0.
        curvature: what the previous ``Solution`` said of f's curvature, or None.
        evaluations: calls of ``evaluate`` so far.
        weight_norm: ‖x‖.
    """

    def __init__(
        self,
        function: Callable[[Vector], tuple[Any, Vector]],
        point: Vector,
        loss: Scalar,
        gradient: Vector,
        *,
        space: Space,
        lrs: list[float],
        decays: list[float],
        metric: Vector | None = None,
        correction: Vector | None = None,
        curvature: float | None = None,
        dtypes: set[torch.dtype] | None = None,
    ) -> None:
        """``metric`` multiplies each element's γ; ``dtypes`` are those the loss is computed in."""
        self._function = function
        self._lrs, self._decays, self._has_metric = lrs, decays, metric is not None
        self._layout = layout = Layout(point, list(zip(lrs, decays, space.shares, strict=True)))
        self._space = Space(layout.per_chunk(space.shares), space.ranks)
        self._x = layout.pack(point)
        self._magnitude = list(torch._foreach_abs(self._x))
        self._weights = layout.empty()
        self._weight_views = layout.views(self._weights)
        self._correction = correction
        self.lr = max(lrs)
        self.curvature = curvature
        self.evaluations = 0

        dtypes = {*(dtypes or ()), *(chunk.dtype for chunk in self._x)}
        if isinstance(loss, Tensor) and loss.is_floating_point():
            dtypes.add(loss.dtype)
        self._loss_precision = max(torch.finfo(dtype).eps for dtype in dtypes)
        self._weight_precision = tensors.precision(self._x)

        # Beside f, Ψ is ⟨linear, u⟩ + ⟨u, quadratic·u⟩/2.
        squares: list[Any] = [lr / self.lr for lr in layout.per_chunk(lrs)]
        if metric is not None:
            squares = tensors.scale(layout.pack(metric), squares)
        uniform = metric is None and min(lrs) == self.lr
        self._scale = None if uniform else [square**0.5 for square in squares]
        chunk_decays = layout.per_chunk(decays)
        self._quadratic: list[Any] = [1 / self.lr] * len(squares)
        self._linear: Vector | None = None
        if any(decays):
            self._quadratic = [
                decay * square + 1 / self.lr
                for decay, square in zip(chunk_decays, squares, strict=True)
            ]
            self._linear = tensors.scale(self._x, chunk_decays)
        if correction is not None:
            self._linear = self._linear or tensors.zeros_like(self._x)
            tensors.add_(self._linear, layout.pack(correction), -1.0)
        if self._linear is not None:
            self._linear = self._scaled(self._linear)
        self.start, self.weight_norm = self._first_trial(loss, layout.pack(gradient))

    def evaluate(self, origin: Trial, step: Vector) -> Trial:
        """Evaluate at ``origin.offset + step``: one call of the closure and one device read."""
        offset = tensors.add(origin.offset, step)
        moved = self._scaled(offset)
        for weights, x, delta in zip(self._weights, self._x, moved, strict=True):
            torch.add(x, delta, out=weights)
        loss, loss_gradient = self._function(self._weight_views)
        self.evaluations += 1
        loss_gradient = self._layout.pack(loss_gradient)

        pull = tensors.scale(offset, self._quadratic)
        magnitude = list(torch._foreach_abs(self._scaled(step)))
        dots = [(origin.gradient, step), (magnitude, self._magnitude), (offset, pull)]
        gradient = tensors.add(self._scaled(loss_gradient), pull)
        if self._linear is not None:
            tensors.add_(gradient, self._linear)
            dots.append((offset, self._linear))
        change = tensors.sub(gradient, origin.gradient)
        norms = [gradient, offset, step, change, *([] if self._scale is None else [moved])]
        values = self._space.read(
            norms, [(gradient, step), *dots], [math.nan if loss is None else loss]
        )
        gradient_norm, distance, step_norm, change_norm = values[:4]
        slope_after, slope_before, overlap, quadratic, *linear_and_loss = values[len(norms) :]
        return Trial(
            offset=offset,
            value=sum(linear_and_loss) + quadratic / 2,
            gradient=gradient,
            gradient_norm=gradient_norm,
            distance=distance,
            step=step,
            gradient_change=change,
            step_norm=step_norm,
            change_norm=change_norm,
            slope_before=slope_before,
            slope_after=slope_after,
            _loss_gradient=loss_gradient,
            _weight_distance=distance if self._scale is None else values[4],
            _moved_size=distance + (overlap / step_norm if step_norm else 0.0),
        )

    def dot(self, a: Vector, b: Vector) -> Tensor:
        """⟨a, b⟩ over all shards, left on the device."""
        return self._space.dot(a, b)

    def weights_at(self, offset: Vector) -> Vector:
        """z = x + Su, as one tensor for each parameter."""
        return self._layout.views(tensors.add(self._x, self._scaled(offset)))

    def _as_prox_of_loss(self) -> tuple[Vector, list[float]]:
        """v and each tensor's γ', such that the minimiser is the prox of γ'f at v."""
        if self._has_metric:
            raise ValueError(
                "solvers.Exact takes one step size a tensor, but ProxAdam and gradient clipping "
                "need one an element. Use solvers.LBFGS, or SPPM without clipping."
            )
        centers = tensors.clone(self._layout.views(self._x))
        if self._correction is not None:
            tensors.add_(centers, tensors.scale(self._correction, self._lrs))
        shrink = [1 / (1 + lr * decay) for lr, decay in zip(self._lrs, self._decays, strict=True)]
        tensors.scale_(centers, shrink)
        return centers, [lr * factor for lr, factor in zip(self._lrs, shrink, strict=True)]

    def _first_trial(self, loss: Scalar, loss_gradient: Vector) -> tuple[Trial, float]:
        gradient = self._scaled(loss_gradient)
        if self._linear is not None:
            gradient = tensors.add(gradient, self._linear)
        # Ranks whose rates differ would take different branches, and hang or crash.
        rates = [sum(self._lrs)] if self._space.ranks.size > 1 else []
        values = self._space.read([gradient, self._x], means=[loss, *rates])
        gradient_norm, weight_norm, value, *mean_rates = values
        if rates and not math.isclose(rates[0], mean_rates[0], rel_tol=1e-5, abs_tol=1e-30):
            raise ValueError(
                "Ranks disagree on lr. Give them one schedule; for ReduceLROnPlateau, that takes "
                "a metric that is averaged over ranks."
            )
        start = Trial(
            offset=tensors.zeros_like(self._x),
            value=value,
            gradient=gradient,
            gradient_norm=gradient_norm,
            distance=0.0,
            step=[],
            gradient_change=[],
            step_norm=0.0,
            change_norm=0.0,
            slope_before=0.0,
            slope_after=0.0,
            _loss_gradient=loss_gradient,
            _weight_distance=0.0,
            _moved_size=0.0,
        )
        return start, weight_norm

    def _scaled(self, vector: Vector) -> Vector:
        return vector if self._scale is None else tensors.scale(vector, self._scale)
