import copy
import math
import random
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from torch import nn
from torch.autograd.functional import hessian, jacobian
from torch.utils.data import DataLoader, TensorDataset

from torchprox import theory

ESTIMATORS = [theory.estimate_smoothness, theory.estimate_similarity, theory.estimate_variance]


def exact_constants(hessians):
    hessians = hessians.double()
    deviations = hessians - hessians.mean(0)
    norms = [hessians.mean(0), hessians, (deviations @ deviations).mean(0)]
    L, L_max, delta2 = (torch.linalg.eigvalsh(matrix).abs().max().item() for matrix in norms)
    return L, L_max, math.sqrt(delta2)


def estimated_constants(*problem):
    return (
        theory.estimate_smoothness(*problem),
        theory.estimate_smoothness(*problem, per_batch=True),
        theory.estimate_similarity(*problem),
    )


@pytest.mark.parametrize(
    ("d", "shift", "sign"),
    [(1, 0, 1), (3, 0, 1), (100, 0, 1), (20, 0, -1), (20, 1e4, 1)],
    ids=["scalar", "small", "flat spectrum", "concave", "nearly alike"],
)
def test_constants_of_quadratics(d, shift, sign):
    bases = torch.linalg.qr(torch.randn(4, d, d)).Q
    hessians = sign * (bases * (1 + 9 * torch.rand(4, 1, d))) @ bases.mT + shift * torch.eye(d)
    x = torch.randn(d, requires_grad=True)
    estimates = estimated_constants([x], lambda A: x @ A @ x / 2, hessians)
    assert estimates == pytest.approx(exact_constants(hessians), rel=0.02)


def test_one_sharp_direction_among_many_is_found():
    curvature = torch.ones(100_000)
    curvature[7] = 2
    x = torch.zeros(100_000, requires_grad=True)
    estimate = theory.estimate_smoothness([x], lambda c: (c * x**2).sum() / 2, [curvature])
    assert estimate == pytest.approx(2, rel=0.01)


def test_constants_of_a_network_match_its_dense_hessians():
    model = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)).double()
    model[0].bias.requires_grad_(False)
    model.unused = nn.Parameter(torch.ones(2, dtype=torch.float64))
    batches = [torch.randn(5, 3, dtype=torch.float64) for _ in range(3)]
    free = {name: p for name, p in model.named_parameters() if p.requires_grad}

    def flat_loss(flat, batch):
        pieces = zip(free.items(), flat.split([p.numel() for p in free.values()]), strict=True)
        weights = {name: piece.view_as(p) for (name, p), piece in pieces}
        return torch.func.functional_call(model, weights, batch).square().mean()

    flat = nn.utils.parameters_to_vector(free.values()).detach()
    losses = [partial(flat_loss, batch=batch) for batch in batches]
    hessians = torch.stack([hessian(loss, flat) for loss in losses])
    gradients = torch.stack([jacobian(loss, flat) for loss in losses])
    problem = (model, lambda batch: model(batch).square().mean(), batches)
    assert estimated_constants(*problem) == pytest.approx(exact_constants(hessians), rel=0.02)
    variance = gradients.var(0, correction=0).sum().item()
    assert theory.estimate_variance(*problem) == pytest.approx(variance)


@pytest.mark.parametrize("estimate", ESTIMATORS)
def test_estimates_leave_no_trace_and_repeat(estimate):
    model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 1))
    loader = DataLoader(TensorDataset(torch.randn(16, 3)), batch_size=8, shuffle=True)

    def loss(batch):
        return model(batch[0].add_(random.random() + np.random.rand())).square().mean()

    def draws():
        return torch.rand(1).item(), random.random(), np.random.rand()

    def reseed():
        for seed in (torch.manual_seed, random.seed, np.random.seed):
            seed(5)

    model[0].weight.grad = torch.ones(4, 3)
    state, buffers = copy.deepcopy(model.state_dict()), list(model.buffers())
    reseed()
    expected = draws()
    reseed()
    first = estimate(model, loss, loader)
    assert draws() == expected
    with torch.no_grad():
        assert estimate(model, loss, loader) == first > 0
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert all(a is b for a, b in zip(model.buffers(), buffers, strict=True))
    assert torch.equal(model[0].weight.grad, torch.ones(4, 3))
    assert model[3].weight.grad is None
    assert model.training


def test_attention_and_sparse_embeddings_are_supported():
    attention = nn.TransformerEncoderLayer(4, 2, 4, dropout=0, batch_first=True)
    batches = [torch.randn(2, 3, 4)]
    assert theory.estimate_smoothness(attention, lambda x: attention(x)[0, 0, 0], batches) > 0
    table = nn.Embedding(2, 3, sparse=True)
    assert theory.estimate_variance(table, lambda i: table(i).sum(), torch.arange(2)) == 1.5


def test_degenerate_losses_give_zero():
    x = torch.ones(3, requires_grad=True)
    assert estimated_constants([x], lambda a: a @ x, torch.randn(2, 3)) == (0, 0, 0)
    assert theory.estimate_similarity([x], lambda a: (a @ x) ** 2, torch.randn(1, 3)) == 0


def test_an_unsettled_estimate_warns():
    x = torch.ones(50, requires_grad=True)
    with pytest.warns(UserWarning, match="max_iterations"):
        theory.estimate_smoothness([x], lambda c: c @ x**2, torch.rand(1, 50), max_iterations=2)


@pytest.mark.parametrize("estimate", ESTIMATORS)
def test_bad_input_is_refused(estimate):
    x = torch.ones(2, requires_grad=True)
    for arguments, message in [
        (([x], lambda _: x.sum(), []), "no batch"),
        (([x], lambda _: x**2, [0]), "scalar"),
        (([x], lambda _: (-x).sqrt().sum(), [0]), "not finite"),
        (([x.detach()], lambda _: x.sum(), [0]), "require a gradient"),
        ((x, lambda _: x.sum(), [0]), "in a list"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            estimate(*arguments)


@pytest.mark.parametrize(
    ("norms", "smoothness", "expected"),
    [
        ([0, 1, 2, 5], [4, 7, 10, 19], (4, 3)),
        ([1, 2, 3, 4, 5], [7, 0, 1, 2, 19], (4, 3)),
        ([1, 2, 3], [9, 5, 1], (9, 0)),
        ([1, 2], [1, 6], (0, 3)),
        ([], [], (0, 0)),
        ([2], [5], (5, 0)),
        ([0.1] * 3, [1, 3, 2], (3, 0)),
        ([0, 0], [0, 0], (0, 0)),
        ([1, math.nan, 2, 3, 4], [7, 1, 10, math.inf, None], (4, 3)),
    ],
)
def test_fit_l0_l1(norms, smoothness, expected):
    assert theory.fit_l0_l1(norms, smoothness) == pytest.approx(expected)


@given(st.lists(st.tuples(st.integers(0, 20), st.integers(0, 50)), min_size=1, max_size=12))
def test_fit_l0_l1_solves_its_linear_program(pairs):
    g, s = np.array(pairs, dtype=float).T
    L0, L1 = theory.fit_l0_l1(g, s)
    assert min(L0, L1) >= 0
    assert np.all(L0 + L1 * g >= s - 1e-9)
    best = linprog([1, g.mean()], A_ub=-np.stack([np.ones_like(g), g], axis=1), b_ub=-s)
    assert L0 + L1 * g.mean() == pytest.approx(best.fun)


def test_fit_l0_l1_refuses_bad_pairs():
    with pytest.raises(ValueError, match="one length"):
        theory.fit_l0_l1([1, 2], [1])
    with pytest.raises(ValueError, match=">= 0"):
        theory.fit_l0_l1([1, -2], [1, 1])
