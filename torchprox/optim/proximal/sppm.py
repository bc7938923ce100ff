"""The stochastic proximal point method, without a correction."""

import math

import torch.distributed as dist
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._core import Group, Ranks, Step, Vector, tensors
from torchprox.optim.base import WithClosure
from torchprox.optim.proximal.base import ProximalOptimizer
from torchprox.optim.proximal.iterate_update import IterateUpdate, checked
from torchprox.solvers import Solution, Solver, StopReason, Trial
from torchprox.solvers._problem import Problem


class SPPM(ProximalOptimizer, WithClosure):
    """x⁺ = argmin_z f_i(z) + ‖z − x‖²/(2γ), for the batch's loss f_i. Stable at every γ.

    Args:
        params: parameters, or groups of them. Each group has its own ``lr`` and ``weight_decay``.
        lr: γ. A small one gives SGD's step; a large one fits the batch. ``math.inf`` leaves the
            proximal term out.
        solver: the inner loop. Default: ``solvers.LBFGS()``.
        weight_decay: adds ``weight_decay``·‖z‖²/2 to the loss.
        module: the model. In a plain loop, pass it so that buffers, metrics and the gradients of
            other optimizers' parameters see one pass a step. ``ProxCallback`` does this by itself.
        process_group: the ranks that train this model. Default: all.
        sync_ranks: set to False if the ranks are independent runs.
        maximize: maximise the loss, as in torch.
        foreach: accepted as in torch, and changes nothing.

    Examples:
        >>> optimizer = torchprox.SPPM(model.parameters(), lr=1.0)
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
        solver: Solver | None = None,
        weight_decay: float = 0.0,
        module: nn.Module | None = None,
        process_group: "dist.ProcessGroup | None" = None,
        sync_ranks: bool = True,
        maximize: bool = False,
        foreach: bool | None = None,
    ) -> None:
        defaults = dict(lr=lr, weight_decay=weight_decay)
        ranks = Ranks(process_group, sync_ranks)
        super().__init__(params, defaults, solver, module, ranks, maximize)


class SPPMInexact(ProximalOptimizer, WithClosure):
    """Solves for x̂ as ``SPPM`` does, then steps to x⁺ = x − γ∇f_i(x̂).

    Args:
        params: parameters, or groups of them.
        lr: γ. A small one gives SGD's step; a large one fits the batch.
        safeguard: take that step only if the solve passed its accuracy test, and else move to x̂.
            False is the published algorithm, which diverges if the solves are too coarse.
        solver: the inner loop. Default: ``solvers.LBFGS()``.
        weight_decay: adds ``weight_decay``·‖z‖²/2 to the loss.
        module: the model. In a plain loop, pass it so that buffers and metrics see one pass a step.
            ``ProxCallback`` does this by itself.
        process_group: the ranks that train this model. Default: all.
        sync_ranks: set to False if the ranks are independent runs.
        maximize: maximise the loss, as in torch.
        foreach: accepted as in torch, and changes nothing.

    Examples:
        >>> optimizer = torchprox.SPPMInexact(model.parameters(), lr=0.1)
        >>> loss = optimizer.step(closure)

    References:
        Tovmasyan et al., [Revisiting Stochastic Proximal Point
        Methods](https://arxiv.org/abs/2502.03401).
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        safeguard: bool = True,
        solver: Solver | None = None,
        weight_decay: float = 0.0,
        module: nn.Module | None = None,
        process_group: "dist.ProcessGroup | None" = None,
        sync_ranks: bool = True,
        maximize: bool = False,
        foreach: bool | None = None,
    ) -> None:
        defaults = dict(lr=lr, weight_decay=weight_decay, safeguard=safeguard)
        ranks = Ranks(process_group, sync_ranks)
        super().__init__(
            params, defaults, solver, module, ranks, maximize, iterate_update=_GradientStep()
        )


class _GradientStep(IterateUpdate):
    shared = ("safeguard",)

    def check(self, groups: list[Group]) -> None:
        if any(not group["safeguard"] and group["lr"] == math.inf for group in groups):
            raise ValueError(
                "With safeguard=False, lr is the size of a gradient step, so it cannot be "
                "math.inf. Take a finite lr, or keep the safeguard."
            )

    def needs_exact_prox(self, step: Step) -> bool:
        return not step.options["safeguard"]

    def __call__(self, step: Step, problem: Problem, solution: Solution) -> Vector:
        target = super().__call__(step, problem, solution)
        point, safeguard = solution.point, step.options["safeguard"]
        if solution.reason is StopReason.EXACT:  # the two points are one
            return target
        if not isinstance(point, Trial):
            if safeguard:
                return target
            raise ValueError("safeguard=False needs a solver that evaluates its last point.")
        # At a large γ the absolute test alone would let a long step through.
        within_theory = problem.lr * point.gradient_norm < point.distance / 2
        if safeguard and not (solution.reason.converged and within_theory):
            return target
        # x − γ∇f(x̂) = x̂ − γ∇Ψ(x̂)
        target = problem.weights_at(tensors.add(point.offset, point.gradient, -problem.lr))
        return checked(step, target)
