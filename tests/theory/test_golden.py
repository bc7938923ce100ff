"""Values that were computed independently of this code, to six significant digits."""

import math

import pytest

from torchprox import theory


def golden(value):
    return pytest.approx(value, rel=5e-6, abs=1e-15)


@pytest.mark.parametrize(
    ("constants", "options", "expected"),
    [
        (theory.uniform_constants, {}, (1, 4.66667)),
        (theory.importance_constants, {}, (2.66667, 9.15556)),
        (theory.variance_constants, {}, (0.666667, 4)),
        (theory.nice_constants, {"batch_size": 2}, (1.5, 1.16667)),
        (theory.nice_constants, {"batch_size": 3}, (2.66667, 0)),
    ],
)
def test_samplings(constants, options, expected):
    assert constants(mu=[1, 2, 5], gradients=[3, -1, -2], **options) == golden(expected)


def test_lsvrp_under_star_similarity():
    problem = {"mu": 1, "delta": 3, "p": 0.1}
    lr = theory.lsvrp_star_lr(**problem)
    best = theory.lsvrp_star_bound(lr=lr, **problem)
    assert (lr, best.weight, best.factor) == golden((0.0555556, 0.555556, 0.947368))
    other = theory.lsvrp_star_bound(lr=0.02, **problem)
    assert (other.weight, other.factor) == golden((0.0525295, 0.966218))


def test_point_saga():
    lr = theory.point_saga_lr(mu=1, nu=3, n=10)
    assert lr == golden(0.0555556)
    assert theory.point_saga_bound(lr=lr, mu=1, nu=3, n=10).factor == golden(0.947368)


def test_lsvrp_under_high_dissimilarity():
    problem = {"mu": 1, "delta": 100, "p": 0.1}
    lr = theory.lsvrp_hessian_lr(delta=100, p=0.1)
    bound = theory.lsvrp_hessian_bound(lr=lr, **problem)
    assert (lr, bound.factor) == golden((0.000255731, 0.999744))
    assert theory.lsvrp_hessian_max_lr(**problem) == golden(0.000255764)
    assert theory.lsvrp_lr(**problem) == lr
    assert theory.lsvrp_iterations(**problem, initial=1, eps=1e-6) == 54038
    # The printed count falls short.
    assert bound.after(42013, initial=1) == pytest.approx(2.16e-5, rel=3e-3)


def test_generalized_smoothness():
    Phi = theory.phi(r=1, g=1, L0=4, L1=3)
    assert Phi == golden(140.599)
    assert theory.phi(r=1, g=1, L0=4, L1=3, alpha=0.5) == golden(28.0280)
    assert theory.sppm_phi_bound(lr=1, mu=1, Phi=Phi).factor == golden(0.992987)


@pytest.mark.parametrize(
    ("c", "expected"),
    [(0, (0.0220049, 0.0196078, 0.0637500)), (0.5, (0.0192308, 0.0145631, 0.171667))],
)
def test_sppm_under_similarity(c, expected):
    interpolation = theory.sppm_similarity_bound(lr=0.025, mu=1, delta=2, sigma2=0, c=c)
    general = theory.sppm_similarity_bound(lr=0.025, mu=1, delta=2, sigma2=1, c=c)
    assert (interpolation.rate, general.rate, general.floor) == golden(expected)


@pytest.mark.parametrize(
    ("p", "expected"),
    [
        (0.5, (math.inf, 0.1, 0, 0.1, 1, 0, 0.1)),
        (0.1, (0.0513167, 0.01, 0.0729201, 0.0165628, 0.376180, 0.150306, 0.0235275)),
        (0.01, (0.000500125, 0.0001, 0.00987579, 0.000197770, 0.0400858, 0.201714, 0.00209696)),
    ],
)
def test_proxskip(p, expected):
    problem = {"L": 1, "mu": 0.1, "p": p}
    lr = theory.proxskip_lr(**problem)
    usual, best = theory.proxskip_bound(lr=1, **problem), theory.proxskip_bound(lr=lr, **problem)
    assert (
        theory.proxskip_critical_lr(**problem),
        theory.proxskip_old_bound(lr=1, **problem).rate,
        *(usual.coupling, usual.rate),
        *(lr, best.coupling, best.rate),
    ) == golden(expected)


@pytest.mark.parametrize(("p", "gains"), [(0.1, (1.42050, 2.35275)), (0.01, (10.6030, 20.9696))])
def test_gain_of_the_best_proxskip_step(p, gains):
    problem = {"L": 1, "mu": 0.1, "p": p}
    best = theory.proxskip_bound(lr=theory.proxskip_lr(**problem), **problem).rate
    new, old = theory.proxskip_bound(lr=1, **problem), theory.proxskip_old_bound(lr=1, **problem)
    assert (best / new.rate, best / old.rate) == golden(gains)


@pytest.mark.parametrize(
    ("kappa", "expected"),
    [(10, (4.03571, 0.207099)), (100, (13.6663, 0.0685033)), (1e4, (140.924, 0.00704638))],
)
def test_odeprox(kappa, expected):
    horizon = theory.odeprox_horizon(L=1, mu=1 / kappa)
    rate = theory.odeprox_rate(horizon=horizon, L=1, mu=1 / kappa)
    assert (horizon, rate * horizon) == golden(expected)
    assert rate == golden(1 - math.sqrt(1 - 1 / kappa))


def test_sproxskip():
    problem = {"lr": 0.05, "L": 1, "mu": 0.1, "p": 0.02, "A": 2}
    bound = theory.proxskip_bound(**problem)
    assert (bound.coupling, bound.rate) == golden((0.170158, 0.00373509))
    assert theory.proxskip_old_bound(**problem).rate == golden(0.0004)


def test_proxskip_lsvrg():
    lr = theory.proxskip_lsvrg_lr(L_batch=1)
    bound = theory.proxskip_lsvrg_bound(lr=lr, L=1, mu=0.1, p=0.05, q=0.5, L_batch=1)
    assert (lr, bound.coupling, bound.rate) == golden((1 / 6, 0.0837421, 0.00647775))


def test_gradskip():
    clients = {"L": (1, 0.5, 0.2), "mu": 0.1}
    lr, p, q = theory.gradskip_parameters(**clients)
    assert q == golden((1, 0.888889, 0.555556))
    gradients = [theory.gradskip_gradients_per_round(p=p, q=q_i) for q_i in q]
    assert gradients == golden([3.16228, 2.54970, 1.61257])
    assert theory.gradskip_bound(lr=lr, p=p, q=q, **clients).rate == golden(0.1)

    setting = {"lr": 0.3, "p": 0.1, "q": (1, 0.99, 0.95), **clients}
    bound = theory.gradskip_bound(**setting)
    assert (bound.coupling, bound.rate) == golden((0.101264, 0.0191138))
    assert theory.gradskip_bound(**setting, old=True).rate == golden(0.01)
