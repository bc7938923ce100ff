"""A user's correction, as a part of the template."""

from collections.abc import Callable, Sequence

from torch import Tensor

from torchprox._core import Group, State, Step, Vector, Zeros, tensors
from torchprox.corrections import _anchor as anchor
from torchprox.corrections._base import Correction, Objective
from torchprox.corrections._control_variate import ControlVariate


class UserControlVariate(ControlVariate):
    """A ``Correction``, or a bare function of the ``Objective``."""

    def __init__(self, correction: Callable[[Objective], Sequence[Tensor]]) -> None:
        if isinstance(correction, type) or not callable(correction):
            raise TypeError(f"correction must be a Correction or function, got {correction!r}.")
        self._function = correction
        self._correction = correction if isinstance(correction, Correction) else None
        update = getattr(self._correction, "update", None)
        self.learns = bool(update) and getattr(update, "__func__", None) is not Correction.update

    def initial_state(self, zeros: Zeros, group: Group) -> State:
        own = {} if self._correction is None else self._correction.initial_state(zeros)
        return {**super().initial_state(zeros, group), **own}

    def _estimate(self, step: Step) -> Vector:
        shift = self._function(Objective(step))
        return tensors.conform(shift, step.weights.point, "The correction")

    def update(self, step: Step, gradient: Callable[[], Vector]) -> None:
        if self._correction is not None:
            self._correction.update(Objective(step), gradient)
        if "anchor" in step.weights.states[0]:
            anchor.report_distance(step)
