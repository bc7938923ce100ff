"""(L0, L1)-smoothness from the secants that a training run has seen."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ._conditions import as_array, require


class GeneralizedSmoothness(NamedTuple):
    """The constants of ‖∇²f(x)‖ ≤ L0 + L1‖∇f(x)‖."""

    L0: float
    L1: float


def fit_l0_l1(
    gradient_norms: Sequence[float], local_smoothness: Sequence[float]
) -> GeneralizedSmoothness:
    """Fit the lowest line L0 + L1·g, with L0, L1 ≥ 0, that no observed pair lies above.

    The pairs are ‖∇f_i(x)‖ and ‖∇f_i(z) − ∇f_i(x)‖/‖z − x‖, as in an optimizer's ``last_step``.
    Smoothness is an upper bound, so this is an envelope, lowest on average over the pairs, and
    not a regression. It vouches only for the directions and points that the run has visited.

    Pairs with a missing or non-finite entry are dropped. With no pair left the result is (0, 0),
    and where the pairs cannot tell L0 from L1 it has L1 = 0.
    """
    g, s = as_array(gradient_norms), as_array(local_smoothness)
    require(
        g.ndim == 1 and g.shape == s.shape, "two lists of one length", shapes=(g.shape, s.shape)
    )
    finite = np.isfinite(g) & np.isfinite(s)
    g, s = g[finite], s[finite]
    if not g.size:
        return GeneralizedSmoothness(0.0, 0.0)
    require(min(g.min(), s.min()) >= 0, "pairs >= 0", smallest=min(g.min(), s.min()))

    # The best line of all touches the upper hull above the mean of g. The cost is convex in the
    # slope, so the signs of L0 and L1 are met by clipping it.
    slope = 0.0
    for (g0, s0), (g1, s1) in pairwise(_upper_hull(g, s)):
        if g0 <= g.mean() < g1:
            slope = max(0.0, (s1 - s0) / (g1 - g0))
    if slope and not s[g == 0].any():
        slope = min(slope, float((s[g > 0] / g[g > 0]).max()))
    return GeneralizedSmoothness(max(0.0, float((s - slope * g).max())), slope)


def _upper_hull(g: np.ndarray, s: np.ndarray) -> list[tuple[float, float]]:
    highest = dict(sorted(zip(g.tolist(), s.tolist(), strict=True)))
    hull: list[tuple[float, float]] = []
    for x, y in highest.items():
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (y1 - y0) * (x - x0) > (y - y0) * (x1 - x0):
                break
            hull.pop()
        hull.append((x, y))
    return hull
