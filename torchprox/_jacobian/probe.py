"""Backward passes through one residual, and the random one that checks a Jacobian."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core import tensors


class Probe:
    """Holds Jᵀc for a random c, as autograd computes it.

    Attributes:
        used: the places of the parameters that the residual depends on.
    """

    def __init__(self, residual: Tensor, params: list[Tensor], precision: float) -> None:
        self.residual, self.params, self.precision = residual, params, precision
        self.passes = 0
        generator = torch.Generator().manual_seed(0)
        random = torch.randn(residual.numel(), generator=generator, device="cpu")
        self.cotangent = random.to(residual)
        gradients = enumerate(self.backward(self.cotangent, params))
        self._truth = {place: flat(g) for place, g in gradients if g is not None}
        self.used = list(self._truth)

    def backward(self, cotangent: Tensor, inputs: Sequence[Any], **options: bool) -> Sequence[Any]:
        self.passes += 1
        cotangent = cotangent.view(self.residual.shape)
        return torch.autograd.grad(
            self.residual, inputs, cotangent, retain_graph=True, allow_unused=True, **options
        )

    def confirms(self, place: int, product: Tensor, size: Tensor) -> bool:
        """Whether this is a parameter's part of Jᵀc. ``size`` is that of the terms of its sum."""
        error = torch.dist(product.flatten(), self._truth[place].to(product))
        return bool(error <= self.precision**0.5 * size)


def flat(gradient: Tensor) -> Tensor:
    return tensors.plain(gradient.to_dense()).flatten()
