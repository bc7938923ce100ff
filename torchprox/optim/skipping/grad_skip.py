"""GradSkip: Scaffnew that also skips gradients."""

from dataclasses import dataclass

import torch.distributed as dist
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._core import Group, RunState, Step, Vector, checks, tensors
from torchprox.optim.model_averager import sync_group
from torchprox.optim.skip_correction import CONTROL
from torchprox.optim.skipping.base import SkippingOptimizer
from torchprox.optim.skipping.descent import Descent, Estimator
from torchprox.optim.skipping.prox_schedule import Proxes, ProxSchedule
from torchprox.prox import Consensus


class GradSkip(SkippingOptimizer):
    """``Scaffnew`` in which a rank with an easy problem stops early in each round.

    In each step a rank goes on with probability ``q``. Otherwise it sets h to its gradient and
    stands still until the next round. While it does, ``step`` calls no closure and returns None.

    Args:
        params: parameters, or groups of them.
        lr: γ, as sensitive as SGD's.
        p: the probability that a step ends in a round.
        q: this rank's probability of going on. With 1 on every rank this is Scaffnew.
        seed: decides which steps end in a round. It must be the same on all ranks.
        weight_decay: adds ``weight_decay``·‖x‖²/2 to f.
        periodic: hold a round every round(1/p) steps, not at random.
        average_buffers: whether rounds average ``module``'s buffers too.
        module: the model, for its buffers.
        process_group: the ranks that train together. Default: all.
        maximize: maximise the loss, as in torch.
        foreach: accepted as in torch, and changes nothing.

    Examples:
        >>> optimizer = torchprox.GradSkip(model.parameters(), lr=0.1, p=0.1, q=0.9)
        >>> loss = optimizer.step(closure)
        >>> optimizer.apply_prox()  # when training ends

    References:
        Maranjyan et al., [GradSkip](https://arxiv.org/abs/2210.16402).
        Hu and Huang, *Tighter Analysis for ProxSkip*, ICML 2023.
    """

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
        maximize: bool = False,
        foreach: bool | None = None,
    ) -> None:
        rounds = dict(p=p, seed=seed, periodic=periodic, average_buffers=average_buffers)
        options = dict(rounds, prox=Consensus(process_group), lr=lr, weight_decay=weight_decay, q=q)
        super().__init__(
            params, options, module, True, maximize, estimator=_Resting(), descent=_Stopping()
        )


@dataclass
class _Rest(RunState):
    resting: bool = False


class _Resting(Estimator):
    ranges = {"q": checks.PROBABILITY}
    run_state = _Rest
    may_rest = True

    def __call__(self, step: Step) -> Vector | None:
        if self.rests(step.weights.groups):
            step.evaluator.skip()
            return None
        gradient = super().__call__(step)
        step.run_state(_Rest).resting = gradient is not None and _stops(step)
        return gradient

    def rests(self, groups: list[Group]) -> bool:
        return _Rest.read(groups).resting and Proxes.read(groups).steps_since_prox > 0

    def check(self, groups: list[Group]) -> None:
        if len({group["q"] for group in groups}) > 1:
            raise ValueError("q may differ between ranks, but must be the same in every group.")


class _Stopping(Descent):
    def __call__(self, step: Step, x: Vector, gradient: Vector, schedule: ProxSchedule) -> None:
        if _stops(step):
            tensors.add_into(step.edit(CONTROL), tensors.scale(x, step.decays()), gradient)
        else:
            super().__call__(step, x, gradient, schedule)


def _stops(step: Step) -> bool:
    return not step.coin(f"gradient/{sync_group(step).rank}", step.options["q"])
