"""The prox-skipping family in one process, against slow references."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso

import torchprox
from tests.problems import F64, Quadratics, closure_of, flat, parameter
from torchprox import compressors, prox, solvers

LR, P, WEIGHT, STEPS = 0.1, 0.3, 0.2, 40


def close(actual, expected, atol=1e-12):
    torch.testing.assert_close(actual.detach(), expected, rtol=0, atol=atol)


def shrink(v, threshold):
    return v.sign() * (v.abs() - threshold).clamp(min=0)


@pytest.mark.parametrize("diagnostics", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weight_decay": 0.3},
        {"periodic": True, "p": 0.25},
        {"momentum": 0.6, "weight_decay": 0.3},
        {"strength": 0.5, "control_decay": 0.2},
        {"strength": 0.5, "control_decay": 0.5, "upfront": True, "momentum": 0.3},
    ],
)
def test_prox_skip(options, diagnostics):
    problem = Quadratics()
    weights = parameter(problem.start)
    optimizer = torchprox.ProxSkip([weights], LR, **{"p": P, "prox": prox.L1(WEIGHT), **options})
    optimizer.enable_diagnostics(diagnostics)
    o = optimizer.defaults
    tau = LR / o["p"] / (1 - o["momentum"])
    x, h, velocity, rounds = problem.start, 0 * problem.start, 0, []
    for step, i in enumerate(problem.order[:STEPS]):
        optimizer.step(problem.closure(weights, i))
        gradient = problem.gradient(x, i) + o["weight_decay"] * x
        velocity = o["momentum"] * velocity + gradient - (0 if o["upfront"] else h)
        x = x - LR * velocity + (tau * h if o["upfront"] and step - 1 in rounds else 0)
        if optimizer.last_step.prox_applied:
            new = shrink(x - tau * h, tau * WEIGHT)
            x, h = new, (1 - o["control_decay"]) * h + o["strength"] * (new - x) / tau
            rounds.append(step)
        close(weights, x)
    assert optimizer.last_step.prox_calls == len(rounds) > 4
    assert (rounds == list(range(3, STEPS, 4))) == o["periodic"]


def test_at_p_1_it_is_proximal_gradient_descent():
    problem = Quadratics()
    weights, x = parameter(problem.start), problem.start
    optimizer = torchprox.ProxSkip([weights], LR, p=1.0, prox=prox.L1(WEIGHT))
    for _ in range(STEPS):
        problem.closure(weights)()
        optimizer.step()
        optimizer.zero_grad()
        x = shrink(x - LR * problem.gradient(x), LR * WEIGHT)
        close(weights, x)


def test_without_a_prox_it_is_torchs_sgd():
    problem = Quadratics()
    ours, theirs = parameter(problem.start), parameter(problem.start)
    options = {"lr": LR, "momentum": 0.9, "weight_decay": 0.1}
    optimizer, sgd = torchprox.ProxSkip([ours], **options), torch.optim.SGD([theirs], **options)
    for i in problem.order[:STEPS]:
        optimizer.step(problem.closure(ours, i))
        sgd.zero_grad()
        sgd.step(problem.closure(theirs, i))
    close(ours, theirs.detach())


def test_coins_have_their_probability_and_depend_on_the_seed():
    def flips(seed):
        x = parameter([1.0])
        optimizer = torchprox.ProxSkip([x], p=0.2, seed=seed)
        return [optimizer.step() or optimizer.last_step.prox_applied for _ in range(2000)]

    first = flips(0)
    assert sum(first) == pytest.approx(400, abs=4 * math.sqrt(2000 * 0.2 * 0.8))
    assert first == flips(0) != flips(1)
    # Saved runs go on with these coins, so they are part of the format.
    assert [step for step, flip in enumerate(first[:40]) if flip] == [5, 13, 17, 22, 37, 38]


@pytest.mark.parametrize("method", ["ProxSkip", "ProxSkipVR", "GradSkipPlus", "ODEProx"])
def test_reaches_scikit_learns_lasso_optimum(method):
    features = torch.randn(40, 8, dtype=F64)
    targets = features[:, :3].sum(1) + 0.1 * torch.randn(40, dtype=F64)
    lasso = Lasso(0.1, fit_intercept=False, tol=1e-14).fit(features.numpy(), targets.numpy())
    x = parameter(torch.zeros(8))

    def closure(rows=slice(None)):
        return closure_of(lambda: (features[rows] @ x - targets[rows]).square().mean() / 2)

    options = {
        "ProxSkip": {"lr": 0.3, "p": 0.3},
        "ProxSkipVR": {"lr": 0.15, "p": 0.3, "q": 0.2, "compressor": compressors.RandK(6)},
        "GradSkipPlus": {
            "lr": 0.2,
            "prox_compressor": compressors.RandK(4),
            "gradient_compressor": compressors.RandK(7),
        },
        "ODEProx": {"lr": 1.0},
    }[method]
    optimizer = getattr(torchprox, method)([x], prox=prox.L1(0.1), **options)
    for step in range(80 if method == "ODEProx" else 500):
        if method == "ProxSkipVR":
            optimizer.step(closure(slice(step % 4, None, 4)), closure())
        else:
            optimizer.step(closure())
    optimizer.apply_prox()
    close(x, torch.tensor(lasso.coef_), atol=1e-8)
    assert (x == 0).tolist() == (lasso.coef_ == 0).tolist()
    assert (x == 0).any()


def test_groups_have_their_own_operator_and_rate():
    a, b, c = (parameter([1.0, -0.05]) for _ in range(3))
    groups = [
        {"params": [a]},
        {"params": [b], "prox": lambda v, step: v.clamp(min=0), "lr": 0.5},
        {"params": [c], "prox": None},
    ]
    optimizer = torchprox.ProxSkip(groups, 0.1, p=1.0, prox=prox.L1(2.0))
    optimizer.step(closure_of(lambda: (a + b + c).sum()))
    assert flat([a, b, c]).tolist() == pytest.approx([0.7, 0.0, 0.5, 0.0, 0.9, -0.15])


def test_the_final_prox_still_acts_when_a_schedule_has_reached_zero():
    x = parameter([0.3, 5.0])
    optimizer = torchprox.ProxSkip([x], 0.1, p=0.1, periodic=True, prox=prox.L1(1.0))
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / 4)
    for _ in range(4):
        optimizer.step(closure_of(lambda: 0 * x.sum()))
        schedule.step()
    with optimizer.preview_prox():
        previewed = x.tolist()
    assert x.tolist() == [0.3, 5.0]
    optimizer.apply_prox()
    assert x.tolist() == previewed == pytest.approx([0.0, 5 - 0.0625 / 0.1])
    assert optimizer.last_step.prox_calls == 1


def test_an_inexact_prox_is_mostly_skipped_and_reaches_the_optimum():
    problem, penalty = Quadratics(), Quadratics(seed=1)
    x, calls = parameter(problem.start), []
    operator = prox.Inexact(lambda tensors: calls.append(0) or penalty.loss(tensors[0]))
    optimizer = torchprox.ProxSkip([x], 0.2, p=0.3, prox=operator)
    for _ in range(250):
        before = len(calls)
        optimizer.step(problem.closure(x))
        report = optimizer.last_step
        assert (len(calls) > before) == report.prox_applied == (report.inner_iterations is not None)
    hessian, linear = (a + b for a, b in zip(problem.terms(None), penalty.terms(None), strict=True))
    close(x, torch.linalg.solve(hessian, linear), atol=1e-4)


class Recorded(compressors.Compressor):
    """Tells a reference implementation what another compressor drew."""

    def __init__(self, compressor):
        self.compressor, self.draws = compressor, []

    def probabilities(self, tensors):
        return self.compressor.probabilities(tensors)

    def mask(self, tensors, seed):
        mask = self.compressor.mask(tensors, seed)
        self.draws.append(
            flat(torch.ones_like(t) * keep for t, keep in zip(tensors, mask, strict=True))
        )
        return mask


@pytest.mark.parametrize("clients", [1, 3])
@pytest.mark.parametrize("k", [6, 2])
def test_prox_skip_vr_and_hub(clients, k):
    problem, compressor = Quadratics(), Recorded(compressors.RandK(k))
    weights = parameter(problem.start)
    optimizer = torchprox.ProxSkipVR(
        [weights], LR, p=P, q=0.3, prox=prox.L1(WEIGHT), compressor=compressor, weight_decay=0.1
    )
    x = y = problem.start
    h, tau, moves = 0, LR / P, []
    for step in range(STEPS):
        sample, compressor.draws = problem.order[clients * step :][:clients], []
        closures = [problem.closure(weights, i) for i in sample]
        optimizer.step(
            closures if clients > 1 else closures[0],
            lambda step=step: moves.append(step) or problem.closure(weights)(),
        )
        g = problem.gradient(y) + 0.1 * x
        for i, keep in zip(sample, compressor.draws, strict=step > 0):
            g = g + keep * 6 / k * (problem.gradient(x, i) - problem.gradient(y, i)) / clients
        y = x if step in moves else y
        x = x - LR * (g - h)
        if optimizer.last_step.prox_applied:
            new = shrink(x - tau * h, tau * WEIGHT)
            x, h = new, h + (new - x) / tau
        close(weights, x)
    assert 4 < len(moves) < 25


@pytest.mark.parametrize(
    ("outer", "omega", "inner", "big_omega"),
    [
        (
            compressors.Bernoulli(0.4),
            1.5,
            compressors.BlockBernoulli([0.5, 0.8]),
            [1] * 2 + [0.25] * 4,
        ),
        (compressors.RandK(2), 2.0, compressors.RandK(4), [0.5] * 6),
    ],
)
def test_grad_skip_plus(outer, omega, inner, big_omega):
    problem, outer, inner = Quadratics(), Recorded(outer), Recorded(inner)
    params = [parameter(part) for part in problem.start.split([2, 4])]
    optimizer = torchprox.GradSkipPlus(
        params, LR, prox=prox.L1(WEIGHT), prox_compressor=outer, gradient_compressor=inner
    )
    x, h, tau, scale = problem.start, 0, LR * (1 + omega), 1 + torch.tensor(big_omega, dtype=F64)
    for _ in range(STEPS):
        optimizer.step(problem.closure(params))
        gradient = problem.gradient(x)
        h = gradient - (inner.draws[-1] * scale * (gradient - h)) / scale
        x = x - LR * (gradient - h)
        compressed = outer.draws[-1] * (1 + omega) * (x - shrink(x - tau * h, tau * WEIGHT))
        x, h = x - compressed / (1 + omega), h - compressed / (1 + omega) / tau
        close(flat(params), x)


def test_grad_skip_plus_with_a_coin_and_the_identity_is_prox_skip():
    problem = Quadratics()
    x, y = parameter(problem.start), parameter(problem.start)
    options = {"lr": LR, "prox": prox.L1(WEIGHT), "seed": 4, "weight_decay": 0.1}
    plus = torchprox.GradSkipPlus([x], prox_compressor=compressors.Bernoulli(P), **options)
    plain = torchprox.ProxSkip([y], p=P, **options)
    for i in problem.order[:STEPS]:
        plus.step(problem.closure(x, i))
        plain.step(problem.closure(y, i))
        close(x, y.detach())
    assert plus.last_step.prox_calls == plain.last_step.prox_calls


def flow(problem, x, h, duration, speeds=1.0):
    A, b = problem.terms(None)
    rest = torch.linalg.solve(A, b + h)
    return rest + torch.linalg.matrix_exp(-duration * (speeds * A.T).T) @ (x - rest)


def test_ode_prox_follows_the_exact_flow_and_stops_mid_flow():
    problem = Quadratics()
    params = [parameter(part) for part in problem.start.split(3)]
    groups = [{"params": params[:1]}, {"params": params[1:], "lr": 0.25}]
    optimizer = torchprox.ODEProx(
        groups, 0.5, prox=prox.L1(WEIGHT), rtol=1e-5, max_evals=9999, total_time=2.0
    )
    tau = torch.tensor([0.5] * 3 + [0.25] * 3, dtype=F64)
    x, h = problem.start, 0
    while (start := optimizer.time) < 2.0:
        optimizer.step(problem.closure(params))
        x = flow(problem, x, h, optimizer.time - start, tau / 0.5)
        assert optimizer.last_step.prox_applied == (optimizer.time < 2.0)
        if optimizer.time < 2.0:
            new = shrink(x - tau * h, tau * WEIGHT)
            x, h = new, h + (new - x) / tau
        close(flat(params), x, atol=1e-4)
    final = flat(params)
    optimizer.step(problem.closure(params))
    assert optimizer.last_step.prox_calls > 1
    assert torch.equal(flat(params), final)


def test_ode_prox_durations_are_exponential():
    x = parameter([0.0])
    optimizer, times = torchprox.ODEProx([x], 2.0), [0.0]
    for _ in range(500):
        optimizer.step(closure_of(lambda: x @ x))
        times.append(optimizer.time)
    durations = torch.tensor(times).diff()
    assert [durations.mean().item(), durations.std().item()] == pytest.approx([2, 2], rel=0.2)


def test_ode_prox_survives_a_stiff_start_and_reports_a_spent_budget():
    x = parameter([30.0])
    optimizer = torchprox.ODEProx([x], 100.0, max_evals=60)
    optimizer.step(closure_of(lambda: x.cosh().sum()))
    assert 0 < x.item() < 30
    assert optimizer.last_step.stop_reason == solvers.StopReason.BUDGET


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outer_momentum": 0.5}, "need prox=Consensus"),
        ({"upfront": True}, "control_decay > 0"),
        ({"prox": prox.Nuclear(1.0)}, r"shape \(2,\).*group of their own"),
        ({"prox": prox.GroupLasso(1.0, dim=1)}, "group of their own"),
        ({"prox": prox.Simplex(dim=1)}, "group of their own"),
        ({"prox": prox.L1}, "prox must be an operator"),
    ],
)
def test_options_that_do_not_fit_fail_at_construction(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        torchprox.ProxSkip([parameter([1.0, 2.0])], **options)


@given(seed=st.integers(0, 99))
def test_warming_up_from_an_infeasible_start_does_not_blow_up(seed):
    x = parameter([5.0, -5.0])
    optimizer = torchprox.ProxSkip([x], 0.1, p=0.5, prox=prox.L2Ball(1.0), seed=seed)
    for lr in [1e-8] * 15 + [0.1] * 15 + [1e-40] * 5:
        optimizer.param_groups[0]["lr"] = lr
        optimizer.step(closure_of(lambda: (x - 2).square().sum()))
        assert x.norm() < 7.1


def test_grad_skip_plus_gives_exact_zeros():
    x = parameter(torch.rand(50) / 10)
    optimizer = torchprox.GradSkipPlus(
        [x], 0.1, prox=prox.L1(1.0), prox_compressor=compressors.Bernoulli(0.3)
    )
    while not optimizer.last_step.prox_applied:
        optimizer.step(closure_of(lambda: x @ x))
    assert not x.any()
