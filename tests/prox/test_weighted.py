"""Each prox in a diagonal metric, against minimisers that know nothing of its formula."""

from itertools import combinations, product
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from tests.problems import F64, flat
from tests.prox.test_operators import PENALTIES
from torchprox import prox
from torchprox._core import chunks
from torchprox._distributed.chunked import ChunkedVector
from torchprox.optim.proximal.operators import CONVEX as WEIGHTED
from torchprox.prox import _pruning
from torchprox.prox._convex import weighted_prox
from torchprox.prox._inexact import solve_prox
from torchprox.prox._selection import least

CONVEX = [pair for pair in PENALTIES if type(pair[0]) in {*WEIGHTED, prox.Inexact}]
every_convex = pytest.mark.parametrize(
    ("operator", "penalty"), CONVEX, ids=[type(operator).__name__ for operator, _ in CONVEX]
)
seeds = st.integers(0, 10**6)


def draw(seed, shapes, spread=1.0, dtype=F64):
    torch.manual_seed(seed)
    centers = [2 * torch.randn(shape, dtype=dtype) for shape in shapes]
    return centers, [(spread * torch.randn_like(x)).exp() for x in centers]


def apply(operator, centers, steps):
    if isinstance(operator, prox.Inexact):
        return solve_prox(operator, centers, 1.0, steps)[0]
    return weighted_prox(operator, centers, steps)


def brute_force(operator, penalty, center, step):
    """For each choice of zeros the problem is smooth, and SLSQP solves it."""
    v, s, found = center.flatten().numpy(), step.flatten().numpy(), []
    constraints, bounds = [], (None, None)
    if isinstance(operator, prox.Box):
        bounds = operator.low, operator.high
    elif isinstance(operator, prox.L2Ball):
        constraints = [{"type": "ineq", "fun": lambda z: operator.radius**2 - z @ z}]
    elif isinstance(operator, prox.Simplex):
        sums = lambda z: z.reshape(center.shape).sum(operator.dim) - operator.total  # noqa: E731
        constraints, bounds = [{"type": "eq", "fun": sums}], (0, None)
    is_penalty = not constraints and bounds == (None, None)

    def objective(z, free):
        z = z * free
        value = penalty([torch.from_numpy(z).view(center.shape)]) if is_penalty else 0
        return float(value) + ((z - v) ** 2 / s).sum() / 2

    for free in map(np.array, product((0, 1), repeat=len(v)) if is_penalty else [[1] * len(v)]):
        options = dict(bounds=[bounds] * len(v), constraints=constraints, tol=1e-13)
        result = minimize(objective, v / 2, (free,), "SLSQP", **options)
        found.append((result.fun, list(result.x * free)))
    return torch.tensor(min(found)[1]).view(center.shape)


@every_convex
@pytest.mark.parametrize("seed", range(2))
def test_a_convex_prox_is_the_brute_force_minimiser(operator, penalty, seed):
    centers, steps = draw(seed, [(2, 2)])
    expected = brute_force(operator, penalty, centers[0], steps[0])
    torch.testing.assert_close(apply(operator, centers, steps)[0], expected, rtol=0, atol=1e-5)


@every_convex
@settings(max_examples=10)
@given(seed=seeds, spread=st.sampled_from([0, 1, 3]))
def test_the_result_satisfies_the_prox_inequality(operator, penalty, seed, spread):
    v, s = draw(seed, [(3, 4), (2, 2, 3)], min(spread, 1 + 2 * (type(operator) in WEIGHTED)))
    untouched = flat(v + s)
    z = apply(operator, v, s)
    assert torch.equal(flat(v + s), untouched)
    assert penalty(z) < torch.inf
    for distance in (1e-3, 1e-3, 0.1, 3):
        nearby = [x + distance * torch.randn_like(x) for x in z]
        y = nearby if penalty(nearby) < torch.inf else operator(nearby, 1.0)
        gain = ((flat(v) - flat(z)) / flat(s)) @ (flat(y) - flat(z))
        assert gain <= penalty(y) - penalty(z) + 1e-6


@every_convex
@pytest.mark.parametrize("step", [0.0, 0.3])
def test_equal_steps_give_the_plain_prox(operator, penalty, step):
    v, _ = draw(0, [(3, 4), (2, 2, 3)])
    steps = [torch.full_like(x, step) for x in v]
    torch.testing.assert_close(apply(operator, v, steps), list(operator(v, step)))


@pytest.mark.parametrize("operator", [operator for operator, _ in CONVEX[:-1]], ids=repr)
def test_float32_copes_with_steps_of_every_size(operator):
    v, s = draw(1, [(30, 40)], spread=3)
    s[0][::3, ::2] = 0
    narrow = weighted_prox(operator, [v[0].float()], [s[0].float()])[0]
    torch.testing.assert_close(
        narrow.double(), weighted_prox(operator, v, s)[0], rtol=1e-3, atol=1e-3
    )


def cheapest(costs, count, allowed):
    """The least cost of so many zeros, by trying all sets."""
    values = flat(costs).tolist()
    sets = filter(allowed, map(set, combinations(range(len(values)), count)))
    return min(sum(values[i] for i in chosen) for chosen in sets)


def choose(operator, costs, share):
    masks = [torch.empty_like(cost, dtype=torch.bool) for cost in costs]
    for index, rows, mask in _pruning.choose(operator, ChunkedVector.of(costs), share):
        rows.of(masks[index]).copy_(mask)
    return masks


@given(
    seed=seeds,
    share=st.floats(0, 1),
    limit=st.floats(0.1, 1),
    ties=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_the_selection_in_chunks_equals_a_stable_sort(seed, share, limit, ties, dtype):
    _, costs = draw(seed, [(9, 3), (1,), (0,), (20,), (5, 4)], spread=4)
    costs = [(cost.round() if ties else cost).to(dtype) for cost in costs]
    limits = [round(limit * cost.numel()) for cost in costs]
    ranks = flat(cost.flatten().argsort(stable=True).argsort() for cost in costs)
    is_offered = ranks < flat(torch.full_like(c, n) for c, n in zip(costs, limits, strict=True))
    order = flat(costs).where(is_offered, torch.inf).argsort(stable=True)
    count = round(share * sum(limits))
    with mock.patch.object(chunks, "MAX_CPU_NUMEL", 7):
        chosen = flat(mask for *_, mask in least(ChunkedVector.of(costs), count, limits, dtype))
    assert set(chosen.nonzero().flatten().tolist()) == set(order[:count].tolist())


def cost_of(costs, masks):
    return (flat(costs) * flat(masks)).sum().item()


@given(seed=seeds, fraction=st.floats(0, 0.8), ties=st.booleans())
def test_sparsity_makes_the_cheapest_zeros_that_leave_each_tensor_a_weight(seed, fraction, ties):
    _, costs = draw(seed, [(2, 3), (4,)], spread=2)
    costs = [cost.round() for cost in costs] if ties else costs
    masks, count = choose(prox.Sparsity(fraction), costs, fraction), round(10 * fraction)
    best = cheapest(costs, count, lambda s: not ({*range(6)} <= s or {*range(6, 10)} <= s))
    assert flat(masks).sum() == count
    assert not any(mask.all() for mask in masks)
    assert cost_of(costs, masks) == pytest.approx(best)


@given(seed=seeds, dim=st.sampled_from([0, 1, -2]), count=st.integers(0, 4))
def test_sparsity_by_slices_makes_the_cheapest_ones(seed, dim, count):
    _, costs = draw(seed, [(3, 3), (3, 3, 2)], spread=2)
    masks = choose(prox.Sparsity(count / 6, dim=dim), costs, count / 6)
    slices = [part for mask in masks for part in mask.unbind(dim)]
    sums = [part.sum() for cost in costs for part in cost.unbind(dim)]
    assert sum(part.all() for part in slices) == sum(part.any() for part in slices) == count
    best = cheapest(sums, count, lambda s: not ({0, 1, 2} <= s or {3, 4, 5} <= s))
    assert cost_of(costs, masks) == pytest.approx(best)


@given(seed=seeds, n=st.integers(1, 4), progress=st.sampled_from([0.4, 1]), ties=st.booleans())
def test_n_of_m_makes_the_cheapest_zeros_that_fit_its_pattern(seed, n, progress, ties):
    _, costs = draw(seed, [(1, 4, 2), (1, 4)])
    costs = [cost.round() for cost in costs] if ties else costs
    runs, share = [{0, 2, 4, 6}, {1, 3, 5, 7}, {8, 9, 10, 11}], progress * (1 - n / 4)
    masks, count = choose(prox.NofM(n, 4), costs, share), round(12 * share)
    chosen = set(flat(masks).nonzero().flatten().tolist())

    def allowed(zeros):
        return all(len(zeros & run) <= 4 - n for run in runs)

    assert len(chosen) == count
    assert allowed(chosen)
    assert cost_of(costs, masks) == pytest.approx(cheapest(costs, count, allowed))
