"""What users see of every proximal point method."""

from collections.abc import Callable
from typing import Any

from torch import nn
from torch.optim.optimizer import ParamsT

from torchprox._core import Ranks, checks
from torchprox.corrections._control_variate import ControlVariate
from torchprox.optim.base import ProxOptimizer
from torchprox.optim.progress import EVERY, Progress
from torchprox.optim.proximal.averaging import Averaging
from torchprox.optim.proximal.iterate_update import IterateUpdate
from torchprox.optim.proximal.metric import Metric
from torchprox.optim.proximal.operators import OperatorHooks
from torchprox.optim.proximal.template import ProximalPoint
from torchprox.solvers import LBFGS, Solver


class ProximalOptimizer(ProxOptimizer):
    _template_type: type[ProximalPoint] = ProximalPoint

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        solver: Solver | None,
        module: nn.Module | None,
        ranks: Ranks,
        maximize: bool,
        *,
        correction: ControlVariate | None = None,
        metric: Metric | None = None,
        iterate_update: IterateUpdate | None = None,
        averaging: Averaging | None = None,
        operators: OperatorHooks | None = None,
    ) -> None:
        if solver is not None and not isinstance(solver, Solver):
            raise TypeError(f"solver must be an instance such as solvers.LBFGS(), got {solver!r}.")
        self._template = self._template_type(
            correction,
            metric or Metric(),
            solver or LBFGS(),
            iterate_update or IterateUpdate(),
            averaging,
            operators or OperatorHooks(),
        )
        super().__init__(params, dict(defaults, maximize=maximize), self._template, module, ranks)

    @property
    def solver(self) -> Solver:
        """The inner loop. It may be replaced between steps."""
        return self._template.solver

    @solver.setter
    def solver(self, solver: Solver) -> None:
        self._template.solver = solver

    def show_progress(
        self, write: Callable[[str], object] | None = print, *, every: float = EVERY
    ) -> None:
        """From now on, let a long solve tell its loss and its work so far.

        Without this, ``ProxCallback`` writes such lines whenever the Trainer shows a progress bar.

        Args:
            write: takes each line. None undoes the call.
            every: the seconds between lines. A solve that ends sooner says nothing.
        """
        if write is not None and not callable(write):
            raise TypeError(f"write must be a function such as print, or None, but got {write!r}.")
        checks.NON_NEGATIVE.check("every", every)
        self._runner.progress = None if write is None else Progress(write, every)
