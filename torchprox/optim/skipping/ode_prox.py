"""ODEProx: ProxSkip's limit of small steps, in which the iterate follows the gradient flow."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._core import NonFiniteStart, RunState, Step, Vector, checks, tensors
from torchprox._core.coins import uniform
from torchprox.optim.base import WithClosure
from torchprox.optim.model_averager import consensus_ranks
from torchprox.optim.operators import Prox
from torchprox.optim.skip_correction import CONTROL
from torchprox.optim.skipping.base import SkippingOptimizer
from torchprox.optim.skipping.descent import Descent, Estimator
from torchprox.optim.skipping.gradient_flow import EVALUATIONS_PER_ATTEMPT, integrate_
from torchprox.optim.skipping.prox_schedule import ProxSchedule
from torchprox.solvers import StopReason
from torchprox.solvers._problem import warn_of_changing_loss


class ODEProx(SkippingOptimizer, WithClosure):
    """Follows dx/ds = −(∇f(x) − h) for a random time of mean τ, then applies the prox.

    Each ``step`` is one such flow, to x̂, and then x⁺ = prox_{τψ}(x̂ − τh), h⁺ = h + (x⁺ − x̂)/τ.
    ``last_step.inner_iterations`` counts the integrator's steps.

    Args:
        params: parameters, or groups of them.
        lr: τ, the mean of the exponentially distributed duration.
        prox: an operator from ``torchprox.prox``, a function of (tensor, step), or None.
        seed: decides the durations.
        rtol: the integrator's error in a step, relative to that step's length.
        atol: an absolute error that is allowed on top.
        max_evals: most evaluations in one flow, beyond the first. The flow ends early there.
        total_time: stop for good, mid-flow and without a prox, when ``time`` reaches this.
        weight_decay: adds ``weight_decay``·‖x‖²/2 to f.
        module: the model. In a plain loop, pass it so that buffers and metrics see one pass a step.
            ``ProxCallback`` does this by itself.
        sync_ranks: set to False if the ranks are independent runs.
        maximize: maximise the loss, as in torch.
        foreach: accepted as in torch, and changes nothing.

    Examples:
        >>> optimizer = torchprox.ODEProx(model.parameters(), lr=0.1, prox=torchprox.prox.L1(1e-3))
        >>> loss = optimizer.step(closure)

    References:
        Hu and Huang, *Tighter Analysis for ProxSkip*, ICML 2023.
        Mishchenko et al., [ProxSkip](https://arxiv.org/abs/2202.09357).
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        prox: Prox = None,
        seed: int = 0,
        rtol: float = 1e-2,
        atol: float = 0.0,
        max_evals: int = 300,
        total_time: float | None = None,
        weight_decay: float = 0.0,
        module: nn.Module | None = None,
        sync_ranks: bool = True,
        maximize: bool = False,
        foreach: bool | None = None,
    ) -> None:
        if total_time is not None:
            checks.POSITIVE.check("total_time", total_time)
        flow = dict(rtol=rtol, atol=atol, max_evals=max_evals, total_time=total_time)
        defaults = dict(flow, lr=lr, weight_decay=weight_decay, prox=prox, seed=seed)
        super().__init__(
            params,
            defaults,
            module,
            sync_ranks,
            maximize,
            estimator=_CheckedGradient(),
            descent=_Flow(),
            schedule=_Durations(),
        )

    @property
    def time(self) -> float:
        """The durations drawn so far, added up, on the clock of the group with the largest τ."""
        return _Clock.read(self.param_groups).time


@dataclass
class _Clock(RunState):
    time: float = 0.0
    time_step: float = 0.0


class _CheckedGradient(Estimator):
    def __call__(self, step: Step) -> Vector | None:
        gradient = super().__call__(step)
        # A rank that skipped alone would miss its round, so under Consensus none does.
        may_skip = gradient is not None and not consensus_ranks(step.weights.groups)
        if may_skip and not math.isfinite(step.space.read([step.batch.gradient()])[0]):
            raise NonFiniteStart
        return gradient


class _Durations(ProxSchedule):
    """Every flow ends in a prox, unless time is up."""

    def is_due(self, step: Step) -> bool:
        return _drawn(step) <= _time_left(step)

    def steps_per_prox(self, step: Step) -> float:
        return 1.0


class _Flow(Descent):
    ranges = {
        "rtol": checks.POSITIVE,
        "atol": checks.NON_NEGATIVE,
        "max_evals": checks.Range(EVALUATIONS_PER_ATTEMPT, integer=True),
    }
    shared = ("rtol", "atol", "max_evals", "total_time")
    run_state = _Clock
    reevaluates = may_fail = True

    def __call__(self, step: Step, x: Vector, gradient: Vector, schedule: ProxSchedule) -> None:
        options, clock = step.options, step.run_state(_Clock)
        duration = min(_drawn(step), _time_left(step))
        if duration <= 0:
            return step.log(inner_iterations=0, stop_reason=StopReason.EXACT)
        lrs, decays, h = step.weights.option("lr"), step.decays(), step.state(CONTROL)
        speeds: Any = [-lr / max(lrs) for lr in lrs]
        if clipping := step.evaluator.clipping:
            speeds = tensors.scale(clipping.factors(gradient, step.space), speeds)

        def velocity_into(out: Vector, point: Vector, known: Vector | None = None) -> None:
            tensors.copy_(out, known or step.batch.at(point)[1])
            tensors.add_(out, h, -1.0)
            if any(decays):
                tensors.add_(out, tensors.scale(point, decays))
            tensors.scale_(out, speeds)

        velocity_into(initial_velocity := tensors.zeros_like(x), x, gradient)
        flow = integrate_(
            velocity_into,
            x,
            initial_velocity,
            duration,
            first_step=clock.time_step or duration,
            space=step.space,
            rtol=options["rtol"],
            atol=options["atol"],
            max_evals=options["max_evals"],
        )
        if flow.stalled:
            warn_of_changing_loss()
        # The clock ignores a flow that ended early, so that ranks agree on when time is up.
        clock.time = clock.time + duration if schedule.is_due(step) else options["total_time"]
        clock.time_step = flow.next_step
        reason = StopReason.RELATIVE_TOLERANCE if flow.complete else StopReason.BUDGET
        return step.log(inner_iterations=flow.iterations, stop_reason=reason)


def _drawn(step: Step) -> float:
    return -max(step.weights.option("lr")) * math.log1p(-uniform(step.seed("duration")))


def _time_left(step: Step) -> float:
    return (step.options["total_time"] or math.inf) - _Clock.read(step.weights.groups).time
