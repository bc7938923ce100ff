"""What a parameter's shape says of its layer."""

import math
from collections.abc import Sequence

MIN_MATRIX_SIDE = 16
"""A last axis that is shorter than this is taken for a convolution's kernel."""


def squeezed(shape: Sequence[int]) -> tuple[int, ...]:
    """The shape without the axes of length one, which only serve broadcasting.

    A convolution with one output channel keeps that axis, since all the others are its inputs.
    """
    own = tuple(length for length in shape if length != 1)
    is_one_filter = len(own) > 2 and shape[0] == 1 and own[-1] < MIN_MATRIX_SIDE
    return (1, *own) if is_one_filter else own


def is_matrix(shape: Sequence[int]) -> bool:
    return len(squeezed(shape)) > 1


def inputs(shape: Sequence[int]) -> int:
    """A bias is as small as its layer's weights, so its length stands in for their inputs."""
    own = squeezed(shape)
    return math.prod(own[1:] or own)


def outputs(shape: Sequence[int]) -> int:
    return squeezed(shape)[0] if is_matrix(shape) else 1
