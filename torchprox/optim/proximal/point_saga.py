"""Point SAGA: variance reduction without full gradients, paid for in memory."""

from collections import Counter
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._core import Closure, Group, Ranks, Request, checks, tensors
from torchprox._core.memory import free_bytes
from torchprox.corrections._table import GradientTable
from torchprox.optim.base import needs_closure
from torchprox.optim.proximal.base import ProximalOptimizer
from torchprox.solvers import Solver


class PointSAGA(ProximalOptimizer):
    """SPPM corrected by a table of each component's latest gradient g_i, at first zero.

        x⁺ = argmin_z f_i(z) − ⟨h, z⟩ + ‖z − x‖²/(2γ),     h = g_i − mean_j g_j

    Then g_i becomes ∇f_i(x⁺).

    Args:
        params: parameters, or groups of them.
        lr: γ. A small one gives SGD's step; a large one fits the batch. May be infinite.
        num_components: how many fixed batches make up the data; see ``sampling.FixedBatches``.
        max_table_bytes: refuse a table larger than this. Default: the device's free memory.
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
        >>> optimizer = torchprox.PointSAGA(model.parameters(), num_components=len(loader))
        >>> loss = optimizer.step(closure, index=0)  # on the first batch

    References:
        Richtárik et al., [A Unified Theory of Stochastic Proximal Point Methods without
        Smoothness](https://arxiv.org/abs/2405.15941).
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        num_components: int,
        max_table_bytes: int | None = None,
        strength: float = 1.0,
        solver: Solver | None = None,
        weight_decay: float = 0.0,
        module: nn.Module | None = None,
        process_group: "dist.ProcessGroup | None" = None,
        sync_ranks: bool = True,
        maximize: bool = False,
        foreach: bool | None = None,
    ) -> None:
        checks.COUNT.check("num_components", num_components)
        if max_table_bytes is not None:
            checks.NATURAL.check("max_table_bytes", max_table_bytes)
        self._rows = num_components + 1  # and one for their mean
        self._max_table_bytes = max_table_bytes
        defaults = dict(lr=lr, weight_decay=weight_decay, strength=strength)
        defaults["num_components"], table = num_components, GradientTable(num_components)
        ranks = Ranks(process_group, sync_ranks)
        super().__init__(params, defaults, solver, module, ranks, maximize, correction=table)

    @property
    def table_bytes(self) -> int:
        """The size of this rank's table, known before the first step allocates it."""
        return sum(self._bytes([p for g in self.param_groups for p in g["params"]]).values())

    @needs_closure
    def step(  # type: ignore[override]
        self, closure: Closure, index: int | None = None
    ) -> Any:
        """Take one step on component ``index``, and return the loss from before it."""
        return self._step(Request(closure, index=index))

    def _on_add_param_group(self, group: Group) -> None:
        super()._on_add_param_group(group)
        if self._max_table_bytes is not None:
            self._require_room(self.table_bytes, self._max_table_bytes, "max_table_bytes allows")
            return
        everything = [p for g in self.param_groups for p in g["params"]]
        pending = [p for p in everything if "mean_gradient" not in self.state.get(p, ())]
        for device, needed in self._bytes(pending).items():
            self._require_room(needed, free_bytes(device), f"the free memory on {device} is")

    def _bytes(self, params: list[Tensor]) -> Counter[torch.device]:
        sizes: Counter[torch.device] = Counter()
        for param in params:
            if param.requires_grad:
                width = tensors.working_dtype(param).itemsize
                sizes[param.device] += self._rows * tensors.local(param).numel() * width
        return sizes

    def _require_room(self, needed: int, room: float, limit: str) -> None:
        if needed > room:
            raise ValueError(
                f"PointSAGA's table of {self._rows - 1} gradients needs {needed:,} bytes "
                f"({needed / 2**30:.3g} GiB), but {limit} {room:,}. Use fewer, larger components, "
                "or LSVRP, which keeps two vectors."
            )
