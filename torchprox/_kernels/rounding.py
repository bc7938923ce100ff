"""Rounding to bfloat16 that loses no small change in the long run.

To the nearest value, a running mean with β = 0.999 would never move. Stochastic rounding goes up or
down in proportion to the distance. Its random number is here one a step, from the golden ratio's
sequence, which covers the interval more evenly than chance. So it costs no generator, resumes with
the step count, and is the same on every rank and for every way to cut a tensor.
"""

import math

import torch
from torch import Tensor

_GOLDEN = (math.sqrt(5) - 1) / 2
_DROPPED = 2**16
"""The values of the bits that float32 has beyond bfloat16's."""


def dither(step: int) -> int:
    return int((step + 1) * _GOLDEN % 1 * _DROPPED)


def round_into_(out: Tensor, x: Tensor, dither: int) -> None:
    """Store a float32 tensor, which this overwrites, in a bfloat16 one."""
    x.view(torch.int32).add_(dither).bitwise_and_(-_DROPPED)
    torch._foreach_copy_([out], [x])
