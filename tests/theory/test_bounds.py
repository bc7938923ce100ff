"""Each bound against the mean that the public optimizers achieve."""

import itertools
import math
from functools import partial

import numpy as np
import pytest
import torch

import torchprox
from benchmarks.papers import powers, skipping
from benchmarks.papers.quadratics import Quadratics, closure_of, run
from benchmarks.papers.ridge import point, ridge
from torchprox import compressors, solvers, theory

N, START = 4, point(2, norm=3.0)
INITIAL = 9.0
DECAYS = np.array([1.0, 1.5, 2.0, 4.0])
PROBLEM = ridge(DECAYS, 2)
SIMILAR = {"mu": 1.0, "delta": PROBLEM.similarity}
TOY = {"L": skipping.L, "mu": skipping.MU}


def assert_below(means, bound, initial):
    """``means[k]`` is measured after k + 1 steps. The bound must bite, or the test is empty."""
    ceiling = [bound.after(k + 1, initial=initial) for k in range(len(means))]
    assert np.all(means <= np.array(ceiling))
    assert ceiling[-1] < 0.75 * initial


def mean_error(method, problem=PROBLEM, *, seeds=1, runs=100, steps=20, **options):
    errors = [
        run(method, [problem], START, steps=steps, runs=runs, seed=seed, **options)
        for seed in range(seeds)
    ]
    return np.mean(errors, axis=(0, 2, 3))[1:]


@pytest.mark.parametrize("lr", [0.1, 10.0])
def test_sppm_under_every_sampling(lr):
    data, singles = {"mu": DECAYS, "gradients": PROBLEM.gradients}, [[i] for i in range(N)]
    blocks, p = [[0, 3], [1, 2]], [0.1, 0.2, 0.3, 0.4]
    cases = [
        (theory.uniform_constants(**data), singles, None),
        (theory.nonuniform_constants(**data, p=p), singles, p),
        (theory.importance_constants(**data), singles, DECAYS),
        (theory.variance_constants(**data), singles, PROBLEM.gradients.norm(dim=1)),
        (theory.nice_constants(**data, batch_size=3), [*itertools.combinations(range(N), 3)], None),
        (theory.block_constants(**data, blocks=blocks, q=[0.3, 0.7]), blocks, [0.3, 0.7]),
        (theory.stratified_constants(**data, blocks=blocks), [*itertools.product(*blocks)], None),
    ]
    problems = [PROBLEM.sampled(sets, odds) for _, sets, odds in cases]
    errors = run(torchprox.SPPM, problems, START, lr=lr, steps=40, runs=100).mean(axis=2)
    for ((mu, sigma2), *_), means in zip(cases, errors[1:].T, strict=True):
        assert_below(means, theory.sppm_bound(lr=lr, mu=mu, sigma2=sigma2), INITIAL)


def test_sppm_star():
    bound = theory.sppm_star_bound(lr=0.5, mu=1)
    assert_below(mean_error(torchprox.SPPMStar, lr=0.5), bound, INITIAL)


def test_sppm_gc():
    lr = theory.sppm_gc_lr(**SIMILAR)
    assert_below(
        mean_error(torchprox.SPPMGC, lr=lr), theory.sppm_gc_bound(lr=lr, **SIMILAR), INITIAL
    )


def test_lsvrp_under_the_star_rule():
    lr = theory.lsvrp_star_lr(**SIMILAR, p=0.25)
    bound = theory.lsvrp_star_bound(lr=lr, **SIMILAR, p=0.25)
    means = mean_error(torchprox.LSVRP, seeds=5, lr=lr, p=0.25)
    assert_below(means, bound, (1 + bound.weight) * INITIAL)


def test_lsvrp_under_the_hessian_rule():
    lr = theory.lsvrp_hessian_max_lr(**SIMILAR, p=0.25)
    bound = theory.lsvrp_hessian_bound(lr=lr, **SIMILAR, p=0.25)
    assert_below(mean_error(torchprox.LSVRP, seeds=5, lr=lr, p=0.25), bound, INITIAL)


def test_lsvrp_without_strong_convexity():
    problem = ridge(np.zeros(N), 2)
    rule = {"delta": problem.similarity, "p": 0.5}
    lr = theory.lsvrp_hessian_lr(**rule)
    means = mean_error(torchprox.LSVRP, problem, seeds=3, lr=lr, p=0.5)
    # By Jensen's inequality and smoothness, E f(x̄) − f* ≤ L·E‖x − x*‖²/2.
    L = torch.linalg.eigvalsh(problem.mean(problem.hessians))[-1].item()
    assert L * means.mean() / 2 <= theory.lsvrp_convex_gap(lr=lr, **rule, initial=INITIAL, steps=20)


def test_point_saga():
    table = {"mu": 1, "nu": PROBLEM.max_smoothness, "n": N}
    lr = theory.point_saga_lr(**table)
    bound = theory.point_saga_bound(lr=lr, **table)
    minimisers = torch.linalg.solve(PROBLEM.hessians, PROBLEM.gradients)
    initial = INITIAL + bound.weight * minimisers.square().sum().item()
    assert_below(mean_error(torchprox.PointSAGA, seeds=4, runs=1, steps=40, lr=lr), bound, initial)


@pytest.mark.parametrize("c", [0, 0.5])
@pytest.mark.parametrize("interpolation", [False, True])
def test_inexact_sppm_on_merely_convex_terms(c, interpolation):
    terms = ridge(np.zeros(12), 2)
    problem = Quadratics(terms.hessians, terms.gradients * (not interpolation), terms.chances)
    mu = torch.linalg.eigvalsh(problem.mean(problem.hessians))[0].item()
    sigma2 = problem.gradients.square().sum(1).mean().item()
    constants = {"mu": mu, "delta": problem.similarity, "sigma2": sigma2, "c": c}
    options = {"solver": solvers.GradientDescent(rtol=theory.inner_rtol(c=c))} if c else {}
    measure = partial(mean_error, torchprox.SPPMInexact, problem, safeguard=False, **options)

    lr = theory.sppm_similarity_lr(**constants)
    assert_below(
        measure(lr=lr, steps=100), theory.sppm_similarity_bound(lr=lr, **constants), INITIAL
    )
    if interpolation:
        bound = theory.sppm_phi_bound(lr=1, mu=mu, Phi=problem.max_smoothness, c=c)
        assert_below(measure(lr=1.0), bound, INITIAL)


@pytest.mark.parametrize("lr", [0.1, 100.0])
def test_inexact_sppm_on_a_quartic(lr):
    solver = solvers.GradientDescent(rtol=theory.inner_rtol(c=0.25), max_evals=100)
    values, _ = powers.run(2, solver, lr=lr, distance=0.5, steps=20)
    Phi = theory.phi(r=0.5, g=0.5 / lr, L0=4 * powers.SCALES.max(), L1=3)
    for k in range(1, 21):
        assert values[:k].mean() <= theory.sppm_phi_gap(
            lr=lr, Phi=Phi, initial=0.25, steps=k, c=0.25
        )


def test_the_prox_of_a_quartic():
    x = torch.ones(1, dtype=torch.float64, requires_grad=True)
    optimizer = torchprox.SPPM([x], lr=1.0, solver=solvers.LBFGS(rtol=1e-10, max_evals=50))
    optimizer.step(closure_of([x], lambda: x.pow(4).sum()))
    assert x.item() == pytest.approx(0.5)


def initial_lyapunov(horizon, coupling):
    """At x = e_1 and h = 0, where h* = −0.225 e_1."""
    return 1 + (0.225 * horizon) ** 2 - 2 * coupling * 0.225 * horizon


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_proxskip_and_sproxskip(noise):
    p = 0.2
    lr = theory.proxskip_lr(**TOY, p=p)
    setting = {"lr": lr, "p": p, "C": skipping.D * noise**2, **TOY}
    bounds = [theory.proxskip_bound(**setting), theory.proxskip_old_bound(**setting)]
    assert bounds[0].coupling > 0
    iterate = partial(skipping.iterate, torchprox.ProxSkip, lr=lr, p=p, noise=noise, runs=50)
    values = [
        [
            [skipping.lyapunov(*state, lr / p, bound.coupling) for bound in bounds]
            for state in states
        ]
        for states in (iterate(steps=40, seed=seed) for seed in range(8))
    ]
    for bound, means in zip(bounds, np.mean(values, axis=0).T, strict=True):
        initial = initial_lyapunov(lr / p, bound.coupling)
        assert all(mean <= bound.after(k + 1, initial=initial) for k, mean in enumerate(means))
        assert means[-1] < initial / 2


def test_odeprox():
    horizon, time = theory.odeprox_horizon(**TOY), 15.0
    rate = theory.odeprox_rate(horizon=horizon, **TOY)
    values = []
    for seed in range(6):
        states = skipping.iterate(
            torchprox.ODEProx, lr=horizon, total_time=time, steps=99, seed=seed
        )
        x, optimizer = next(state for state in states if state[1].time == time)
        values.append(skipping.lyapunov(x, optimizer, horizon, rate * horizon))
    assert np.mean(values) <= math.exp(-rate * time) * initial_lyapunov(horizon, rate * horizon)


@pytest.mark.parametrize("omega", [0, 1], ids=["L-SVRG", "HUB"])
def test_proxskip_vr(omega):
    # φ_j(x) = Σ c_j·x²/2 + (j-th row of g)·x, with x_1 pinned to 0: x* = 0 and h* = (1, 0).
    c = torch.tensor([[1.0, 0.8], [0.6, 1.0], [0.8, 0.6]], dtype=torch.float64)
    g = torch.tensor([[3.0, 1.0], [0.0, -2.0], [0.0, 1.0]], dtype=torch.float64)
    setting = {"L": 1, "mu": 0.8, "p": 0.3, "q": 0.5, "L_batch": 1}
    if omega:
        hub = {"L_max": 1, "batch_size": 1, "omega": omega}
        lr = theory.proxskip_hub_lr(L_batch=1, **hub)
        bound = theory.proxskip_hub_bound(lr=lr, **setting, **hub)
    else:
        lr = theory.proxskip_lsvrg_lr(L_batch=1)
        bound = theory.proxskip_lsvrg_bound(lr=lr, **setting)

    def lyapunov(x, h, anchor):
        points = {"x": x, "x_star": 0 * x, "h": h, "h_star": g.mean(0)}
        psi = theory.proxskip_lyapunov(**points, horizon=lr / 0.3, coupling=bound.coupling)
        return psi + bound.weight * (c * anchor).square().sum(1).mean().item()

    def loss(x, rows):
        return (c[rows] * x**2 / 2 + g[rows] * x).sum(1).mean()

    values = np.zeros((5, 40))
    for seed in range(5):
        x = START.clone().requires_grad_()
        compressor = compressors.RandK(1) if omega else None
        optimizer = torchprox.ProxSkipVR(
            [x], lr, p=0.3, q=0.5, prox=skipping.pin_first, compressor=compressor, seed=seed
        )
        full_closure = closure_of([x], partial(loss, x, [0, 1, 2]))
        for k, j in enumerate(torch.randint(3, [40]).tolist()):
            optimizer.step(closure_of([x], partial(loss, x, [j])), full_closure)
            state = optimizer.state[x]
            values[seed, k] = lyapunov(x, state["control_variate"], state["anchor"])
    assert_below(values.mean(axis=0), bound, lyapunov(START, 0 * START, START))


class Average(torchprox.prox.ProxOperator):
    def __call__(self, tensors, step):
        return [torch.stack(tensors).mean(0)] * len(tensors)


def test_gradskip():
    L, slopes = torch.tensor([1, 0.5, 0.2]).double(), torch.tensor([2.0, -0.5, -1.5]).double()
    setting = {"L": L, "p": 0.2, "q": (1, 0.98, 0.9)}
    lr = 0.7 * theory.gradskip_lr(**setting)
    bound = theory.gradskip_bound(lr=lr, mu=0.2, **setting)
    assert bound.coupling > 0

    def lyapunov(x, h):
        points = {"x": x, "x_star": 0 * x, "h": h, "h_star": slopes}
        return theory.proxskip_lyapunov(**points, horizon=lr / 0.2, coupling=bound.coupling)

    def loss(clients):
        return (L * torch.cat(clients) ** 2 / 2 + slopes * torch.cat(clients)).sum()

    values = np.zeros((12, 25))
    for seed in range(12):
        clients = [torch.full([1], 5.0, dtype=torch.float64, requires_grad=True) for _ in L]
        optimizer = torchprox.GradSkipPlus(
            clients,
            lr,
            prox=Average(),
            prox_compressor=compressors.Bernoulli(0.2),
            gradient_compressor=compressors.BlockBernoulli(setting["q"]),
            seed=seed,
        )
        for k in range(25):
            optimizer.step(closure_of(clients, partial(loss, clients)))
            h = torch.cat([optimizer.state[x]["control_variate"] for x in clients])
            values[seed, k] = lyapunov(torch.cat(clients), h)
    assert_below(values.mean(axis=0), bound, lyapunov(torch.full_like(L, 5), 0 * L))
