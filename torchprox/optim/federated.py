"""Prox skipping across ranks, where the prox is an all-reduce."""

from typing import Any, ClassVar

import torch.distributed as dist
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._core import tensors
from torchprox._core.objective import Objective
from torchprox._core.tensors import Vector
from torchprox.optim.iterate import Iterate
from torchprox.optim.prox_skip import ProxSkip
from torchprox.optim.prox_skipping import ProxSkipping
from torchprox.optim.report import StepReport
from torchprox.prox import Consensus


class Scaffnew(ProxSkip):
    """:class:`ProxSkip` with ``prox.Consensus()``: local steps, and now and then a round.

    Each rank trains a bare model, not a DDP one, on its own fixed shard. The constructor is a
    collective: it checks that the ranks' options agree and copies the first rank's weights.

    Args:
        p: the probability that a step ends in a round.
        process_group: the ranks that train together. Default: all.

    The other arguments are :class:`ProxSkip`'s.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 0.01,
        *,
        p: float = 0.1,
        seed: int = 0,
        weight_decay: float = 0.0,
        momentum: float = 0.0,
        periodic: bool = False,
        strength: float = 1.0,
        control_decay: float = 0.0,
        upfront: bool = False,
        outer_lr: float = 1.0,
        outer_momentum: float = 0.0,
        average_buffers: bool = True,
        module: nn.Module | None = None,
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        super().__init__(
            params,
            lr,
            p=p,
            prox=Consensus(process_group),
            seed=seed,
            weight_decay=weight_decay,
            momentum=momentum,
            periodic=periodic,
            strength=strength,
            control_decay=control_decay,
            upfront=upfront,
            outer_lr=outer_lr,
            outer_momentum=outer_momentum,
            average_buffers=average_buffers,
            module=module,
        )


class GradSkip(ProxSkipping):
    """:class:`Scaffnew` in which a rank with an easy problem stops early in each round.

    In each step a rank goes on with probability ``q``. Otherwise it sets h to its gradient and
    stands still until the next round. While it does, ``step`` calls no closure and returns None.

    Args:
        q: this rank's probability of going on. With 1 on every rank this is Scaffnew.

    The other arguments are :class:`Scaffnew`'s.
    """

    _COUNTERS: ClassVar[dict[str, Any]] = {**ProxSkipping._COUNTERS, "resting": False}

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 0.01,
        *,
        p: float = 0.1,
        q: float = 1.0,
        seed: int = 0,
        weight_decay: float = 0.0,
        periodic: bool = False,
        average_buffers: bool = True,
        module: nn.Module | None = None,
        process_group: "dist.ProcessGroup | None" = None,
    ) -> None:
        defaults = {
            "lr": lr,
            "p": p,
            "q": q,
            "prox": Consensus(process_group),
            "seed": seed,
            "weight_decay": weight_decay,
            "periodic": periodic,
            "average_buffers": average_buffers,
        }
        super().__init__(params, defaults, module, sync_ranks=True)

    @property
    def _resting(self) -> bool:
        totals = self.param_groups[0]
        return totals["resting"] and totals["steps_since_prox"] > 0

    def _check_shared_options(self) -> None:
        super()._check_shared_options()
        if len({group["q"] for group in self.param_groups}) > 1:
            raise ValueError("q may differ between ranks, but must be the same in every group.")

    def _estimate(self, batch: Objective) -> Vector | None:
        if self._resting:
            batch._evaluator.skip()
            return None
        gradient = super()._estimate(batch)
        batch._stage_counters(resting=gradient is not None and self._stops(batch))
        return gradient

    def _shifted_step(self, batch: Objective, iterate: Iterate, gradient: Vector) -> StepReport:
        if not self._stops(batch):
            return super()._shifted_step(batch, iterate, gradient)
        decay = tensors.scale(iterate.point, batch._decays())
        tensors.copy_(iterate.control, tensors.add(gradient, decay))
        return StepReport()

    def _stops(self, batch: Objective) -> bool:
        rank = self._consensus._ranks.rank if self._consensus else 0
        return not batch.coin(f"gradient/{rank}", batch._options["q"])
