"""ProxSkip, and its variance-reduced form."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._core import tensors
from torchprox._core.evaluator import Closure
from torchprox._core.objective import Objective
from torchprox._core.tensors import Vector
from torchprox._core.weights import Group
from torchprox.compressors import Compressor
from torchprox.corrections._anchor import Anchor
from torchprox.optim.operators import Prox
from torchprox.optim.prox_skipping import ProxSkipping


class ProxSkip(ProxSkipping):
    """Gradient steps on f that apply the prox of a penalty ψ only with probability ``p``::

        x̂ = x − γ(∇f(x) − h)
        x⁺ = prox_{τψ}(x̂ − τh) with probability p, and otherwise x̂        τ = γ/p
        h⁺ = h + (x⁺ − x̂)/τ

    On minibatches this is SProxSkip. The defaults are the published algorithm. Between proxes
    the weights are neither sparse nor feasible, so end training with :meth:`apply_prox`.

    Args:
        params: parameters, or groups of them. ``p``, ``seed``, ``periodic`` and
            ``average_buffers`` hold for all groups; the other options may differ.
        lr: γ, as sensitive as SGD's.
        p: the probability of a prox.
        prox: an operator from :mod:`torchprox.prox`, a function of (tensor, step), or None.
        seed: decides which steps apply the prox.
        weight_decay: adds ``weight_decay``·‖x‖²/2 to f.
        momentum: a heavy ball on ∇f(x) − h.
        periodic: apply the prox every round(1/p) steps, not at random.
        strength: scales the update of h. With 0 and ``Consensus`` this is local SGD.
        control_decay: the fraction of h that each prox forgets. Any but 0 leaves a bias.
        upfront: add a whole round's τh in its first step, and nothing in the others. A
            heuristic that helps nets; it needs ``control_decay`` > 0, best equal to ``strength``.
        outer_lr: with ``Consensus``, scales each round's mean displacement.
        outer_momentum: with ``Consensus``, Nesterov momentum on those displacements.
        average_buffers: with ``Consensus``, rounds average ``module``'s buffers too.
        module: the model. A step whose closure fails then restores its buffers.
        sync_ranks: set to False if the ranks of a process group are independent runs.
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
    ) -> None:
        defaults = {
            "lr": lr,
            "p": p,
            "prox": prox,
            "seed": seed,
            "weight_decay": weight_decay,
            "momentum": momentum,
            "periodic": periodic,
            "strength": strength,
            "control_decay": control_decay,
            "upfront": upfront,
            "outer_lr": outer_lr,
            "outer_momentum": outer_momentum,
            "average_buffers": average_buffers,
        }
        super().__init__(params, defaults, module, sync_ranks)


class ProxSkipVR(ProxSkipping):
    """:class:`ProxSkip` on the L-SVRG estimator g = Q(∇f_i(x) − ∇f_i(y)) + ∇f(y).

    After each step the anchor y jumps to the weights from before it with probability ``q``.
    Minibatch noise then vanishes at the optimum. With a compressor Q and ``Consensus`` it is HUB.

    Args:
        q: about one over the number of batches in an epoch balances the costs.
        compressor: Q, from :mod:`torchprox.compressors`. Default: none.

    The other arguments are :class:`ProxSkip`'s.
    """

    _SHARED: ClassVar[tuple[str, ...]] = (*ProxSkipping._SHARED, "q")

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
    ) -> None:
        if compressor is not None and not isinstance(compressor, Compressor):
            raise TypeError(f"compressor must be one such as RandK(10), but got {compressor!r}.")
        self._compressor = compressor
        self._anchor = Anchor()
        defaults = {
            "lr": lr,
            "p": p,
            "q": q,
            "prox": prox,
            "seed": seed,
            "weight_decay": weight_decay,
            "momentum": momentum,
            "periodic": periodic,
        }
        super().__init__(params, defaults, module, sync_ranks)

    def step(
        self,
        closure: Closure | Sequence[Closure] | None = None,
        full_closure: Closure | None = None,
    ) -> Any:
        """Take one step, and return the loss from before it.

        Args:
            closure: computes the batch's loss, calls ``backward`` on it and returns it. For HUB,
                a list with one closure for each sampled client: each is compressed on its own,
                and the first one's loss is returned.
            full_closure: the same for the mean loss over all of this rank's data; see
                :class:`FullClosure`. It is called only when the anchor moves.
        """
        if not isinstance(closure, Sequence):
            return self._step(closure, full_closure)
        if not closure:
            raise ValueError("The list of closures is empty. Pass one for each sampled client.")
        return self._step(closure[0], full_closure, others=closure[1:])

    @property
    def _reevaluates(self) -> bool:
        return True

    def _initial_state(self, zeros: Callable[[], Tensor], group: Group) -> dict[str, Any]:
        anchor = self._anchor.initial_state(zeros)
        return {**super()._initial_state(zeros, group), **anchor, "used": False}

    def _estimate(self, batch: Objective) -> Vector | None:
        if super()._estimate(batch) is None:
            return None
        if stale := self._anchor.is_stale(batch):
            self._anchor.move(batch)
        estimate = tensors.clone(batch.state("full_gradient"))
        if not stale:  # or else x = y, and every difference is zero
            clients = [None, *batch._evaluator.others]
            for number, client in enumerate(clients):
                tensors.add_(estimate, self._difference(batch, client, number), 1 / len(clients))
            if batch.coin("anchor", batch._options["q"]):
                self._anchor.move(batch)
        # A gradient scaler sees the first evaluation only, and any of the others may overflow.
        if torch.float16 in batch._evaluator.dtypes:
            norms = batch._space.read([estimate, batch.state("full_gradient")])
            if not math.isfinite(sum(norms)):
                batch._unstage("anchor", "full_gradient", "anchor_step", "anchor_size")
                batch._stage_counters(skipped_steps=batch._options["skipped_steps"] + 1)
                return None
        return batch._clipped(estimate)

    def _difference(self, batch: Objective, client: Closure | None, number: int) -> Vector:
        there = batch._gradient_of(client, batch.state("anchor"))
        here = batch.gradient() if client is None else batch._gradient_of(client, batch.point)
        difference = tensors.sub(here, there)
        if self._compressor is None:
            return difference
        hub = self._consensus._ranks.rank if self._consensus else 0
        return self._compressor(difference, batch._seed("compressor", hub, number))
