"""The papers' metric, plain distance over each group's ``lr``, which the others refine."""

from collections.abc import Callable, Mapping
from functools import partial

from torch import Tensor

from torchprox._adaptive.update import ProxAdjustment
from torchprox._core import Group, Part, State, Step, Vector, checks, tensors
from torchprox._core.state_layout import StateLayout
from torchprox.solvers import Solver
from torchprox.solvers._problem import SubproblemTerms

Move = Callable[[Vector], object]
"""Edits the weights in place, in the commit, and so must not fail."""


ProxAdjustments = Mapping[int, ProxAdjustment]
"""By the tensor's index, for those that have an operator."""


class Geometry:
    """The metric and radius of one step. It changes nothing before the commit."""

    moves_masters = False
    """Whether the move takes half-precision weights as they are, and minds their masters."""

    def __init__(self, step: Step, shift: Vector | None) -> None:
        self._step, self._shift = step, shift

    def closed_form(self, solver: Solver) -> Move | None:
        """What this solver would do, if that is known without running it."""
        return None

    def terms(self) -> SubproblemTerms:
        step, clipping = self._step, self._step.evaluator.clipping
        # A smaller γ shortens the first step as clipping would, and leaves the loss as it is.
        metric = clipping.factors(step.batch.gradient(), step.space) if clipping else None
        return SubproblemTerms(step.weights.option("lr"), step.decays(), metric, self._shift)

    def towards(self, target: Vector) -> Move:
        """The move, given where the solve ended."""
        return partial(tensors.copy_, source=target)

    def report(self, point: Vector) -> None:
        """Log the metrics that depend on where the move went."""


class Metric(Part):
    ranges = {"lr": checks.Range(0, open_high=False)}
    """An infinite γ leaves the proximal term out."""
    capturable = False
    layout = StateLayout()

    def at(self, step: Step, shift: Vector | None, adjustments: ProxAdjustments) -> Geometry:
        return Geometry(step, shift)

    def probes(self, groups: list[Group], states: Mapping[Tensor, State], default: bool) -> bool:
        """Whether the next step calibrates, where ``calibrate=None`` stands for ``default``."""
        return False

    def has_zero_lr(self, step: Step) -> bool:
        """Whether the step can change nothing, and so need not even be corrected."""
        return not any(step.weights.option("lr"))

    def has_closed_form(self, solver: Solver) -> bool:
        """Whether this solver's step is taken without the loss's value."""
        return False

    def needs_one_gradient(self, solver: Solver) -> bool:
        """Whether a step with this solver is promised to evaluate once."""
        return False
