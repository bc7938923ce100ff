"""The proximal point method in Adam's metric, with momentum and a trust radius."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._adaptive.buckets import Bucket, Phase
from torchprox._adaptive.radius import RadiusConfig
from torchprox._adaptive.rates import BetaSchedule
from torchprox._adaptive.saliency import Saliency
from torchprox._adaptive.state_layout import MomentLayout
from torchprox._adaptive.updater import Method
from torchprox._core import Ranks, Vector
from torchprox._kernels.adam import adam_direction, fused_adam_, update_moments_
from torchprox.optim.proximal import adamw_state
from torchprox.optim.proximal.adaptive import AdaptiveOptimizer
from torchprox.optim.proximal.adaptive_metric import AdamMetric
from torchprox.optim.proximal.operators import ScaledProx
from torchprox.prox import ProxOperator
from torchprox.solvers import Solver


def _update_(buckets: list[tuple[Bucket, Phase]], params: Vector, grads: Vector) -> None:
    """ProxAdam's whole rule. ``Update.choose_step_sizes`` has set each bucket's coefficients."""
    # The last gradients have just been read, so going backwards finds them in the CPU's cache.
    for bucket, phase in reversed(buckets):  # B tensors of equal shape, stacked
        c, m, v = bucket.coefficients, bucket.exp_avg, bucket.exp_avg_sq
        param, grad = params[bucket.span.start], grads[bucket.span.start]
        if phase.fused_options and param.is_contiguous() and grad.is_contiguous():
            fused_adam_(param, grad, m.view_as(grad), v, **phase.fused_options)
            continue
        grad = bucket.scaled_grad(grads, phase.scales_grad)
        update_moments_(m, v, grad, (c.momentum_weight, c.square_weight))
        direction = adam_direction(
            m, v, grad, c.nesterov_weight, c.eps, c.bias_correction, phase.is_clamped
        )
        bucket.descend_(params, direction)


METHOD = Method(
    _update_,
    RadiusConfig(whitened=False, min_travel=0.25, max_travel=2.0),
    # With a longer momentum it would be slow to follow a change of the task.
    BetaSchedule(default=(0.9, 0.98), longest_momentum=10),
)


class ProxAdam(AdaptiveOptimizer):
    """Adam whose step saturates at a size that the weights set, so ``lr`` needs no tuning.

    With Adam's momentum n and metric D = √v + ε, and a step size η for each tensor:

        z  = argmin_z f_i(z) + ⟨n + λDx − ∇f_i(x), z⟩ + ‖z − x‖²_D/(2η)
        x⁺ = x + (lr/γ)(z − x)

    γ is the greatest ``lr`` of all groups, before any schedule. η is the tensor's trust radius,
    but at most γ if γ < 0.1. The default solver linearises f_i, which gives AdamW's step
    z = x − η(n/D + λx) from one evaluation, with or without a closure. ``load_state_dict`` also
    takes AdamW's state.

    The whole rule is in [docs/methods.md](../methods.md#proxadam), and a slow implementation in
    [docs/reference.py](../reference.md). The quick one is ``_update_``, in this class's file.

    Args:
        params: parameters, or groups of them.
        lr: γ. A small one is AdamW's learning rate; from 0.1 up, all give the same run.
        betas: the decay rates of the gradient's running mean and of its running square. If you pass
            none and ``lr`` is 0.1 or more, they rise from (0.8, 0.9) to (0.9, 0.999) over a long
            run. A pair that you pass stays as given.
        eps: ε, to which the level of the gradient's rounding noise is added.
        weight_decay: λ, decoupled as in AdamW.
        nesterov: whether n looks one step ahead. False gives AdamW's momentum.
        fused: on a CPU, update each large tensor with torch's fused kernel.
        calibrate: whether to measure the trust radius, by evaluating the batch again at a trial
            point: in the first step, and in steps 16, 64, 256 and so on. True needs a closure. None
            does so under ``ProxCallback`` if ``lr`` is 0.1 or more and the batch can be replayed
            without a trace. Otherwise the radius is a guess from the weights.
        capturable: keep the radius, a tensor ``lr`` and the check for a finite gradient on the
            device, so that a step reads nothing back. Calibration, pruning and inner loops need
            such reads, and are refused. So is recording ``step`` itself in a CUDA graph.
        state_dtype: ``torch.bfloat16`` keeps the two moments in half the memory, and the
            float32 master of bfloat16 weights too. The arithmetic stays in float32.
        average: keep a running average of the weights, for a run with no decay of ``lr``.
        prox: a penalty or constraint from ``torchprox.prox``, whose prox follows the step, in the
            metric D/η. ``Nuclear``, ``Consensus`` and operators of your own have none there, and
            are refused. End training with ``apply_prox``.
        solver: the inner loop. Default: ``solvers.ModelStep()``.
        module: the model. Pass it so that a probe, an inner loop or a failed closure leaves no
            trace in its buffers. ``ProxCallback`` does this by itself.
        process_group: the ranks that train this model. Default: all.
        sync_ranks: set to False if the ranks are independent runs.
        maximize: maximise the loss, as in torch.
        foreach: accepted as in torch, and changes nothing.

    Examples:
        >>> optimizer = torchprox.ProxAdam(model.parameters(), weight_decay=0.01)
        >>> loss_fn(batch).backward()
        >>> optimizer.step()

    References:
        Loshchilov and Hutter, [Decoupled Weight Decay
        Regularization](https://arxiv.org/abs/1711.05101).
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
        fused: bool | None = None,
        calibrate: bool | None = None,
        capturable: bool = False,
        state_dtype: torch.dtype | None = None,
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
        options = {"betas": betas, "eps": eps, "nesterov": nesterov, "fused": fused}
        defaults = {"lr": lr, "weight_decay": weight_decay, "average": average, **options}
        ranks = Ranks(process_group, sync_ranks)
        metric = AdamMetric(METHOD, MomentLayout(state_dtype), calibrate, capturable)
        saliency = Saliency(metric.updater.method.betas)
        operators = ScaledProx(saliency, is_diagonal=True, capturable=capturable)
        super().__init__(params, defaults, solver, module, ranks, maximize, metric, operators, prox)

    def _adapted(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        if not adamw_state.is_adamws(state_dict):
            return state_dict
        header = [{key: self.param_groups[0][key] for key in ("format_version", "optimizer")}]
        self._template.begin(header)
        return adamw_state.adopted(state_dict, header[0], self.param_groups)
