"""Where GaussNewton ends, against closed forms and other solvers."""

import copy
import warnings
from functools import partial
from itertools import pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from torch import nn

import torchprox
from tests.family import WITH_SOLVER, Run, small_net
from tests.problems import F64, closure_of, flat, parameter
from tests.solvers.squares import Equation, Linear
from torchprox import SPPM, mean_square, prox
from torchprox.solvers import LBFGS, GaussNewton

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TIGHT = GaussNewton(rtol=1e-11)
in_both_spaces = pytest.mark.parametrize("rows", [4, 30], ids=["residuals", "weights"])


def test_mean_square_is_the_mean_of_the_squares_wherever_that_is():
    x = torch.randn(3, 4, requires_grad=True)
    compiled = torch.compile(mean_square, fullgraph=True, backend="eager")
    for function in (mean_square, compiled):
        assert torch.equal(function(x), x.square().mean())
        assert torch.equal(*(torch.autograd.grad(y, x)[0] for y in (function(x), (x**2).mean())))
    assert torch.equal(mean_square(x.detach()), x.square().mean())
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(mean_square))(x), x / 2)
    with pytest.raises(TypeError, match="one mean_square for each"):
        mean_square([x, x])


@in_both_spaces
@given(seed=st.integers(0, 999), digits=st.integers(-4, 12))
def test_the_defaults_give_the_closed_form_prox(rows, seed, digits):
    torch.manual_seed(seed)
    problem = Linear(rows)
    optimizer = SPPM(problem.params, lr=10.0**digits, solver=GaussNewton())
    for _ in range(2):
        expected = problem.prox(10.0**digits)
        optimizer.step(closure_of(problem.loss))
        torch.testing.assert_close(flat(problem.params), expected, rtol=0, atol=1e-8)


@in_both_spaces
@pytest.mark.parametrize("lr", [1.0, 1e12])
def test_the_closed_form_in_float32(rows, lr):
    problem = Linear(rows, torch.float32)
    expected = problem.prox(lr)
    SPPM(problem.params, lr, solver=GaussNewton()).step(closure_of(problem.loss))
    torch.testing.assert_close(flat(problem.params).double(), expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize(("rows", "side"), [(4, 4), (30, 8)])
def test_it_factorises_in_the_smaller_space(rows, side, monkeypatch):
    shapes, factorise = set(), torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda m: shapes.add(m.shape) or factorise(m))
    problem = Linear(rows)
    SPPM(problem.params, solver=GaussNewton()).step(closure_of(problem.loss))
    assert shapes == {(side, side)}


@in_both_spaces
@pytest.mark.parametrize("bias_lr", [0.3, 0.0])
def test_groups_and_weight_decay(rows, bias_lr):
    problem = Linear(rows)
    weight, bias = problem.params
    groups = [{"params": [weight], "weight_decay": 0.2}, {"params": [bias], "lr": bias_lr}]
    lrs, decays = torch.tensor([[5.0, 0.2]] * 7 + [[bias_lr or 1e-14, 0.0]], dtype=F64).T
    expected = problem.prox(lrs, decays)
    SPPM(groups, lr=5.0, solver=TIGHT).step(closure_of(problem.loss))
    torch.testing.assert_close(flat(problem.params), expected, rtol=0, atol=1e-8)


def halves(problem):
    parts = [problem.loss(slice(start, None, 2)) * 1.5 for start in range(2)]
    parts[0].backward()
    parts[1].backward()
    return sum(parts)


def scaled(problem):
    (loss := 3 * problem.loss()).backward(torch.tensor(1024.0, dtype=F64))
    for param in problem.params:
        param.grad /= 1024
    return loss


def with_bystanders(problem):
    loss, logged = 3 * problem.loss(), mean_square(problem.params[0])
    torch.autograd.grad(loss, problem.params, retain_graph=True)
    (loss := loss + 0 * logged + mean_square(problem.b)).backward()
    return loss


def with_passes_for_the_inputs(problem):
    x = problem.inputs.clone().requires_grad_()
    mean_square(problem.layer(x)).backward(inputs=[x])
    with warnings.catch_warnings(action="ignore"):  # of a cycle between a weight and its gradient
        problem.layer(x).sum().backward(create_graph=True)
    problem.layer.zero_grad()
    return closure_of(lambda: 3 * problem.loss())()


@in_both_spaces
@pytest.mark.parametrize("closure", [halves, scaled, with_bystanders, with_passes_for_the_inputs])
def test_a_term_counts_with_its_weight_in_the_loss(rows, closure):
    problem = Linear(rows)
    expected = problem.prox(2.0, weight=3.0)
    optimizer = SPPM(problem.params, 2.0, solver=TIGHT)
    optimizer.step(partial(closure, problem))
    torch.testing.assert_close(flat(problem.params), expected, rtol=0, atol=1e-10)
    assert optimizer.last_step.inner_iterations <= 2


@in_both_spaces
def test_maximize(rows):
    problem = Linear(rows)
    expected = problem.prox(2.0)
    optimizer = SPPM(problem.params, 2.0, solver=TIGHT, maximize=True)
    optimizer.step(closure_of(lambda: -problem.loss()))
    torch.testing.assert_close(flat(problem.params), expected, rtol=0, atol=1e-10)
    assert optimizer.last_step.inner_iterations <= 2


@in_both_spaces
@pytest.mark.parametrize("decay", [3.0, -0.01])
def test_other_terms_and_subtracted_squares_are_minimised_too(rows, decay):
    problem = Linear(rows)
    hessian = 2 * problem.A.T @ problem.A / rows + (decay + 0.1) * torch.eye(8, dtype=F64)
    target = 2 * problem.A.T @ problem.b / rows + 0.1 * flat(problem.params)

    def loss():
        x = torch.cat([param.flatten() for param in problem.params])
        return problem.loss() + decay / 2 * (x @ x if decay > 0 else 8 * mean_square(x))

    SPPM(problem.params, 10.0, solver=TIGHT).step(closure_of(loss))
    expected = torch.linalg.solve(hessian, target)
    torch.testing.assert_close(flat(problem.params), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("batch", [4, 16], ids=["residuals", "weights"])
def test_lsvrp_reaches_the_exact_optimum(batch):
    problem = Linear(64)
    optimum = problem.prox(1e30, decay=0.3)
    optimizer = torchprox.LSVRP(problem.params, 0.15, p=0.2, weight_decay=0.3, solver=GaussNewton())
    for start in torch.randint(64 // batch, (260,)) * batch:
        rows = slice(start, start + batch)
        optimizer.step(closure_of(partial(problem.loss, rows)), closure_of(problem.loss))
    torch.testing.assert_close(flat(problem.params), optimum, rtol=0, atol=1e-11)


class SquaresRun(Run):
    def loss(self, rows=slice(None)):
        return mean_square(self.model(self.inputs[rows]) - self.targets[rows])


def trained_by_both(name, make_model):
    solvers = GaussNewton(max_evals=500, rtol=1e-7), LBFGS(max_evals=1000, rtol=1e-7, history=50)
    model = make_model().double()
    ours, other = (
        SquaresRun(name, copy.deepcopy(model), solver=solver, weight_decay=0.1)
        for solver in solvers
    )
    for run in (ours, other):
        torch.manual_seed(0)
        run.train(2)
    torch.testing.assert_close(ours.weights(), other.weights(), rtol=0, atol=1e-5)
    return ours.optimizer.last_step


@pytest.mark.parametrize("name", WITH_SOLVER)
def test_every_method_hands_over_a_subproblem_that_two_iterations_solve(name):
    assert trained_by_both(name, partial(nn.Linear, 3, 2)).inner_iterations <= 2


@pytest.mark.parametrize("name", ["SPPM", "LSVRP", "ProxAdam"])
def test_dropout_and_batch_norm_give_the_step_of_another_exact_solver(name):
    assert trained_by_both(name, partial(small_net, noisy=True)).converged


def test_a_nonlinear_fit_with_noise_ends_where_scipy_does():
    t = torch.linspace(0, 4, 40, dtype=F64)
    data = 2 * (-0.7 * t).exp() * (3 * t).cos() + 0.1 * torch.randn(40, dtype=F64)

    def residual(x):
        return x[0] * (x[1] * t).exp() * (x[2] * t).cos() - data

    x = parameter([1.0, -0.2, 2.7])
    tight = dict(xtol=1e-15, ftol=1e-15, gtol=1e-15, jac="3-point")
    expected = least_squares(lambda x: residual(torch.tensor(x)), x.detach(), **tight).x
    SPPM([x], 1e12, solver=GaussNewton()).step(closure_of(lambda: mean_square(residual(x))))
    torch.testing.assert_close(x.detach(), torch.tensor(expected), rtol=0, atol=1e-7)


@pytest.mark.parametrize(("dtype", "bound"), [(F64, 1e-7), (torch.float32, 1e-5)])
def test_an_equation_is_solved_untuned_and_the_loss_never_rises(dtype, bound):
    equation = Equation(dtype)
    optimizer = SPPM(equation.net.parameters(), 1e12, solver=GaussNewton(max_evals=30))
    losses = [optimizer.step(closure_of(equation.loss)).item() for _ in range(10)]
    assert all(b <= a + 1e-11 for a, b in pairwise(losses))
    assert equation.error() < bound


def test_a_learned_coefficient_is_found():
    equation, conductivity = Equation(), parameter(3.0)

    def loss():
        return equation.loss(conductivity) + mean_square(equation.net(equation.x) - equation.exact)

    optimizer = SPPM([*equation.net.parameters(), conductivity], 1e12, solver=GaussNewton())
    for _ in range(3):
        optimizer.step(closure_of(loss))
    assert conductivity.item() == pytest.approx(1, abs=1e-6)
    assert optimizer.last_step.jacobian_passes == 3 * 2 + 2


def test_acceleration_follows_a_curved_valley(monkeypatch):
    def jacobians():
        x = parameter([-1.2, 1.0])
        optimizer = SPPM([x], 1e12, solver=GaussNewton(max_evals=3000, atol=1e-8))
        valley = lambda: torch.stack([1000 * (x[1] - x[0] ** 2), 1 - x[0]])  # noqa: E731
        optimizer.step(closure_of(lambda: mean_square(valley())))
        torch.testing.assert_close(x.detach(), torch.ones(2, dtype=F64))
        return optimizer.last_step.jacobian_evaluations

    accelerated = jacobians()
    monkeypatch.setattr("torchprox.solvers._geodesic._MAX_CORRECTIONS", 0)
    assert 3 * accelerated < jacobians()


def test_it_finds_the_prox_of_a_penalty():
    x, matrix = torch.randn(5, dtype=F64), torch.randn(3, 5, dtype=F64)
    operator = prox.Inexact(lambda tensors: mean_square(matrix @ tensors[0]), GaussNewton())
    expected = torch.linalg.solve(torch.eye(5) + 2 * 4.0 * matrix.T @ matrix / 3, x)
    torch.testing.assert_close(operator([x], 4.0)[0], expected)
