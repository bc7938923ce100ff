"""The proximal point method in a Kronecker metric, with momentum and a trust radius."""

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._adaptive import factors
from torchprox._adaptive.buckets import Bucket, Phase
from torchprox._adaptive.radius import RadiusConfig
from torchprox._adaptive.rates import BetaSchedule
from torchprox._adaptive.saliency import SeparateSaliency
from torchprox._adaptive.state_layout import KroneckerLayout
from torchprox._adaptive.updater import Method
from torchprox._core import Ranks, State, Vector
from torchprox._distributed.owners import Owners
from torchprox._kernels import soap
from torchprox._kernels.adam import adam_direction, signal_fraction, update_moments_
from torchprox.optim.proximal import prox_adam
from torchprox.optim.proximal.adaptive import AdaptiveOptimizer
from torchprox.optim.proximal.adaptive_metric import KroneckerMetric
from torchprox.optim.proximal.operators import ScaledProx
from torchprox.prox import ProxOperator
from torchprox.solvers import Solver


def _update_(buckets: list[tuple[Bucket, Phase]], params: Vector, grads: Vector) -> None:
    """ProxSOAP's whole rule. ``Update.choose_step_sizes`` has set each bucket's coefficients."""
    for bucket, phase in buckets:  # B matrices of equal shape, stacked: [B, m, n]
        c, m, v, sides = bucket.coefficients, bucket.exp_avg, bucket.exp_avg_sq, bucket.factors
        grad = bucket.scaled_grad(grads, phase.scales_grad)  # which clips an outlier
        if phase.is_first:
            soap.init_eigenbasis_(sides, grad)
        for side in phase.refreshed:
            where = c.square_correction if phase.may_skip else None
            soap.update_eigenbasis_(sides[side], [m], v, where)

        # Adam with Nesterov's momentum, in the eigenbasis. Only LocalProxSOAP has a correction.
        rotated = soap.project(grad, sides)
        corrected = rotated if bucket.control_variate is None else rotated - bucket.control_variate
        update_moments_(m, v, rotated, (c.momentum_weight, c.square_weight), corrected)
        direction = adam_direction(
            m, v, corrected, c.nesterov_weight, c.eps, c.bias_correction, phase.is_clamped
        )
        if soap.may_have_spikes(m, sides):
            signal = signal_fraction(m, v, c.signal_correction)
            soap.clip_top_singular_values_(direction, signal)
            if phase.is_settled:
                soap.add_normalized_momentum_(direction, m, signal, c.follows_radius)
        if phase.updates_factors:
            soap.update_factors_(sides, rotated, v, c.eps, c.square_correction)

        # x ← x − step_size·(direction + weight_decay·x), with the trust radius in step_size.
        bucket.descend_(params, soap.project_back(direction, sides))


METHOD = Method(
    _update_,
    RadiusConfig(whitened=True, min_travel=0.5, max_travel=8.0),
    BetaSchedule(default=(0.9, 0.95), longest_momentum=100),
)


class ProxSOAP(AdaptiveOptimizer):
    """``ProxAdam`` in a basis that follows each matrix's gradients, so it needs fewer of them.

    For a matrix X with gradient G, Q and P track the eigenvectors of the covariances of G's rows
    and of its columns. One step, with or without a closure, is

        G̃ = QᵀGP,     M ← β₁M + (1 − β₁)G̃,     V ← β₂V + (1 − β₂)G̃²
        S = (β₁M + (1 − β₁)G̃)/(√V + ε),     with Adam's bias corrections
        X ← X − (lr/γ)·η·(QSPᵀ + λX)

    The few singular values of S that stand far above the rest are clipped first. γ is the greatest
    ``lr`` of all groups, before any schedule, and η is the tensor's trust radius, but at most γ if
    γ < 0.1. Give it all of a model's parameters: it finds out which sides to rotate.

    The whole rule is in [docs/methods.md](../methods.md#proxsoap), and a slow implementation in
    [docs/reference.py](../reference.md). The quick one is ``_update_``, in this class's file.

    Args:
        params: parameters, or groups of them.
        lr: γ. From 0.1 up, all give the same run; a smaller one is SOAP's learning rate.
        betas: the decay rates of the rotated gradient's running mean and of its running square. If
            you pass none and ``lr`` is 0.1 or more, they rise from (0.8, 0.9) to (0.99, 0.999) over
            a long run. A pair that you pass stays as given.
        eps: ε, to which the level of the gradient's rounding noise is added.
        weight_decay: λ, decoupled as in AdamW.
        nesterov: whether the momentum looks one step ahead. False gives AdamW's.
        max_block: the widest factor, for each group. A longer side is cut into diagonal blocks, and
            0 rotates nothing. Narrower blocks make a step cheaper, and may cost gradients.
        calibrate: whether to measure the trust radius, by evaluating the batch again at a trial
            point: in the first step, and in steps 16, 64, 256 and so on. True needs a closure. None
            does so under ``ProxCallback`` if ``lr`` is 0.1 or more and the batch can be replayed
            without a trace. Otherwise the radius is a guess from the weights.
        capturable: keep the radius, a tensor ``lr`` and the check for a finite gradient on the
            device, so that a step reads nothing back. Calibration, pruning and inner loops need
            such reads, and are refused. So is recording ``step`` itself in a CUDA graph.
        state_dtype: ``torch.bfloat16`` keeps the moments and factors in half the memory, and the
            float32 master of bfloat16 weights too. The arithmetic stays in float32.
        distribute: under DDP, give each matrix's state and update to one rank, as always happens
            under FSDP2. ``state_dict`` and ``load_state_dict`` must then be called on every rank.
        average: keep a running average of the weights, for a run with no decay of ``lr``.
        prox: ``prox.Sparsity`` or ``prox.NofM``. The zeros are chosen as ``ProxAdam`` would, from
            two more moments, and the step is taken among the weights that are left.
        solver: the inner loop. Default: ``solvers.ModelStep()``, which has none.
        module: the model. Pass it so that a probe, an inner loop or a failed closure leaves no
            trace in its buffers. ``ProxCallback`` does this by itself.
        process_group: the ranks that train this model. Default: all.
        sync_ranks: set to False if the ranks are independent runs.
        maximize: maximise the loss, as in torch.
        foreach: accepted as in torch, and changes nothing.

    Examples:
        >>> optimizer = torchprox.ProxSOAP(model.parameters())
        >>> loss_fn(batch).backward()
        >>> optimizer.step()

    References:
        Vyas et al., [SOAP](https://arxiv.org/abs/2409.11321).
        Lin et al., [KL-Shampoo](https://arxiv.org/abs/2509.03378).
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        *,
        betas: tuple[float, float] | None = METHOD.betas.default,
        eps: float = 1e-12,
        weight_decay: float = 0.0,
        nesterov: bool = True,
        max_block: int = factors.MAX_BLOCK,
        calibrate: bool | None = None,
        capturable: bool = False,
        state_dtype: torch.dtype | None = None,
        distribute: bool = False,
        average: bool = False,
        prox: ProxOperator | None = None,
        solver: Solver | None = None,
        module: nn.Module | None = None,
        process_group: "dist.ProcessGroup | None" = None,
        sync_ranks: bool = True,
        maximize: bool = False,
        foreach: bool | None = None,
    ) -> None:
        betas = METHOD.betas.default if betas is None else betas
        options = {"betas": betas, "eps": eps, "nesterov": nesterov, "average": average}
        defaults = {"lr": lr, "weight_decay": weight_decay, **options}
        # Only if set, since torch.distributed.checkpoint would ask old files for the key.
        if max_block != factors.MAX_BLOCK:
            defaults["max_block"] = max_block
        ranks = Ranks(process_group, sync_ranks)
        layout = KroneckerLayout(Owners(ranks, distribute), state_dtype)
        metric = KroneckerMetric(METHOD, layout, calibrate, capturable)
        saliency = SeparateSaliency(prox_adam.METHOD.betas)
        operators = ScaledProx(saliency, is_diagonal=False, capturable=capturable)
        super().__init__(params, defaults, solver, module, ranks, maximize, metric, operators, prox)

    def _adapted(self, state_dict: State) -> State:
        return factors.migrated(state_dict, self.param_groups)
