"""Backward passes through one residual, and the random one that checks a Jacobian."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchprox._core import graph, tensors


class Pullback:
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
        with _naming_obstacles(residual):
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


@contextmanager
def _naming_obstacles(residual: Tensor) -> Iterator[None]:
    """Two kinds of graph cannot be differentiated several times."""
    if any(node.name() == "CheckpointFunctionBackward" for node in graph.nodes(residual)):
        raise ValueError(
            "GaussNewton cannot see the weights inside a reentrant checkpoint. Pass "
            "use_reentrant=False to checkpoint()."
        )
    try:
        yield
    except RuntimeError as error:
        if "donated buffers" not in str(error):
            raise
        raise ValueError(
            "GaussNewton differentiates each graph several times, which torch.compile has ruled "
            "out. Leave the model uncompiled, which also gives the fastest Jacobian; or set "
            "torch._functorch.config.donated_buffer = False before compiling."
        ) from error


def flat(gradient: Tensor) -> Tensor:
    return tensors.plain(gradient.to_dense()).flatten()
