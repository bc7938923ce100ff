"""ProxSkip's control variate h (Mishchenko et al., 2022), around a prox of step τ.

τ is a number, or a tensor for each of the weights' tensors.
"""

import torch

from torchprox._core import Vector, tensors

CONTROL = "control_variate"
"""The state key of h."""


def prox_centers(x: Vector, h: Vector, tau: float | Vector) -> Vector:
    """x − τh, the prox's argument."""
    if isinstance(tau, list):
        return tensors.foreach(torch._foreach_addcmul, x, tau, h, value=-1)
    return tensors.add(x, h, -tau)


def update_control_variate_(h: Vector, x: Vector, after: Vector, gain: float | Vector) -> None:
    """h ← h + gain·(x⁺ − x), where the paper's gain is 1/τ."""
    jump = tensors.sub(after, x)
    if isinstance(gain, list):
        tensors.foreach(torch._foreach_addcmul_, h, jump, gain)
    else:
        tensors.add_(h, jump, gain)
