"""Fits of a few parameters in any units, what a solve says of its end, and an infinite lr."""

import copy
import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchprox
from tests.family import Run
from tests.problems import F64, closure_of, flat, parameter
from tests.solvers.squares import Equation, Linear
from torchprox import SPPM, mean_square, solvers
from torchprox.solvers import GaussNewton, StopReason

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TIMES = torch.linspace(0, 4, 30, dtype=F64)


def decay(x, units=(1.0, 1.0, 1.0)):
    """3·exp(−t/2) + 1 with a ripple for noise, in these units of the parameters."""
    height, time, level = x / x.new_tensor(units)
    data = 3 * (-TIMES / 2).exp() + 1 + 0.01 * (40 * TIMES).sin()
    return height * (-TIMES / time).exp() + level - data


def fit(start, residual, lr=math.inf, steps=1, **options):
    x = parameter(start)
    optimizer = SPPM([("x", x)], lr, solver=GaussNewton(**options))
    for _ in range(steps):
        optimizer.step(closure_of(lambda: mean_square(residual(x))))
    return x.detach(), optimizer.last_step


@given(digits=st.lists(st.integers(-12, 12), min_size=4, max_size=4), iterations=st.integers(1, 6))
def test_the_iterates_do_not_depend_on_units(digits, iterations):
    size, *units = (10.0**digit for digit in digits)
    plain, _ = fit([1.0, 1.0, 1.0], decay, max_iters=iterations)
    scaled, _ = fit(units, lambda x: size * decay(x, units), max_iters=iterations)
    torch.testing.assert_close(scaled / scaled.new_tensor(units), plain, rtol=1e-6, atol=0)


def test_converged_is_true_at_the_optimum_and_only_there():
    optimum, report = fit([1.0, 1.0, 0.0], decay, steps=2)
    assert (report.stop_reason, report.converged) == (StopReason.STATIONARY, True)
    assert torch.func.grad(lambda x: decay(x).square().sum())(optimum).norm() < 1e-9
    for iterations in range(1, 12):
        x, report = fit([1.0, 1.0, 0.0], decay, max_iters=iterations)
        assert not report.converged or torch.dist(x, optimum) < 1e-6


@pytest.mark.parametrize(
    ("start", "residual"),
    [
        ([1.0, 1e-9, 0.0], decay),
        ([0.0, 0.0], lambda x: x[0] * (1 - (-x[1] * TIMES).exp()) - TIMES.sqrt()),
        ([1.0, 30.0], lambda x: x[0] * (-((TIMES - x[1]) ** 2)).exp() - TIMES.sin()),
    ],
)
def test_a_plateau_is_no_optimum(start, residual):
    _, report = fit(start, residual, steps=2)
    assert report.converged is False


@pytest.mark.parametrize("max_iters", [1, None])
def test_a_step_onto_a_plateau_has_not_converged(max_iters):
    x, report = fit([-3.0], lambda x: x.tanh() - 0.9, max_iters=max_iters)
    assert (x.tanh().item(), report.converged) == (1.0, False)


@pytest.mark.parametrize("start", [2.0, 5.0])
@pytest.mark.parametrize("targets", [[2.0, 2.0], [1.0, 3.0]])
def test_an_optimum_whose_gradient_is_exactly_zero_is_one(start, targets):
    x, report = fit([start], lambda x: x - x.new_tensor(targets))
    assert (x.item(), report.converged) == (2.0, True)


def test_a_parameter_with_little_effect_does_not_jump_to_where_it_has_none():
    t = torch.arange(0, 330, 10, dtype=F64)

    def curve(x):
        return x[0] + x[1] * (-t * x[3]).exp() + x[2] * (-t * x[4]).exp()

    truth = t.new_tensor([0.4, 2.0, -1.5, 0.013, 0.022])
    x, _ = fit([50.0, 150.0, -100.0, 1.0, 2.0], lambda x: curve(x) - curve(truth), steps=8)
    torch.testing.assert_close(x[3:].sort().values, truth[3:])


def test_a_fit_that_the_proximal_term_holds_back_says_so_once():
    units = (1.0, 1e9, 1.0)
    with pytest.warns(RuntimeWarning, match=r"holds x back.* lr=math\.inf") as caught:
        _, report = fit(units, partial(decay, units=units), lr=1e12, steps=3)
    assert len(caught) == 1
    assert (report.stop_reason, report.converged) == (StopReason.HELD_BACK, False)


def test_it_says_so_also_beside_a_group_without_a_proximal_term():
    free, held = parameter([1.0, 0.0]), parameter([1e9])
    groups = [{"params": [("free", free)]}, {"params": [("held", held)], "lr": 1e12}]
    optimizer = SPPM(groups, math.inf, solver=GaussNewton())
    closure = closure_of(lambda: mean_square(decay(torch.cat([free[:1], held / 1e9, free[1:]]))))
    with pytest.warns(RuntimeWarning, match="holds held back.* 1e-12"):
        optimizer.step(closure)
    assert not optimizer.last_step.converged


def test_coarse_rounding_is_no_excuse_to_call_a_short_solve_converged():
    x = parameter([1.0], torch.bfloat16)
    optimizer = SPPM([x], math.inf, solver=GaussNewton(max_iters=1))
    optimizer.step(closure_of(lambda: mean_square(x**4) + 32))
    assert x.item() > 0.3
    assert not optimizer.last_step.converged


@pytest.mark.parametrize("std", [0.0, 1e-3])
def test_small_weights_grow_to_the_scale_of_their_targets(std):
    layer, x = nn.Linear(3, 1).double(), torch.randn(40, 3, dtype=F64)
    for param in layer.parameters():
        nn.init.normal_(param, std=std)
    optimizer = SPPM(layer.parameters(), math.inf, solver=GaussNewton())
    optimizer.step(closure_of(lambda: mean_square(layer(x) - 1e3 * x.sum(dim=1, keepdim=True))))
    torch.testing.assert_close(layer.weight.detach(), torch.full((1, 3), 1e3, dtype=F64))


def test_a_bias_that_batch_norm_cancels_stays_put_without_a_proximal_term():
    net = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1)).double()
    x, bias = torch.randn(20, 2, dtype=F64), net[0].bias.detach().clone()
    optimizer = SPPM(net.parameters(), math.inf, solver=GaussNewton(max_iters=5), module=net)
    optimizer.step(closure_of(lambda: mean_square(net(x) - x[:, :1].sin())))
    torch.testing.assert_close(net[0].bias.detach(), bias)


def test_weights_that_are_detached_in_the_closure_are_named_as_the_cause():
    def weighted(x):
        return decay(x) / decay(x).detach().square().mean()

    with pytest.warns(RuntimeWarning, match="computes and detaches"):
        fit([1.0, 1.0, 0.0], weighted)


def test_the_slow_jacobian_gets_one_warning_with_the_tensor_and_the_cure():
    net = nn.Sequential(nn.Linear(8, 16), nn.BatchNorm1d(16), nn.Tanh(), nn.Linear(16, 1))
    x, solver = torch.rand(110, 8), GaussNewton(max_iters=1)
    optimizer = SPPM(net.parameters(), 1e6, solver=solver, module=net)
    closure = closure_of(lambda: mean_square(net(x) - 1))
    with pytest.warns(RuntimeWarning, match=r"0.weight, of shape \(16, 8\).* BatchNorm") as caught:
        optimizer.step(closure)
    optimizer.step(closure)
    assert len(caught) == 1


@pytest.mark.parametrize("square", [mean_square, lambda r: mean_square(r.abs())])
def test_a_complex_residual_counts_as_its_two_parts(square):
    matrix, target = torch.randn(9, 4, dtype=torch.complex128).split(3, dim=1)
    x = parameter(torch.zeros(3, 1), torch.complex128)
    optimizer = SPPM([x], 2.0, solver=GaussNewton(rtol=1e-9))
    loss = optimizer.step(closure_of(lambda: square(matrix @ x - target)))
    assert loss.item() == pytest.approx(target.abs().square().mean().item())
    expected = torch.linalg.solve(matrix.mH @ matrix + 9 / 4 * torch.eye(3), matrix.mH @ target)
    torch.testing.assert_close(x.detach(), expected)
    assert optimizer.last_step.inner_iterations <= 2


def test_first_steps_do_not_outgrow_a_nets_weights():
    equation = Equation()
    before = flat(equation.net.parameters())
    optimizer = SPPM(equation.net.parameters(), math.inf, solver=GaussNewton(max_iters=1))
    optimizer.step(closure_of(lambda: mean_square(equation.net(equation.x) - 1e3)))
    assert 0 < torch.dist(flat(equation.net.parameters()), before) < before.norm()


ITERATIVE = [solvers.LBFGS, solvers.GradientDescent, solvers.Nesterov, GaussNewton]


@pytest.mark.parametrize("solver", ITERATIVE)
@pytest.mark.parametrize("bias_lr", [math.inf, 0.3, 0.0])
def test_an_infinite_lr_leaves_the_proximal_term_out(solver, bias_lr):
    problem = Linear(30)
    weight, bias = problem.params
    expected = problem.prox(torch.tensor([math.inf] * 7 + [bias_lr or 1e-14], dtype=F64), 0.2)
    groups = [{"params": [weight]}, {"params": [bias], "lr": bias_lr}]
    optimizer = SPPM(groups, math.inf, weight_decay=0.2, solver=solver(max_evals=300))
    optimizer.step(closure_of(problem.loss))
    torch.testing.assert_close(flat(problem.params), expected, rtol=0, atol=1e-7)
    assert optimizer.last_step.residual is None


@pytest.mark.parametrize("name", ["SPPMInexact", "LSVRP", "SPPMGC", "PointSAGA"])
def test_other_methods_take_it_as_the_limit_of_large_rates(name):
    model, solver = nn.Linear(3, 2).double(), solvers.LBFGS(max_evals=200, rtol=0)
    infinite, large = (
        Run(name, copy.deepcopy(model), lr=lr, solver=solver).train(3) for lr in (math.inf, 1e14)
    )
    torch.testing.assert_close(infinite.weights(), large.weights(), rtol=0, atol=1e-6)


def test_a_scheduler_that_makes_it_nan_is_named():
    x = parameter([1.0])
    optimizer = SPPM([x], math.inf)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step)
    optimizer.step(closure_of(lambda: x @ x))
    scheduler.step()
    with pytest.raises(ValueError, match="leave the scheduler out"):
        optimizer.step(closure_of(lambda: x @ x))


def test_with_a_floor_it_gives_polyaks_step():
    x = parameter([3.0, 4.0])
    SPPM([x], math.inf, solver=solvers.ModelStep(floor=0)).step(closure_of(lambda: x @ x))
    torch.testing.assert_close(x.detach(), x.new_tensor([1.5, 2.0]))


@pytest.mark.parametrize(
    "make",
    [
        partial(SPPM, solver=solvers.ModelStep()),
        partial(SPPM, solver=solvers.Exact(lambda centers, lrs: centers)),
        partial(torchprox.SPPMInexact, safeguard=False),
        torchprox.ProxAdam,
        torchprox.ProxSOAP,
        torchprox.LocalLSVRP,
        partial(torchprox.ProxSkip, prox=torchprox.prox.L1(1.0)),
    ],
)
def test_it_is_refused_where_it_would_be_a_step_size(make):
    with pytest.raises(ValueError, match="lr"):
        make([parameter([1.0])], lr=math.inf)


def test_an_image_of_residuals_gets_one_warning_whose_cure_works():
    net = nn.Sequential(nn.Conv2d(4, 8, 3, padding=1), nn.Tanh(), nn.Conv2d(8, 1, 3)).double()
    images = torch.randn(3, 4, 12, 12, dtype=F64)
    optimizer = SPPM(net.named_parameters(), 1.0, solver=GaussNewton(max_iters=2))
    with pytest.warns(RuntimeWarning, match=r"0.weight, of shape .* each pixel") as caught:
        optimizer.step(closure_of(lambda: mean_square(net(images) - 1)))
    assert len(caught) == 1
    optimizer.step(closure_of(lambda: mean_square(net(images).flatten(1)[:, [7, 31, 80]] - 1)))
    assert optimizer.last_step.jacobian_passes < 10
