"""One step's view of its batch, weights and state, as a transaction."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchprox._core import tensors
from torchprox._core.coins import derive_seed, uniform
from torchprox._core.evaluator import Closure, Evaluator
from torchprox._core.interrupts import uninterrupted
from torchprox._core.ranks import Ranks
from torchprox._core.space import Scalar, Space
from torchprox._core.tensors import Vector
from torchprox._core.weights import Group, Weights


class Objective:
    """The loss of one step's batch, as a function of the weights.

    A vector is a list with one tensor for each trainable parameter, in the optimizer's order, in
    float32 or wider. Under FSDP2 it holds this rank's shards. Do not edit the vectors you get.
    """

    def __init__(self, weights: Weights, evaluator: Evaluator, ranks: Ranks) -> None:
        self._weights = weights
        self._evaluator = evaluator
        self._ranks = ranks
        self._options: Group = weights.options
        self._staged: dict[str, list[Any]] = {}
        self._staged_counters: dict[str, Any] = {}
        self._kept_gradient: Vector | None = None
        self._committed = False
        self._loss: Scalar | None = None
        self._used = [False] * len(weights.params)

    @property
    def point(self) -> Vector:
        """The weights before the step."""
        return self._weights.point

    @property
    def step(self) -> int:
        """The number of steps taken before this one."""
        return self._options["step"]

    @property
    def index(self) -> int | None:
        """Which component of a finite sum this batch is, if the step was told."""
        return self._evaluator.index

    def gradient(self, at: Vector | None = None) -> Vector:
        """The batch's gradient, without weight decay. Costs an evaluation if ``at`` is given."""
        if at is None:
            return self._kept_gradient or self._weights.gradient()
        return self._gradient_of(None, at)

    def full_gradient(self) -> Vector:
        """The gradient over all the data at ``point``. Costs a call of ``full_closure``."""
        self._keep_gradient()
        self._weights.restore()
        self._evaluator.full(self._ranks)
        self._mark_used()
        return tensors.clone(self._weights.gradient())

    def state(self, name: str) -> list[Any]:
        """Each parameter's entry of this name in the optimizer's state."""
        if name in self._staged:
            return self._staged[name]
        values = [state.get(name) for state in self._weights.states]
        return list(map(tensors.local, values)) if self._weights.sharded else values

    def stage(self, name: str, values: list[Any]) -> None:
        """Replace those entries, provided that the step completes."""
        if name not in self._weights.states[0]:
            raise KeyError(f"{name!r} is not in the state. Declare it in initial_state.")
        # The weights and the state are about to change, and these may be views of either.
        self._stage(name, [v.detach().clone() if isinstance(v, Tensor) else v for v in values])

    def coin(self, name: str, probability: float) -> bool:
        """A coin that depends on the seed, the step and its name alone."""
        return uniform(self._seed(name)) < probability

    # The rest is for the optimizers.

    @cached_property
    def _space(self) -> Space:
        alone = self._ranks.size == 1 and not self._weights.sharded
        shares = [1.0 if alone else self._ranks.share(p) for p in self._weights.params]
        return Space(shares, self._ranks)

    def _seed(self, *names: int | str) -> int:
        return derive_seed(self._options.get("seed", 0), self.step, *names)

    def _stage(self, name: str, values: list[Any]) -> None:
        self._staged[name] = values

    def _unstage(self, *names: str) -> None:
        for name in names:
            self._staged.pop(name, None)

    def _stage_counters(self, **values: Any) -> None:
        self._staged_counters.update(values)

    def _clipped(self, gradient: Vector) -> Vector:
        clipping = self._evaluator.clipping
        if clipping is None:
            return gradient
        return tensors.scale(gradient, clipping.factors(gradient, self._space))

    def _start(self) -> None:
        self._loss = _as_scalar(self._evaluator.first())
        self._used = [param.grad is not None for param in self._weights.params]
        if any(self._used):
            self._mark_used()

    def _mark_used(self) -> None:
        """Remember which parameters have ever had a gradient, in methods that keep that."""
        if "used" in self._weights.states[0]:
            pairs = zip(self.state("used"), self._weights.params, strict=True)
            self._stage("used", [used or param.grad is not None for used, param in pairs])

    def _decays(self) -> list[float]:
        """Each parameter's weight decay. As in torch, one without a gradient is not decayed.

        A corrected step moves parameters that its own batch does not use, so there any gradient
        so far counts: decay on some steps only would shift the optimum.
        """
        used = self.state("used") if "used" in self._weights.states[0] else self._used
        decays = self._weights.option("weight_decay")
        return [decay * counts for decay, counts in zip(decays, used, strict=True)]

    def _evaluate(self, at: Vector, closure: Closure | None = None) -> tuple[Any, Vector]:
        """Loss and gradient at a point. The gradient lasts until the next evaluation."""
        self._keep_gradient()
        self._weights.visit(at)
        return _as_scalar(self._evaluator.repeat(closure)), self._weights.gradient()

    def _gradient_of(self, closure: Closure | None, at: Vector) -> Vector:
        gradient = tensors.clone(self._evaluate(at, closure)[1])
        self._weights.restore()
        return gradient

    def _keep_gradient(self) -> None:
        # DDP's buckets and some closures write every gradient into the same memory.
        if self._kept_gradient is None:
            self._kept_gradient = tensors.clone(self._weights.gradient())

    @contextmanager
    def _commit(self, is_step: bool = True) -> Iterator[Vector]:
        """Make the step real. The block edits the yielded weights in place, and must not fail."""
        with uninterrupted():
            self._committed = True
            with self._weights.editing() as point:
                self._store_staged()
                yield point
            self._evaluator.finish()
            self._options.update(self._staged_counters)
            self._options["step"] += is_step
            self._options["gradient_evaluations"] += self._evaluator.evaluations

    def _store_staged(self) -> None:
        copies: defaultdict[str, Vector] = defaultdict(list)
        for name, values in self._staged.items():
            for state, value in zip(self._weights.states, values, strict=True):
                if isinstance(state.get(name), Tensor):
                    copies["to"].append(tensors.local(state.get(name)))
                    copies["from"].append(value)
                elif value is not None:
                    state[name] = value
        tensors.copy_(copies["to"], copies["from"])
        self._staged = {}

    def _rollback(self) -> None:
        if not self._committed:
            with uninterrupted(), torch.no_grad():
                self._weights.restore()
                self._evaluator.abort()


def _as_scalar(loss: Any) -> Scalar | None:
    if not isinstance(loss, Tensor):
        return None if loss is None else float(loss)
    if loss.numel() != 1:
        raise ValueError(
            f"The closure must return one number, but gave shape {tuple(loss.shape)}. "
            "Return the loss that it called backward() on."
        )
    loss = loss.detach()
    return (loss.full_tensor() if tensors.is_sharded(loss) else loss).reshape(())
