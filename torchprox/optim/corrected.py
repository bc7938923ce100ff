"""Proximal point methods with a control variate: x⁺ = prox_{γf_i}(x + γh)."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._core import tensors
from torchprox._core.evaluator import Closure
from torchprox.corrections import Correction, Objective
from torchprox.corrections._anchor import Anchor
from torchprox.corrections._optimum import AtOptimum
from torchprox.optim.proximal_point import ProximalPoint
from torchprox.solvers import Solver

CorrectionFunction = Callable[[Objective], Sequence[Tensor]]


class _WithFullGradient(ProximalPoint):
    def step(self, closure: Closure | None = None, full_closure: Closure | None = None) -> Any:
        """Take one step, and return the loss from before it.

        Args:
            closure: computes the batch's loss, calls ``backward`` on it and returns it.
            full_closure: the same for the mean loss over all the data; see
                :class:`FullClosure`. It is called only when the anchor moves.
        """
        return self._step(closure, full_closure)


class LSVRP(_WithFullGradient):
    """Loopless stochastic variance-reduced proximal point: h = ∇f_i(w) − ∇f(w).

    After each step the anchor w jumps to the new weights with probability ``p``. Where
    :class:`SPPM` stalls at a noise floor, this converges, given a γ that is not too large.

    Args:
        p: about one over the number of batches in an epoch balances the two costs.
        seed: decides when the anchor moves.
        strength: scales h, for each group. It may be changed between steps.

    The other arguments are :class:`SPPM`'s.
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
    ) -> None:
        super().__init__(
            params,
            {"lr": lr, "weight_decay": weight_decay, "p": p, "seed": seed, "strength": strength},
            solver=solver,
            correction=Anchor(),
            module=module,
            process_group=process_group,
            sync_ranks=sync_ranks,
        )


class SPPMGC(_WithFullGradient):
    """SPPM with gradient correction: h = ∇f_i(x) − ∇f(x), which is :class:`LSVRP` at p = 1.

    It needs the full gradient in every step, and keeps no anchor.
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
    ) -> None:
        super().__init__(
            params,
            {"lr": lr, "weight_decay": weight_decay, "strength": strength},
            solver=solver,
            correction=_Function(_gradient_correction),
            module=module,
            process_group=process_group,
            sync_ranks=sync_ranks,
        )


class SPPMStar(ProximalPoint):
    """h = ∇f_i(x*). It converges at every γ but needs the answer, so it is a reference method.

    Args:
        optimum: x*, one tensor for each parameter. A group that is added later brings its own,
            under the key ``"optimum"``.

    The other arguments are :class:`LSVRP`'s.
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
    ) -> None:
        self._optimum: dict[Tensor, Tensor] = {}
        super().__init__(
            params,
            {"lr": lr, "weight_decay": weight_decay, "strength": strength},
            solver=solver,
            correction=AtOptimum(self._optimum),
            module=module,
            process_group=process_group,
            sync_ranks=sync_ranks,
        )
        self._optimum.update(_paired([p for g in self.param_groups for p in g["params"]], optimum))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        optimum = param_group.pop("optimum", None)
        super().add_param_group(param_group)
        if optimum is not None:
            try:
                self._optimum.update(_paired(param_group["params"], optimum))
            except ValueError:
                for param in self.param_groups.pop()["params"]:
                    del self.state[param]
                raise


class SPPMLC(ProximalPoint):
    """SPPM with a learned correction: the template of the others, with your own h.

    Args:
        correction: a :class:`corrections.Correction`, or a function from the batch's
            :class:`corrections.Objective` to h. Without one this is :class:`SPPM`.
        seed: decides the correction's ``batch.coin`` flips.

    The other arguments are :class:`LSVRP`'s.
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
    ) -> None:
        if correction is not None and not isinstance(correction, Correction):
            if isinstance(correction, type) or not callable(correction):
                raise TypeError(f"correction must be a Correction or function, got {correction!r}.")
            correction = _Function(correction)
        super().__init__(
            params,
            {"lr": lr, "weight_decay": weight_decay, "seed": seed, "strength": strength},
            solver=solver,
            correction=correction,
            module=module,
            process_group=process_group,
            sync_ranks=sync_ranks,
        )

    def step(
        self,
        closure: Closure | None = None,
        full_closure: Closure | None = None,
        *,
        index: int | None = None,
    ) -> Any:
        """Take one step. ``full_closure`` and ``index`` are for the correction, if it asks."""
        return self._step(closure, full_closure, index)


class _Function(Correction):
    def __init__(self, function: CorrectionFunction) -> None:
        self._function = function

    def __call__(self, batch: Objective) -> Sequence[Tensor]:
        return self._function(batch)


def _gradient_correction(batch: Objective) -> Sequence[Tensor]:
    full_gradient = batch.full_gradient()
    return tensors.sub(batch.gradient(), full_gradient)


def _paired(params: list[Tensor], optimum: Iterable[Tensor]) -> dict[Tensor, Tensor]:
    values = tensors.clone([optimum] if isinstance(optimum, Tensor) else list(optimum))
    shapes = [[tuple(tensor.shape) for tensor in side] for side in (params, values)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"optimum must have the shapes {shapes[0]}, but has {shapes[1]}.")
    return dict(zip(params, values, strict=True))
