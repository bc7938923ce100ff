"""What users see of every prox-skipping method."""

from typing import Any

from torch import nn
from torch.optim.optimizer import ParamsT

from torchprox._core import Ranks
from torchprox.optim.skipping.descent import Descent, Estimator
from torchprox.optim.skipping.prox_schedule import ProxSchedule
from torchprox.optim.skipping.rounds import Rounds
from torchprox.optim.skipping.template import ProxSkipping
from torchprox.optim.with_prox import WithProx


class SkippingOptimizer(WithProx):
    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        module: nn.Module | None,
        sync_ranks: bool,
        maximize: bool,
        *,
        estimator: Estimator | None = None,
        descent: Descent | None = None,
        schedule: ProxSchedule | None = None,
    ) -> None:
        estimator, descent = estimator or Estimator(), descent or Descent()
        self._template = ProxSkipping(estimator, descent, schedule or ProxSchedule(), Rounds())
        defaults = dict(defaults, maximize=maximize)
        super().__init__(params, defaults, self._template, module, Ranks(enabled=sync_ranks))
