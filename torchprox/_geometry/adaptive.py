"""Metrics that are learnt from the gradients, with momentum, under the trust radius.

With momentum n, a metric D and a step size η for each tensor, the subproblem is

    z = argmin f(z) + ⟨n + λDx − ∇f(x), z⟩ + ‖z − x‖²_D/(2η)

and the weights go the share of the way to z that their schedule has reached.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import torch
from torch import Tensor

from torchprox._core import Group, State, Step, Vector, Zeros, checks, tensors
from torchprox._geometry import radius
from torchprox._geometry.adam import Memory, denominator_floor
from torchprox._geometry.calibration import Calibration
from torchprox._geometry.dead_units import DeadUnitCheck
from torchprox._geometry.metric import Geometry, Metric, Move, ProxAdjustments
from torchprox._geometry.plan import Block, plan_blocks
from torchprox._geometry.radii import Radii
from torchprox._geometry.rates import LRWarnings, Rates
from torchprox._geometry.saliency import Saliency
from torchprox.solvers import ModelStep, Solver, StopReason
from torchprox.solvers._problem import SubproblemTerms

LINEAR_MODEL = ModelStep()
_SOFTEST = 0.01
"""The least D in a solve, against the typical gradient. A weight that has had no gradient may get
one at a trial point, and nothing else would hold it."""


class Moments(ABC):
    """What one block remembers of its gradients. It changes nothing until asked for a step.

    Either ``direction`` or ``descend_`` is called, once, and takes the new gradient in.
    """

    @abstractmethod
    def direction(self) -> tuple[Vector, Vector]:
        """n/D and D, in the basis in which D is diagonal."""

    def rotate(self, vector: Vector, *, back: bool = False) -> Vector:
        """Into that basis, or back. It is known once ``direction`` has been called."""
        return vector

    @abstractmethod
    def descend_(self, point: Vector, rates: list[float], decay: float) -> None:
        """x ← x − rate·(D⁻¹n + decay·x)."""

    def diagonal(self) -> Vector:
        """The D of the step that has just been made, in new memory."""
        raise NotImplementedError


class Adaptive(Metric, ABC):
    """A new metric of this kind only has to say what its moments are."""

    ranges = {"eps": checks.POSITIVE}
    options = ("nesterov",)
    run_state = radius.Depth
    radius_config: radius.RadiusConfig
    memory: Memory
    saliency: Saliency
    is_diagonal = False
    """Whether D is diagonal in the weights' own basis, so that its moments have ``diagonal``."""

    def __init__(self, calibrate: bool | None) -> None:
        self.adviser, self.calibration = LRWarnings(), Calibration(calibrate)
        self.check_dead_units = DeadUnitCheck()
        self.reevaluates = bool(calibrate)

    @abstractmethod
    def moments(self, step: Step, block: Block, gradient: Vector) -> Moments:
        """A block's moments. They get their tensors from ``step.edit``."""

    def trial_direction(
        self, step: Step, index: int, gradient: Tensor, beta2: float, eps: float
    ) -> Tensor:
        """One tensor's m/D, from the moments as they are, or else that of its first step."""
        state = step.weights.states[index]
        if not state["step"]:
            return gradient / (gradient.abs() + eps) / radius.WARM_UP
        mean, square = (tensors.plain(state[key]) for key in ("exp_avg", "exp_avg_sq"))
        return mean / (square / (1 - beta2 ** state["step"])).sqrt_().add_(eps)

    def probes(self, groups: list[Group], states: Mapping[Tensor, State], default: bool) -> bool:
        return (default or self.reevaluates) and self.calibration.is_due(groups, states)

    def check(self, groups: list[Group]) -> None:
        if any("calibrate" in group for group in groups):
            raise ValueError(
                "calibrate holds for all groups at once. Pass it to the optimizer, not in a group."
            )
        for betas in (group["betas"] for group in groups):
            if not isinstance(betas, tuple | list) or len(betas) != 2:
                raise ValueError(f"betas must be a pair of numbers in [0, 1), but got {betas!r}.")
            for index, beta in enumerate(betas):
                checks.BELOW_ONE.check(f"betas[{index}]", beta)

    def has_zero_lr(self, step: Step) -> bool:
        return False  # the moments move on

    def has_closed_form(self, solver: Solver) -> bool:
        return solver == LINEAR_MODEL

    def needs_one_gradient(self, solver: Solver) -> bool:
        return isinstance(solver, ModelStep)

    def on_add_param_group(self, group: Group, groups: list[Group]) -> None:
        group.setdefault("peak_lr", float(group["lr"]))

    def initial_state(self, zeros: Zeros, group: Group) -> State:
        return {"exp_avg": zeros(), "exp_avg_sq": zeros(), **radius.INITIAL_STATE}

    def at(self, step: Step, shift: Vector | None, adjustments: ProxAdjustments) -> Geometry:
        is_first = not any(state["step"] for state in step.weights.states)
        rates = Rates(step.weights.groups, is_first)
        region = TrustRegion(self, step, shift, rates, adjustments)
        self.adviser.watch(rates)  # only now that the step is known not to be skipped
        if rates.are_shares and not adjustments:  # A prox may switch units off on purpose.
            self.check_dead_units(step, region.gradient)
        return region


class TrustRegion(Geometry):
    def __init__(
        self,
        metric: Adaptive,
        step: Step,
        shift: Vector | None,
        rates: Rates,
        adjustments: ProxAdjustments,
    ) -> None:
        self._metric, self._step, self._adjustments = metric, step, adjustments
        with tensors.full_precision(step.weights.point):
            gradient = self._gradient(shift)
            self._radii = Radii(step, gradient, rates, metric.radius_config)
        if metric.calibration.has_work(step, self._radii):
            del gradient  # A probe reuses its memory.
            metric.calibration(step, self._radii, self._trial_direction)
            gradient = self._gradient(shift)
        self.gradient = gradient
        with tensors.full_precision(gradient):
            self._plan = plan_blocks(step, gradient, self._radii, adjustments)
            self._blocks = [(b, metric.moments(step, b, gradient)) for b in self._plan]
        self._start = tensors.clone(step.weights.point) if step.diagnostics else None
        self._bounds: Vector = []

    def closed_form(self, solver: Solver) -> Move | None:
        moves = any(block.relaxation for block in self._plan)
        if moves and not self._metric.has_closed_form(solver):
            return None
        self._step.log(inner_iterations=1, stop_reason=StopReason.MODEL_STEP)
        return self._descend_

    def terms(self) -> SubproblemTerms:
        x, gradient = self._step.weights.point, self._step.batch.gradient()
        metric, correction, self._bounds = (tensors.zeros_like(x) for _ in range(3))
        for block, moments in self._blocks:
            with tensors.full_precision(x):
                direction = moments.direction()
                rotated = [moments.rotate(block.pick(vector)) for vector in (gradient, x)]
            if not block.relaxation:
                continue  # The others must not count on a move that these will not make.
            for i, size, descent, D, g, x_i in zip(
                block.indices, block.sizes, *direction, *rotated, strict=True
            ):
                descent.add_(x_i, alpha=block.decay)
                D.clamp_min_(_SOFTEST * block.typical_gradient)
                correction[i] = torch.addcmul(g, descent, D, value=-1)
                metric[i], self._bounds[i] = size / D, descent.abs_().add_(1).mul_(size)
        ones, zeros = [1.0] * len(x), [0.0] * len(x)  # η is in the metric
        return SubproblemTerms(ones, zeros, metric, correction, self._rotate_)

    def towards(self, target: Vector) -> Move:
        """No coordinate goes more than a radius beyond the length of the linearised step."""
        shares = [0.0] * len(target)
        for block in self._plan:
            for index in block.indices:
                shares[index] = block.relaxation
        move = tensors.sub(target, self._step.weights.point)
        self._rotate_(move, back=False)
        for part, bound in zip(move, self._bounds, strict=True):
            part.clamp_(-bound, bound)
        self._rotate_(move, back=True)
        tensors.scale_(move, shares)
        self._step.log(step_distance=None, effective_lr=None)  # those were z's
        return lambda point: tensors.add_(point, move)

    def report(self, point: Vector) -> None:
        params, groups = self._step.weights.params, self._step.weights.groups
        rates = {p: r for b in self._plan for p, r in zip(b.pick(params), b.rates, strict=True)}
        sizes = tuple(tuple(rates.get(p, 0.0) for p in group["params"]) for group in groups)
        self._step.log(step_sizes=sizes, group_step_sizes=tuple(map(_rms, groups, sizes)))
        if self._start is not None:
            step = self._step
            tensors.add_(self._start, point, -1.0)
            step.measure(step_distance=self._start, gradient_norm=step.batch.gradient())
            norm = step.metrics["gradient_norm"]
            step.log(effective_lr=step.metrics["step_distance"] / norm if norm else None)

    def rates(self, group: Group) -> dict[int, float]:
        """The rate of each of a group's tensors that move, by its place."""
        blocks = (block for block in self._plan if block.group is group)
        return {i: rate for b in blocks for i, rate in zip(b.indices, b.rates, strict=True)}

    def metrics(self, group: Group) -> dict[int, Tensor]:
        """Their D, once they have moved."""
        own = ((b.indices, moments.diagonal()) for b, moments in self._blocks if b.group is group)
        return {i: D for indices, metric in own for i, D in zip(indices, metric, strict=True)}

    def _gradient(self, shift: Vector | None) -> Vector:
        gradient = self._step.batch.gradient()
        # Clipping belongs in the moments, as under AdamW, and not in the solve.
        return self._step.clipped(gradient if shift is None else tensors.sub(gradient, shift))

    def _trial_direction(self, index: int, gradient: Tensor) -> Tensor:
        step, radii, metric = self._step, self._radii, self._metric
        group = step.weights.group_of(index)
        _, beta2 = metric.memory.betas(group, radii.rates.are_shares, step.number)
        eps = denominator_floor(group, gradient, radii.typical_gradient)
        with tensors.full_precision([gradient]):
            direction = metric.trial_direction(step, index, gradient, beta2, eps)
        if index in self._adjustments and radii.states[index]["step"]:
            direction *= step.weights.point[index] != 0  # The prox would put these back.
        return direction

    def _descend_(self, point: Vector) -> None:
        with tensors.full_precision(point):
            for block, moments in self._blocks:
                moments.descend_(block.pick(point), block.rates, block.decay)

    def _rotate_(self, vector: Vector, back: bool) -> None:
        with tensors.full_precision(vector):
            for block, moments in self._blocks:
                if (rotated := moments.rotate(own := block.pick(vector), back=back)) is not own:
                    tensors.copy_(own, rotated)


def _rms(group: Group, sizes: tuple[float, ...]) -> float:
    """Of a group's step sizes, over the elements that moved."""
    moved = [(p.numel(), size) for p, size in zip(group["params"], sizes, strict=True) if size]
    return math.sqrt(sum(n * size**2 for n, size in moved) / (sum(n for n, _ in moved) or 1))
