"""The proximal point method in a Kronecker metric, with momentum and a trust radius."""

import torch.distributed as dist
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._core import Ranks, State
from torchprox._geometry.kronecker import MEMORY, Kronecker
from torchprox.optim.proximal import old_bases
from torchprox.optim.proximal.adaptive import AdaptiveOptimizer
from torchprox.prox import ProxOperator
from torchprox.solvers import Solver


class ProxSOAP(AdaptiveOptimizer):
    """``ProxAdam`` in a basis that follows each matrix's gradients, so it needs fewer of them.

    For a matrix X with gradient G, Q and P track the eigenvectors of the covariances of G's rows
    and of its columns. Adam's momentum N and metric D are those of QᵀGP, and the default step is

        X⁺ = X − (lr/γ)·η·(Q(N/D)Pᵀ + λX)

    from one evaluation, with or without a closure. γ and the trust radius η are ``ProxAdam``'s,
    and the few singular values of N/D that stand far above the rest are cut down.
    Give it all of a model's parameters: it finds out which sides to rotate. The basis is that of
    SOAP (Vyas et al., 2024), estimated as in KL-Shampoo (Lin et al., 2025).

    Args:
        params: parameters, or groups of them. Sharded ones are refused.
        lr: γ. From 0.1 up, all give the same run; a smaller one is SOAP's learning rate.
        betas: the decay rates of the rotated gradient's running mean and of its running square.
            From ``lr=0.1`` up, the default pair stands for (0.8, 0.9) at first, rising to
            (0.99, 0.999) over a long run. Any other pair stays as given.
        prox: ``prox.Sparsity`` or ``prox.NofM``. The zeros are chosen as ``ProxAdam`` would, from
            two more moments, and the step is taken among the weights that are left.

    The other arguments are ``ProxAdam``'s.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        betas: tuple[float, float] = MEMORY.default,
        eps: float = 1e-12,
        weight_decay: float = 0.0,
        nesterov: bool = True,
        calibrate: bool | None = None,
        average: bool = False,
        prox: ProxOperator | None = None,
        solver: Solver | None = None,
        module: nn.Module | None = None,
        process_group: "dist.ProcessGroup | None" = None,
        sync_ranks: bool = True,
        maximize: bool = False,
        foreach: bool | None = None,
    ) -> None:
        options = {"betas": betas, "eps": eps, "nesterov": nesterov, "average": average}
        defaults = {"lr": lr, "weight_decay": weight_decay, **options}
        ranks = Ranks(process_group, sync_ranks)
        metric = Kronecker(calibrate)
        super().__init__(params, defaults, solver, module, ranks, maximize, metric, prox)

    def _adapted(self, state_dict: State) -> State:
        return old_bases.migrated(state_dict, self.param_groups)
