"""What users see of the methods that learn a metric."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn
from torch.optim.optimizer import ParamsT

from torchprox._core import Ranks
from torchprox._geometry.adaptive import Adaptive
from torchprox.optim.proximal import averaging
from torchprox.optim.proximal.averaging import Averaging
from torchprox.optim.proximal.base import ProximalOptimizer
from torchprox.optim.proximal.operators import ScaledProx
from torchprox.optim.with_prox import WithProx
from torchprox.prox import ProxOperator
from torchprox.solvers import ModelStep, Solver


class AdaptiveOptimizer(ProximalOptimizer, WithProx):
    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        solver: Solver | None,
        module: nn.Module | None,
        ranks: Ranks,
        maximize: bool,
        metric: Adaptive,
        prox: ProxOperator | None,
    ) -> None:
        solver = ModelStep() if solver is None else solver
        self._adviser = metric.adviser
        if prox is not None:  # torch.distributed.checkpoint would ask old files for the key
            defaults = {**defaults, "prox": prox}
        super().__init__(
            params,
            defaults,
            solver,
            module,
            ranks,
            maximize,
            metric=metric,
            averaging=Averaging(),
            operators=ScaledProx(metric),
        )

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._adviser.resume(self.param_groups)

    def apply_average(self) -> None:
        """Put the averaged weights into the model, when training ends. ``ProxCallback`` does.

        Frozen parameters and buffers stay as they are.
        """
        self._require_average()
        self._apply(averaging.apply)

    @contextmanager
    def preview_average(self) -> Iterator[None]:
        """Inside the block the model holds its averaged weights, to validate or to save them.

        Afterwards training goes on as if nothing had happened, except that a tensor which the
        block has written to stays as it is. ``ProxCallback`` validates and saves this way.
        """
        self._require_average()
        with self._previewed(averaging.preview):
            yield

    def _require_average(self) -> None:
        if not any(group.get("average") for group in self.param_groups):
            raise ValueError("This optimizer keeps no average. Build it with average=True.")
