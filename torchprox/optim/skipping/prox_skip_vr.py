"""ProxSkip on a variance-reduced gradient."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._core import Closure, Group, Request, State, Step, Vector, Zeros, checks, tensors
from torchprox._core.part import RankLocal
from torchprox._core.step import Totals
from torchprox.compressors import Compressor
from torchprox.corrections import _anchor as anchor
from torchprox.optim.base import needs_closure
from torchprox.optim.model_averager import sync_group
from torchprox.optim.operators import Prox
from torchprox.optim.skipping.base import SkippingOptimizer
from torchprox.optim.skipping.descent import Estimator


class ProxSkipVR(SkippingOptimizer):
    """``ProxSkip`` on the L-SVRG estimator g = Q(∇f_i(x) − ∇f_i(y)) + ∇f(y).

    After each step the anchor y jumps to the weights from before it with probability ``q``.
    Minibatch noise then vanishes at the optimum. With a compressor Q and ``Consensus`` it is HUB.

    Args:
        params: parameters, or groups of them.
        lr: γ, as sensitive as SGD's.
        p: the probability of a prox.
        q: about one over the number of batches in an epoch balances the costs.
        prox: an operator from ``torchprox.prox``, a function of (tensor, step), or None.
        compressor: Q, from ``torchprox.compressors``. Default: none.
        seed: decides which steps apply the prox, and when the anchor moves.
        weight_decay: adds ``weight_decay``·‖x‖²/2 to f.
        momentum: a heavy ball on the corrected gradient.
        periodic: apply the prox every round(1/p) steps, not at random.
        module: the model. A step whose closure fails then restores its buffers.
        sync_ranks: set to False if the ranks are independent runs.
        maximize: maximise the loss, as in torch.
        foreach: accepted as in torch, and changes nothing.

    Examples:
        >>> l1 = torchprox.prox.L1(1e-3)
        >>> full_closure = torchprox.FullClosure(model, loader, loss_fn)
        >>> optimizer = torchprox.ProxSkipVR(model.parameters(), lr=0.1, prox=l1, q=0.1)
        >>> loss = optimizer.step(closure, full_closure)
        >>> optimizer.apply_prox()  # when training ends

    References:
        Malinovsky et al., [Variance Reduced ProxSkip](https://arxiv.org/abs/2207.04338).
        Hu and Huang, *Tighter Analysis for ProxSkip*, ICML 2023.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 0.01,
        *,
        p: float = 0.1,
        q: float = 0.01,
        prox: Prox = None,
        compressor: Compressor | None = None,
        seed: int = 0,
        weight_decay: float = 0.0,
        momentum: float = 0.0,
        periodic: bool = False,
        module: nn.Module | None = None,
        sync_ranks: bool = True,
        maximize: bool = False,
        foreach: bool | None = None,
    ) -> None:
        if compressor is not None and not isinstance(compressor, Compressor):
            raise TypeError(f"compressor must be one such as RandK(10), but got {compressor!r}.")
        steps = dict(lr=lr, weight_decay=weight_decay, momentum=momentum, q=q)
        defaults = dict(steps, prox=prox, p=p, seed=seed, periodic=periodic)
        super().__init__(
            params, defaults, module, sync_ranks, maximize, estimator=_Anchored(compressor)
        )

    @needs_closure
    def step(  # type: ignore[override]
        self,
        closure: Closure | Sequence[Closure],
        full_closure: Closure | None = None,
    ) -> Any:
        """Take one step, and return the loss from before it.

        Args:
            closure: computes the batch's loss, calls ``backward`` on it and returns it. For HUB,
                a list with one closure for each sampled client: each is compressed on its own,
                and the first one's loss is returned.
            full_closure: the same for the mean loss over all of this rank's data; see
                ``FullClosure``. It is called only when the anchor moves.
        """
        if not isinstance(closure, Sequence):
            return self._step(Request(closure, full_closure))
        if not closure:
            raise ValueError("The list of closures is empty. Pass one for each sampled client.")
        return self._step(Request(closure[0], full_closure, others=closure[1:]))


class _Anchored(Estimator, RankLocal):
    ranges = {"q": checks.PROBABILITY}
    shared = ("q",)
    local_state = {"anchor_size": 0}
    reevaluates = True

    def __init__(self, compressor: Compressor | None) -> None:
        self._compressor = compressor

    def __call__(self, step: Step) -> Vector | None:
        estimate = self._estimate(step) if step.evaluate() else None
        anchor.report_distance(step)
        return estimate

    def drop_if_not_finite(self, step: Step, gradient: Vector) -> Vector | None:
        if (
            drop_if_not_finite := super().drop_if_not_finite(step, gradient)
        ) is None:  # the anchor may be the cause
            step.stage("anchor_size", [0] * len(gradient))
        return drop_if_not_finite

    def initial_state(self, zeros: Zeros, group: Group) -> State:
        return {**anchor.initial_state(zeros), "used": False}

    def _estimate(self, step: Step) -> Vector | None:
        if stale := anchor.is_stale(step):
            anchor.move(step)
        estimate = tensors.clone(step.state("full_gradient"))
        if not stale:  # or else x = y, and every difference is zero
            clients = [None, *step.evaluator.request.others]
            for number, client in enumerate(clients):
                tensors.add_(estimate, self._difference(step, client, number), 1 / len(clients))
            if step.coin("anchor", step.options["q"]):
                anchor.move(step)
        # A gradient scaler sees the first evaluation only, and any of the others may overflow.
        if step.evaluator.may_overflow or step.batch.was_declined:
            norms = step.space.read([estimate, step.state("full_gradient")])
            if not math.isfinite(sum(norms)):
                step.unstage(*anchor.KEYS)
                step.run_state(Totals).skipped_steps += 1
                return None
        return step.clipped(estimate)

    def _difference(self, step: Step, client: Closure | None, number: int) -> Vector:
        batch = step.batch
        there = batch.gradient_at(step.state("anchor"), client)
        here = batch.gradient() if client is None else batch.gradient_at(step.weights.point, client)
        difference = tensors.add_into(there, here, there, -1.0)
        if self._compressor is None:
            return difference
        return self._compressor(difference, step.seed("compressor", sync_group(step).rank, number))
