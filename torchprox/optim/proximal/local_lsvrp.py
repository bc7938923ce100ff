"""L-SVRP across ranks, each of which solves its own subproblem."""

import torch.distributed as dist
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._core import Ranks, checks
from torchprox.corrections._anchor import AtAnchor
from torchprox.optim.base import WithClosure
from torchprox.optim.proximal.back_off import BackOff
from torchprox.optim.proximal.base import ProximalOptimizer
from torchprox.optim.proximal.local_solves import LocalSolves, WeightedRounds
from torchprox.optim.with_prox import WithProx
from torchprox.prox import Consensus
from torchprox.solvers import Solver


class LocalLSVRP(ProximalOptimizer, WithClosure, WithProx):
    """``LSVRP`` across ranks, with no communication inside a solve. At p = 1 it is DANE.

    With this rank's loss f_i, the ranks' mean loss f and an anchor w, a step is

        z_i = argmin_z f_i(z) − ⟨∇f_i(w) − ∇f(w), z⟩ + ‖z − x‖²/(2γ),   x⁺ = mean of the z_i

    The mean takes one all-reduce. With probability ``p`` another comes first, in which w moves to
    x. The more alike the shards are, the larger γ may be, and the fewer steps are needed.

    If a step leaves f above its value at the anchor, the next all-reduce shows it. The ranks then
    go back there and lower γ, with a warning. ``apply_prox`` makes that check for the last step.

    Each rank trains a bare model, not a DDP one. The constructor is a collective: it checks that
    the ranks' options agree and copies the first rank's weights. The closure must hold no
    collective, since the ranks call it different numbers of times.

    Args:
        params: parameters, or groups of them.
        lr: γ. ``theory.estimate_shard_similarity`` leads to a safe one.
        p: the probability that the anchor moves. Below 1, give each step the same batch, or the
            noise of the anchor's batch is repeated until it moves again.
        solver: the inner loop, which may differ between ranks. Default: ``solvers.LBFGS()``.
        process_group: the ranks that train together. Default: all.
        count: this rank's weight in the means: the number of samples in its shard. Without it ranks
            weigh the same, or under Lightning's automatic optimization as many samples as their
            step has.
        seed: decides when the anchor moves.
        weight_decay: adds ``weight_decay``·‖z‖²/2 to the loss.
        module: the model, as for ``SPPM``. Its buffers are averaged with the weights.
        maximize: maximise the loss, as in torch.
        foreach: accepted as in torch, and changes nothing.

    Examples:
        >>> optimizer = torchprox.LocalLSVRP(model.parameters(), module=model)
        >>> loss = optimizer.step(closure)
        >>> optimizer.apply_prox()  # when training ends

    References:
        Gasanov and Richtárik, [Speeding up Stochastic Proximal Optimization in the High Hessian
        Dissimilarity Setting](https://arxiv.org/abs/2412.13619).
    """

    _template_type = LocalSolves

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        p: float = 1.0,
        solver: Solver | None = None,
        process_group: "dist.ProcessGroup | None" = None,
        count: float | None = None,
        seed: int = 0,
        weight_decay: float = 0.0,
        module: nn.Module | None = None,
        maximize: bool = False,
        foreach: bool | None = None,
    ) -> None:
        if count is not None:
            checks.POSITIVE.check("count", count)
        prox, back_off = Consensus(process_group), BackOff()
        super().__init__(
            params,
            dict(lr=lr, weight_decay=weight_decay, p=p, seed=seed, prox=prox),
            solver,
            module,
            Ranks(process_group),
            maximize,
            correction=AtAnchor(),
            metric=back_off,
            operators=WeightedRounds(count),
        )
