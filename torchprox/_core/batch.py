"""The loss of one step's batch, as a function of the weights."""

import math
from typing import Any

from torch import Tensor

from torchprox._core import tensors
from torchprox._core.closure_monitor import Closure
from torchprox._core.evaluator import Evaluator
from torchprox._core.ranks import Ranks
from torchprox._core.space import Scalar
from torchprox._core.tensors import Vector
from torchprox._core.weights import Changes, Weights


class Batch:
    """Evaluates first where the weights are, and then wherever it is asked to."""

    def __init__(self, weights: Weights, evaluator: Evaluator) -> None:
        self._weights = weights
        self._evaluator = evaluator
        self._kept_gradient: Vector | None = None
        self.params = weights.params
        self.loss: Scalar | None = None
        """Of what is minimised, which under ``maximize`` is not ``reported_loss``."""
        self.reported_loss: Scalar | None = None
        self.was_declined = False
        self.used = [False] * len(weights.params)
        """Which parameters the first evaluation gave a gradient."""

    def start(self) -> None:
        self.reported_loss = as_scalar(self._evaluator.first())
        self._weights.follow_shards()
        self.loss = self._minimised(self.reported_loss)
        self.used = self._weights.have_gradients()

    def gradient(self) -> Vector:
        """The first evaluation's gradient, without weight decay."""
        return self._kept_gradient or self._weights.gradient()

    def unedited_gradient(self) -> Vector:
        """The first gradient as the backward pass left it, before a trainer's clipping or hooks."""
        grads = self._evaluator.unedited_gradients
        return self.gradient() if grads is None else self._weights.gradient(grads)

    def at(
        self, point: Vector | Changes, closure: Closure | None = None
    ) -> tuple[Scalar | None, Vector]:
        """Loss and gradient at a point. The gradient lasts until the next evaluation."""
        self._keep_gradient()
        self._weights.visit(point)
        loss, gradient = self._minimised(self._evaluator.repeat(closure)), self._weights.gradient()
        if loss is None and (self.loss is not None or not any(self._weights.have_gradients())):
            # A closure that declines a point has no gradient there, which is not a gradient of 0.
            self.was_declined, gradient = True, tensors.scale(gradient, math.nan)
        return loss, gradient

    def gradient_at(self, point: Vector, closure: Closure | None = None) -> Vector:
        """A gradient that lasts, after which the weights are back."""
        gradient = tensors.clone(self.at(point, closure)[1])
        self._weights.restore()
        return gradient

    def full_gradient(self, ranks: Ranks) -> Vector:
        """The gradient over all the data, at the weights from before the step."""
        self._keep_gradient()
        self._weights.restore()
        self._evaluator.full(ranks)
        return tensors.clone(self._weights.gradient())

    def _minimised(self, returned: Any) -> Scalar | None:
        loss = as_scalar(returned)
        return -loss if loss is not None and self._weights.groups[0].get("maximize") else loss

    def _keep_gradient(self) -> None:
        if self._kept_gradient is None:
            # DDP's buckets and some closures write every gradient into the same memory.
            owners = {p: p.grad for p in self._weights.params if p.grad is not None}
            for param, copy in zip(owners, tensors.clone(list(owners.values())), strict=True):
                param.grad = copy
            self._kept_gradient = self._weights.gradient()


def as_scalar(loss: Any) -> Scalar | None:
    if not isinstance(loss, Tensor):
        return None if loss is None else float(loss)
    if loss.numel() != 1:
        raise ValueError(
            f"The closure must return one number, but gave shape {tuple(loss.shape)}. "
            "Return the loss that it called backward() on."
        )
    loss = loss.detach()
    return tensors.whole(loss).reshape(())
