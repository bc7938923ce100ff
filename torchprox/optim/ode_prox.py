"""ODEProx: ProxSkip's limit of small steps, in which the iterate follows the gradient flow."""

import math
from typing import Any, ClassVar

from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._core import checks, tensors
from torchprox._core.coins import uniform
from torchprox._core.objective import Objective
from torchprox._core.tensors import Vector
from torchprox.optim.base import NonFiniteStart
from torchprox.optim.gradient_flow import EVALUATIONS_PER_ATTEMPT, integrate
from torchprox.optim.iterate import Iterate
from torchprox.optim.operators import Prox
from torchprox.optim.prox_skipping import ProxSkipping
from torchprox.optim.report import StepReport
from torchprox.solvers import StopReason


class ODEProx(ProxSkipping):
    """Follows dx/ds = −(∇f(x) − h) for a random time of mean τ, then applies the prox.

    Each ``step`` is one such flow, to x̂, and then x⁺ = prox_{τψ}(x̂ − τh), h⁺ = h + (x⁺ − x̂)/τ.
    ``last_step.inner_iterations`` counts the integrator's steps.

    Args:
        lr: τ, the mean of the exponentially distributed duration.
        rtol: the integrator's error in a step, relative to that step's length.
        atol: an absolute error that is allowed on top.
        max_evals: most evaluations in one flow, beyond the first. The flow ends early there.
        total_time: stop for good, mid-flow and without a prox, when :attr:`time` reaches this.

    The other arguments are :class:`ProxSkip`'s.
    """

    _RANGES: ClassVar[dict[str, checks.Range]] = {
        **ProxSkipping._RANGES,
        "rtol": checks.POSITIVE,
        "atol": checks.NON_NEGATIVE,
        "max_evals": checks.Range(EVALUATIONS_PER_ATTEMPT, integer=True),
    }
    _SHARED: ClassVar[tuple[str, ...]] = ("seed", "rtol", "atol", "max_evals", "total_time")
    _COUNTERS: ClassVar[dict[str, Any]] = {**ProxSkipping._COUNTERS, "time": 0.0, "time_step": 0.0}
    _ALWAYS_ON_COPIES = True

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
    ) -> None:
        if total_time is not None:
            checks.POSITIVE.check("total_time", total_time)
        defaults = {
            "lr": lr,
            "prox": prox,
            "seed": seed,
            "rtol": rtol,
            "atol": atol,
            "max_evals": max_evals,
            "total_time": total_time,
            "weight_decay": weight_decay,
        }
        super().__init__(params, defaults, module, sync_ranks)

    @property
    def time(self) -> float:
        """The durations drawn so far, added up, on the clock of the group with the largest τ."""
        return self.param_groups[0]["time"]

    @property
    def _reevaluates(self) -> bool:
        return True

    def _steps_per_round(self, batch: Objective) -> float:
        return 1.0

    def _prox_is_due(self, batch: Objective) -> bool:
        return self._drawn(batch) <= self._time_left(batch)

    def _drawn(self, batch: Objective) -> float:
        return -max(batch._weights.option("lr")) * math.log1p(-uniform(batch._seed("duration")))

    def _time_left(self, batch: Objective) -> float:
        return (batch._options["total_time"] or math.inf) - batch._options["time"]

    def _shifted_step(self, batch: Objective, iterate: Iterate, gradient: Vector) -> StepReport:
        options, duration = batch._options, min(self._drawn(batch), self._time_left(batch))
        if duration <= 0:
            return StepReport(inner_iterations=0, stop_reason=StopReason.EXACT)
        # A rank that skipped alone would miss its round, so under Consensus none does.
        if not math.isfinite(batch._space.read([gradient])[0]) and not self._consensus:
            raise NonFiniteStart
        lrs, decays = batch._weights.option("lr"), batch._decays()
        speeds: Any = [-lr / max(lrs) for lr in lrs]
        if clipping := batch._evaluator.clipping:
            speeds = tensors.scale(clipping.factors(gradient, batch._space), speeds)

        def velocity(point: Vector, gradient: Vector) -> Vector:
            force = tensors.sub(gradient, iterate.control)
            if any(decays):
                tensors.add_(force, tensors.scale(point, decays))
            return tensors.scale(force, speeds)

        flow = integrate(
            lambda point: velocity(point, batch._evaluate(point)[1]),
            iterate.point,
            velocity(iterate.point, gradient),
            duration,
            first_step=options["time_step"] or duration,
            space=batch._space,
            rtol=options["rtol"],
            atol=options["atol"],
            max_evals=options["max_evals"],
        )
        tensors.copy_(iterate.point, flow.point)
        # The clock ignores a flow that ended early, so that ranks agree on when time is up.
        time = options["time"] + duration if self._prox_is_due(batch) else options["total_time"]
        batch._stage_counters(time=time, time_step=flow.next_step)
        reason = StopReason.RELATIVE_TOLERANCE if flow.complete else StopReason.BUDGET
        return StepReport(inner_iterations=flow.iterations, stop_reason=reason)
