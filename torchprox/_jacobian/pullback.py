"""Backward passes through one residual, and the random one that checks a Jacobian."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchprox._core import graph, tensors


class Pullback:
    """Holds Jᵀc for a random c, as autograd computes it.

    Args:
        rows: the flat indices of the residuals that J has a row for. None for all.

    Attributes:
        used: the places of the parameters that the residual depends on.
    """

    def __init__(
        self, residual: Tensor, rows: Tensor | None, params: list[Tensor], precision: float
    ) -> None:
        self.residual, self.params, self.precision = residual, params, precision
        self.rows = (torch.arange(residual.numel()) if rows is None else rows).to(residual.device)
        self.count, self.passes, self._is_sample = len(self.rows), 0, rows is not None
        generator = torch.Generator().manual_seed(0)
        random = torch.randn(self.count, generator=generator, device="cpu")
        self.cotangent = random.to(residual)
        with _naming_obstacles(residual):
            gradients = enumerate(self.backward(self.cotangent, params))
        self._truth = {place: flat(g) for place, g in gradients if g is not None}
        self.used = list(self._truth)

    def backward(self, cotangent: Tensor, inputs: Sequence[Any], **options: bool) -> Sequence[Any]:
        self.passes += 1
        if self._is_sample:  # It may have every row, in another order.
            cotangent = cotangent.new_zeros(self.residual.numel()).index_copy(
                0, self.rows, cotangent
            )
        cotangent = cotangent.view(self.residual.shape)
        return torch.autograd.grad(
            self.residual, inputs, cotangent, retain_graph=True, allow_unused=True, **options
        )

    def confirms(self, place: int, product: Tensor, size: Tensor, noise: float = 0.0) -> bool:
        """Whether this is a parameter's part of Jᵀc. ``size`` is that of the terms of its sum."""
        error = torch.dist(product, self._truth[place].to(product))
        return bool(error <= self.precision**0.5 * size + noise)

    def rounding(self) -> float:
        """Of Jᵀc. Nothing else is left of a part whose terms cancel, as near a solution."""
        return (
            16 * self.precision * math.hypot(*(float(part.norm()) for part in self._truth.values()))
        )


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
