"""Proximal point methods with a control variate: x⁺ = prox_{γf_i}(x + γh)."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._core import Closure, Ranks, Request
from torchprox.corrections import Correction, Objective
from torchprox.corrections._anchor import AtAnchor
from torchprox.corrections._control_variate import AtIterate
from torchprox.corrections._optimum import AtOptimum
from torchprox.corrections._users import UserControlVariate
from torchprox.optim.base import WithClosure, needs_closure
from torchprox.optim.proximal.base import ProximalOptimizer
from torchprox.solvers import Solver


class _WithFullGradient(ProximalOptimizer):
    @needs_closure
    def step(  # type: ignore[override]
        self, closure: Closure, full_closure: Closure | None = None
    ) -> Any:
        """Take one step, and return the loss from before it.

        Args:
            closure: computes the batch's loss, calls ``backward`` on it and returns it.
            full_closure: the same for the mean loss over all the data; see
                ``FullClosure``. It is called only when the anchor moves.
        """
        return self._step(Request(closure, full_closure))


class LSVRP(_WithFullGradient):
    """Loopless stochastic variance-reduced proximal point.

        x⁺ = argmin_z f_i(z) − ⟨h, z⟩ + ‖z − x‖²/(2γ),     h = ∇f_i(w) − ∇f(w)

    f_i is the batch's loss and f the mean over the data. After each step the anchor w jumps to the
    new weights with probability ``p``. Where ``SPPM`` stalls at a noise floor, this converges,
    given a γ that is not too large.

    Args:
        params: parameters, or groups of them.
        lr: γ. A small one gives SGD's step; a large one fits the batch. May be infinite.
        p: about one over the number of batches in an epoch balances the two costs.
        seed: decides when the anchor moves.
        strength: scales h, for each group. It may be changed between steps.
        solver: the inner loop. Default: ``solvers.LBFGS()``.
        weight_decay: adds ``weight_decay``·‖z‖²/2 to the loss.
        module: the model. In a plain loop, pass it so that buffers and metrics see one pass a step.
            ``ProxCallback`` does this by itself.
        process_group: the ranks that train this model. Default: all.
        sync_ranks: set to False if the ranks are independent runs.
        maximize: maximise the loss, as in torch.
        foreach: accepted as in torch, and changes nothing.

    Examples:
        >>> full_closure = torchprox.FullClosure(model, loader, loss_fn)
        >>> optimizer = torchprox.LSVRP(model.parameters(), lr=0.1, p=1 / len(loader))
        >>> loss = optimizer.step(closure, full_closure)

    References:
        Richtárik et al., [A Unified Theory of Stochastic Proximal Point Methods without
        Smoothness](https://arxiv.org/abs/2405.15941).
        Gasanov and Richtárik, [Speeding up Stochastic Proximal Optimization in the High Hessian
        Dissimilarity Setting](https://arxiv.org/abs/2412.13619).
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        p: float = 0.01,
        seed: int = 0,
        strength: float = 1.0,
        solver: Solver | None = None,
        weight_decay: float = 0.0,
        module: nn.Module | None = None,
        process_group: "dist.ProcessGroup | None" = None,
        sync_ranks: bool = True,
        maximize: bool = False,
        foreach: bool | None = None,
    ) -> None:
        defaults = dict(lr=lr, weight_decay=weight_decay, p=p, seed=seed, strength=strength)
        ranks = Ranks(process_group, sync_ranks)
        super().__init__(params, defaults, solver, module, ranks, maximize, correction=AtAnchor())


class SPPMGC(_WithFullGradient):
    """SPPM with gradient correction, which is ``LSVRP`` at p = 1.

        x⁺ = argmin_z f_i(z) − ⟨h, z⟩ + ‖z − x‖²/(2γ),     h = ∇f_i(x) − ∇f(x)

    It needs the full gradient in every step, and keeps no anchor.

    Args:
        params: parameters, or groups of them.
        lr: γ. A small one gives SGD's step; a large one fits the batch. May be infinite.
        strength: scales h, for each group. It may be changed between steps.
        solver: the inner loop. Default: ``solvers.LBFGS()``.
        weight_decay: adds ``weight_decay``·‖z‖²/2 to the loss.
        module: the model. In a plain loop, pass it so that buffers and metrics see one pass a step.
            ``ProxCallback`` does this by itself.
        process_group: the ranks that train this model. Default: all.
        sync_ranks: set to False if the ranks are independent runs.
        maximize: maximise the loss, as in torch.
        foreach: accepted as in torch, and changes nothing.

    Examples:
        >>> full_closure = torchprox.FullClosure(model, loader, loss_fn)
        >>> optimizer = torchprox.SPPMGC(model.parameters(), lr=0.1)
        >>> loss = optimizer.step(closure, full_closure)

    References:
        Richtárik et al., [A Unified Theory of Stochastic Proximal Point Methods without
        Smoothness](https://arxiv.org/abs/2405.15941).
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        strength: float = 1.0,
        solver: Solver | None = None,
        weight_decay: float = 0.0,
        module: nn.Module | None = None,
        process_group: "dist.ProcessGroup | None" = None,
        sync_ranks: bool = True,
        maximize: bool = False,
        foreach: bool | None = None,
    ) -> None:
        defaults = dict(lr=lr, weight_decay=weight_decay, strength=strength)
        ranks = Ranks(process_group, sync_ranks)
        super().__init__(params, defaults, solver, module, ranks, maximize, correction=AtIterate())


class SPPMStar(ProximalOptimizer, WithClosure):
    """SPPM corrected at the optimum x*.

        x⁺ = argmin_z f_i(z) − ⟨h, z⟩ + ‖z − x‖²/(2γ),     h = ∇f_i(x*)

    It converges at every γ but needs the answer, so it is a reference method.

    Args:
        params: parameters, or groups of them.
        lr: γ. A small one gives SGD's step; a large one fits the batch. May be infinite.
        optimum: x*, one tensor for each parameter. A group that is added later brings its own,
            under the key ``"optimum"``.
        strength: scales h, for each group. It may be changed between steps.
        solver: the inner loop. Default: ``solvers.LBFGS()``.
        weight_decay: adds ``weight_decay``·‖z‖²/2 to the loss.
        module: the model. In a plain loop, pass it so that buffers and metrics see one pass a step.
            ``ProxCallback`` does this by itself.
        process_group: the ranks that train this model. Default: all.
        sync_ranks: set to False if the ranks are independent runs.
        maximize: maximise the loss, as in torch.
        foreach: accepted as in torch, and changes nothing.

    Examples:
        >>> optimum = [torch.zeros_like(param) for param in model.parameters()]
        >>> optimizer = torchprox.SPPMStar(model.parameters(), optimum=optimum)
        >>> loss = optimizer.step(closure)

    References:
        Richtárik et al., [A Unified Theory of Stochastic Proximal Point Methods without
        Smoothness](https://arxiv.org/abs/2405.15941).
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        optimum: Iterable[Tensor],
        strength: float = 1.0,
        solver: Solver | None = None,
        weight_decay: float = 0.0,
        module: nn.Module | None = None,
        process_group: "dist.ProcessGroup | None" = None,
        sync_ranks: bool = True,
        maximize: bool = False,
        foreach: bool | None = None,
    ) -> None:
        correction = AtOptimum()
        defaults = dict(lr=lr, weight_decay=weight_decay, strength=strength)
        ranks = Ranks(process_group, sync_ranks)
        super().__init__(params, defaults, solver, module, ranks, maximize, correction=correction)
        correction.learn([p for group in self.param_groups for p in group["params"]], optimum)


CorrectionFunction = Callable[[Objective], Sequence[Tensor]]


class SPPMLC(ProximalOptimizer):
    """SPPM with a learned correction: the template of the others.

        x⁺ = argmin_z f_i(z) − ⟨h, z⟩ + ‖z − x‖²/(2γ),     h = correction(batch)

    Args:
        params: parameters, or groups of them.
        lr: γ. A small one gives SGD's step; a large one fits the batch. May be infinite.
        correction: a ``corrections.Correction``, or a function from the batch's
            ``corrections.Objective`` to h. Without one this is ``SPPM``.
        seed: decides the correction's ``batch.coin`` flips.
        strength: scales h, for each group. It may be changed between steps.
        solver: the inner loop. Default: ``solvers.LBFGS()``.
        weight_decay: adds ``weight_decay``·‖z‖²/2 to the loss.
        module: the model. In a plain loop, pass it so that buffers and metrics see one pass a step.
            ``ProxCallback`` does this by itself.
        process_group: the ranks that train this model. Default: all.
        sync_ranks: set to False if the ranks are independent runs.
        maximize: maximise the loss, as in torch.
        foreach: accepted as in torch, and changes nothing.

    Examples:
        >>> def correction(batch):  # that of SPPMGC
        ...     return torch._foreach_sub(batch.gradient(), batch.full_gradient())
        >>> full_closure = torchprox.FullClosure(model, loader, loss_fn)
        >>> optimizer = torchprox.SPPMLC(model.parameters(), correction=correction)
        >>> loss = optimizer.step(closure, full_closure)

    References:
        Richtárik et al., [A Unified Theory of Stochastic Proximal Point Methods without
        Smoothness](https://arxiv.org/abs/2405.15941).
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        correction: Correction | CorrectionFunction | None = None,
        seed: int = 0,
        strength: float = 1.0,
        solver: Solver | None = None,
        weight_decay: float = 0.0,
        module: nn.Module | None = None,
        process_group: "dist.ProcessGroup | None" = None,
        sync_ranks: bool = True,
        maximize: bool = False,
        foreach: bool | None = None,
    ) -> None:
        shift = None if correction is None else UserControlVariate(correction)
        defaults = dict(lr=lr, weight_decay=weight_decay, seed=seed, strength=strength)
        ranks = Ranks(process_group, sync_ranks)
        super().__init__(params, defaults, solver, module, ranks, maximize, correction=shift)

    @needs_closure
    def step(  # type: ignore[override]
        self,
        closure: Closure,
        full_closure: Closure | None = None,
        *,
        index: int | None = None,
    ) -> Any:
        """Take one step. ``full_closure`` and ``index`` are for the correction, if it asks."""
        return self._step(Request(closure, full_closure, index))
