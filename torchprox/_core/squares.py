"""Marks the squares in a loss, and finds them again in its graph."""

import torch
from torch import Tensor

_MARK = "torchprox.mean_square"


def mean_square(residual: Tensor) -> Tensor:
    """``residual.square().mean()``, which also shows ``solvers.GaussNewton`` the residuals.

    It has that value and that gradient under any optimizer. A loss may weight and add several of
    these, and other terms.

    Args:
        residual: what should be zero, in any shape.
    """
    if not isinstance(residual, Tensor):
        raise TypeError(
            f"mean_square takes one tensor, but got {type(residual).__name__}. For several "
            "residuals, add up one mean_square for each."
        )
    mean = residual.square().mean()
    if not torch.compiler.is_compiling() and mean.grad_fn is not None and not mean.is_complex():
        mean.grad_fn.metadata[_MARK] = True  # type: ignore[index]
    return mean
