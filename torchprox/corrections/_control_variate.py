"""The template's side of a correction."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torchprox._core import Group, Part, State, Step, Vector, Zeros, checks, tensors


class ControlVariate(Part, ABC):
    """h, times each group's ``strength``. Subclasses say what h is."""

    ranges = {"strength": checks.NON_NEGATIVE}
    reevaluates = True
    learns = False
    """Whether ``update`` may ask for the gradient, which the solve then has to keep."""

    def initial_state(self, zeros: Zeros, group: Group) -> State:
        return {"used": False}

    def __call__(self, step: Step) -> Vector:
        shift, strengths = self._estimate(step), step.weights.option("strength")
        if set(strengths) != {1.0}:
            shift = tensors.scale(shift, strengths)
        if step.diagnostics:
            step.measure(correction_norm=shift)
        return shift

    def update(self, step: Step, gradient: Callable[[], Vector]) -> None:
        """Called after the solve. ``gradient()`` is the batch's at the solver's point."""

    @abstractmethod
    def _estimate(self, step: Step) -> Vector:
        """h, in a list that nobody else holds."""


class AtIterate(ControlVariate):
    """h = ∇f_i(x) − ∇f(x)."""

    def _estimate(self, step: Step) -> Vector:
        full_gradient = step.full_gradient()
        return tensors.add_into(full_gradient, step.batch.gradient(), full_gradient, -1.0)
