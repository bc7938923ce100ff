"""ProxSkip, and its form across ranks."""

import torch.distributed as dist
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox.optim.operators import Prox
from torchprox.optim.skipping.base import SkippingOptimizer
from torchprox.prox import Consensus


class ProxSkip(SkippingOptimizer):
    """Gradient steps on f that apply the prox of a penalty ψ only with probability ``p``:

        x̂ = x − γ(∇f(x) − h)
        x⁺ = prox_{τψ}(x̂ − τh) with probability p, and otherwise x̂        τ = γ/p
        h⁺ = h + (x⁺ − x̂)/τ

    On minibatches this is SProxSkip. The defaults are the published algorithm. Between proxes
    the weights are neither sparse nor feasible, so end training with ``apply_prox``.

    Args:
        params: parameters, or groups of them. ``p``, ``seed``, ``periodic`` and ``average_buffers``
            hold for all groups; the other options may differ.
        lr: γ, as sensitive as SGD's.
        p: the probability of a prox.
        prox: an operator from ``torchprox.prox``, a function of (tensor, step), or None.
        seed: decides which steps apply the prox.
        weight_decay: adds ``weight_decay``·‖x‖²/2 to f.
        momentum: a heavy ball on ∇f(x) − h.
        periodic: apply the prox every round(1/p) steps, not at random.
        strength: scales the update of h. With 0 and ``Consensus`` this is local SGD.
        control_decay: the fraction of h that each prox forgets. Any but 0 leaves a bias.
        upfront: add a whole round's τh in its first step, and nothing in the others. A heuristic
            that helps nets; it needs ``control_decay`` > 0, best equal to ``strength``.
        outer_lr: with ``Consensus``, scales each round's mean displacement.
        outer_momentum: with ``Consensus``, Nesterov momentum on those displacements.
        average_buffers: with ``Consensus``, rounds average ``module``'s buffers too.
        module: the model. A step whose closure fails then restores its buffers.
        sync_ranks: set to False if the ranks of a process group are independent runs.
        maximize: maximise the loss, as in torch.
        foreach: accepted as in torch, and changes nothing.

    Examples:
        >>> optimizer = torchprox.ProxSkip(model.parameters(), lr=0.1, prox=torchprox.prox.L1(1e-3))
        >>> loss = optimizer.step(closure)
        >>> optimizer.apply_prox()  # when training ends

    References:
        Mishchenko et al., [ProxSkip](https://arxiv.org/abs/2202.09357).
        Hu and Huang, *Tighter Analysis for ProxSkip*, ICML 2023.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 0.01,
        *,
        p: float = 0.1,
        prox: Prox = None,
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
        sync_ranks: bool = True,
        maximize: bool = False,
        foreach: bool | None = None,
    ) -> None:
        steps = dict(lr=lr, weight_decay=weight_decay, momentum=momentum, upfront=upfront)
        proxes = dict(prox=prox, p=p, seed=seed, periodic=periodic, average_buffers=average_buffers)
        control = dict(strength=strength, control_decay=control_decay)
        outer = dict(outer_lr=outer_lr, outer_momentum=outer_momentum)
        super().__init__(
            params, {**steps, **proxes, **control, **outer}, module, sync_ranks, maximize
        )


class Scaffnew(ProxSkip):
    """``ProxSkip`` with ``prox.Consensus()``: local steps, and now and then a round.

        x̂ = x − γ(∇f_i(x) − h)
        x⁺ = the ranks' mean of x̂ with probability p, and otherwise x̂
        h⁺ = h + p(x⁺ − x̂)/γ

    Each rank trains a bare model, not a DDP one, on its own fixed shard. The constructor is a
    collective: it checks that the ranks' options agree and copies the first rank's weights.

    Args:
        params: parameters, or groups of them.
        lr: γ, as sensitive as SGD's.
        p: the probability that a step ends in a round.
        seed: decides which steps end in a round. It must be the same on all ranks.
        weight_decay: adds ``weight_decay``·‖x‖²/2 to f.
        momentum: a heavy ball on the corrected gradient.
        periodic: hold a round every round(1/p) steps, not at random.
        strength: scales the update of h. With 0 this is local SGD.
        control_decay: the fraction of h that each round forgets. Any but 0 leaves a bias.
        upfront: add a whole round's τh in its first step, as in ``ProxSkip``.
        outer_lr: scales each round's mean displacement.
        outer_momentum: Nesterov momentum on those displacements.
        average_buffers: whether rounds average ``module``'s buffers too.
        module: the model, for its buffers.
        process_group: the ranks that train together. Default: all.
        maximize: maximise the loss, as in torch.
        foreach: accepted as in torch, and changes nothing.

    Examples:
        >>> optimizer = torchprox.Scaffnew(model.parameters(), lr=0.1, p=0.1, module=model)
        >>> loss = optimizer.step(closure)
        >>> optimizer.apply_prox()  # when training ends

    References:
        Mishchenko et al., [ProxSkip](https://arxiv.org/abs/2202.09357).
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
        maximize: bool = False,
        foreach: bool | None = None,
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
            maximize=maximize,
        )
