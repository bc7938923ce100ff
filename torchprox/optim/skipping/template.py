"""Prox skipping: estimate → shifted step → coin → prox operator → update h → commit → report."""

from dataclasses import dataclass, field

from torchprox._core import Step, Vector, tensors
from torchprox.optim.algorithm import Algorithm
from torchprox.optim.frozen_params import FrozenParamTracker
from torchprox.optim.skip_correction import CONTROL
from torchprox.optim.skipping.control_variate import SkipControlVariate
from torchprox.optim.skipping.descent import Descent, Estimator
from torchprox.optim.skipping.finite import warn_unless_finite
from torchprox.optim.skipping.operators import Operators
from torchprox.optim.skipping.prox_schedule import ProxSchedule


@dataclass(eq=False)
class ProxSkipping(Algorithm):
    """x̂ = x − γ(g − h); at times x⁺ = prox_{τψ}(x̂ − τh) and h⁺ = h + (x⁺ − x̂)/τ."""

    estimator: Estimator
    descent: Descent
    schedule: ProxSchedule
    operators: Operators
    control: SkipControlVariate = field(default_factory=SkipControlVariate)
    frozen_params: FrozenParamTracker = field(default_factory=FrozenParamTracker)

    def advance(self, step: Step) -> None:
        if not step.weights.params:
            step.evaluate()
            with step.commit():
                return step.log(prox_applied=False)
        self.operators.begin(step)
        gradient = self.estimator(step)
        due = self.schedule.is_due(step)
        lrs = self.schedule.count(step)
        self.frozen_params.follow(step, [] if due else step.weights.params)
        if due and gradient is not None:
            gradient = self.estimator.drop_if_not_finite(step, gradient)
        with step.moving(in_place=not (due or step.diagnostics or self.descent.may_fail)) as x:
            if gradient is not None:
                self.descent(step, x, gradient, self.schedule)
            if due:
                self._prox(step, x, lrs, forced=False)
            if step.diagnostics:
                _measure(step, x, gradient is not None)
        return step.log(prox_applied=due)

    def force_prox(self, step: Step) -> None:
        self.operators.warn_of_unfinished_ramps(step)
        self.frozen_params.clear(step)
        with step.moving(in_place=False) as x:
            self._prox(step, x, self.schedule.mean_lrs(step), forced=True)

    def preview_prox(self, step: Step) -> tuple[Vector, Vector]:
        taus = self.schedule.taus(step, self.schedule.mean_lrs(step))
        centers = self.control.centers(step, step.weights.point, taus)
        return self.operators.preview(step, centers, taus)

    def _prox(self, step: Step, x: Vector, lrs: list[float], *, forced: bool) -> None:
        taus = self.schedule.taus(step, lrs)
        after = self.operators.apply(step, self.control.centers(step, x, taus), taus, forced)
        if not forced:
            after = self.schedule.interpolate(step, x, after)
        self.control.learn(step, x, after, taus, self.schedule)
        self.operators.write_back_(step, x, after, taus, forced)
        self.schedule.restart(step)
        warn_unless_finite(step, x)


def _measure(step: Step, x: Vector, has_gradient: bool) -> None:
    warn_unless_finite(step, x)
    step.log(effective_lr=max(step.weights.option("lr")))
    step.measure(step_distance=tensors.sub(x, step.weights.point))
    step.measure(correction_norm=step.state(CONTROL))
    if has_gradient:
        step.measure(gradient_norm=step.batch.gradient())
