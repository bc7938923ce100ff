import copy
import io
import warnings
from functools import partial
from itertools import pairwise

import pytest
import torch
import torch.distributed.checkpoint as dcp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchprox
from tests.family import PROXIMAL_POINT, Run, assert_identical, small_net
from tests.problems import F64, closure_of, flat, parameter
from torchprox import SPPM, mean_square, prox
from torchprox.solvers import LBFGS, GaussNewton, StopReason

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
TIGHT = GaussNewton(rtol=1e-11)
in_both_spaces = pytest.mark.parametrize("rows", [4, 30], ids=["residuals", "weights"])


class Linear:
    """mean((Ax − b)²), with x split over a matrix and a bias."""

    def __init__(self, rows, dtype=F64):
        self.layer = nn.Linear(7, 1, dtype=dtype)
        self.params = list(self.layer.parameters())
        self.inputs, self.b = torch.randn(rows, 7, dtype=dtype), torch.randn(rows, dtype=dtype)
        self.A = torch.cat([self.inputs, torch.ones(rows, 1)], dim=1).double()

    def loss(self, rows=slice(None)):
        return mean_square(self.layer(self.inputs[rows])[:, 0] - self.b[rows])

    def prox(self, lr, decay=0.0, weight=1.0):
        """As one least-squares problem, which stays accurate at any rate."""
        ones, root = torch.ones(8, dtype=F64), (2 * weight / len(self.b)) ** 0.5
        pull, shrink = (ones / lr).sqrt(), (ones * decay).sqrt()
        matrix = torch.cat([root * self.A, pull.diag(), shrink.diag()])
        target = torch.cat([root * self.b.double(), pull * flat(self.params), 0 * ones])
        return torch.linalg.pinv(matrix) @ target


class Equation:
    """−u″ = π² sin πx, with u = 0 at both ends."""

    def __init__(self, dtype=F64):
        self.net = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 1)).to(dtype)
        self.x = torch.linspace(0, 1, 50, dtype=dtype)[:, None]
        self.exact = (torch.pi * self.x).sin()

    def loss(self, conductivity=1.0):
        x = self.x.clone().requires_grad_()
        u = self.net(x)
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        inside = conductivity * bend + torch.pi**2 * self.exact
        return mean_square(inside) + 10 * mean_square(u[[0, -1]])

    def error(self):
        return (self.net(self.x) - self.exact).abs().max().item()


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


@pytest.mark.parametrize("name", PROXIMAL_POINT)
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
    assert optimizer.last_step.jacobian_passes == 3 * 3 + 2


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


@pytest.mark.parametrize("max_evals", [2, 3, 7, 20])
def test_all_work_is_counted_and_within_the_budget(max_evals):
    equation, calls = Equation(), []
    optimizer = SPPM(equation.net.parameters(), 1e12, solver=GaussNewton(max_evals=max_evals))
    iterations = 0
    for _ in range(12):
        optimizer.step(closure_of(lambda: calls.append(1) or equation.loss()))
        report = optimizer.last_step
        iterations += report.inner_iterations
        assert report.evaluations <= 1 + max_evals
    assert report.gradient_evaluations == len(calls)
    assert 0 < iterations <= report.jacobian_evaluations <= iterations + 12
    assert report.damping >= 0


def test_max_iters_holds_even_where_one_more_would_be_exact():
    problem = Linear(30)
    optimizer = SPPM(problem.params, 1.0, solver=GaussNewton(max_iters=1))
    optimizer.step(closure_of(problem.loss))
    assert optimizer.last_step.inner_iterations == optimizer.last_step.jacobian_evaluations == 1


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("through", ["torch.save", "distributed checkpoint"])
def test_damping_and_counts_carry_over_and_resume_exactly(through, tmp_path):
    def start(equation):
        optimizer = SPPM(equation.net.parameters(), 1e12, solver=GaussNewton(max_evals=20))
        return optimizer, partial(optimizer.step, closure_of(equation.loss))

    first = Equation()
    optimizer, step = start(first)
    step()
    second, third = copy.deepcopy(first), copy.deepcopy(first)
    (resumed, resumed_step), (fresh, fresh_step) = start(second), start(third)
    if through == "torch.save":
        torch.save(optimizer.state_dict(), file := io.BytesIO())
        state = torch.load(io.BytesIO(file.getvalue()))
    else:
        dcp.save(optimizer.state_dict(), checkpoint_id=tmp_path)
        dcp.load(state := resumed.state_dict(), checkpoint_id=tmp_path)
    resumed.load_state_dict(state)
    step(), resumed_step(), fresh_step()
    assert_identical(second.net.state_dict(), first.net.state_dict())
    assert resumed.last_step.jacobian_evaluations == optimizer.last_step.jacobian_evaluations
    assert optimizer.last_step.damping != fresh.last_step.damping


def test_the_solver_may_be_swapped_in_and_out():
    equation = Equation()
    optimizer = SPPM(equation.net.parameters(), 1e12)
    optimizer.step(closure_of(equation.loss))
    assert optimizer.last_step.jacobian_evaluations is None
    for optimizer.solver in (GaussNewton(), GaussNewton(), LBFGS()):
        optimizer.step(closure_of(equation.loss))
    assert equation.error() < 1e-6
    assert optimizer.last_step.jacobian_evaluations > 0
    assert optimizer.last_step.damping is None


def refused(optimizer, closure, kind, match):
    params = [param for group in optimizer.param_groups for param in group["params"]]
    before = flat(params), copy.deepcopy(optimizer.state_dict())
    with pytest.raises(kind, match=match):
        optimizer.step(closure)
    assert_identical((flat(params), optimizer.state_dict()), before)


@pytest.mark.parametrize("failing", range(1, 9))
def test_a_fault_in_any_evaluation_of_a_solve_loses_nothing(failing):
    equation, calls = Equation(), iter(range(1, 99))
    optimizer = SPPM(equation.net.parameters(), 1e12, solver=GaussNewton(max_evals=10))
    optimizer.step(closure_of(equation.loss))
    closure = closure_of(lambda: equation.loss() + 0 / (next(calls) - failing))
    refused(optimizer, closure, ZeroDivisionError, None)


@pytest.mark.parametrize("outside", [None, torch.nan])
def test_a_region_that_the_closure_declines_is_kept_out_of(outside):
    x = parameter([0.0])

    def closure():
        if x > 1 and outside is None:
            return None
        return closure_of(lambda: mean_square(x - 5 + (outside if x > 1 else 0)))()

    SPPM([x], 1e12, solver=GaussNewton()).step(closure)
    assert 0.9 < x.item() <= 1


def test_a_closure_that_declines_every_other_point_stalls():
    x = parameter([0.0])
    closure, optimizer = closure_of(lambda: mean_square(x - 5)), SPPM([x], solver=GaussNewton())
    optimizer.step(lambda: None if x else closure())
    assert (x.item(), optimizer.last_step.stop_reason) == (0, StopReason.STALLED)


def test_residuals_that_come_and_go():
    x = parameter([3.0, 2.0, -1.0])
    closure = closure_of(lambda: mean_square(x - 0.5) + (x > 1).sum() * mean_square(x[x > 1] - 1))
    optimizer = SPPM([x], 1e12, solver=GaussNewton())
    optimizer.step(
        lambda: closure() if (x > 1).any() else closure_of(lambda: mean_square(x - 0.5))()
    )
    torch.testing.assert_close(x.detach(), torch.full((3,), 0.5, dtype=F64))


def test_a_loss_with_no_mean_square_is_shown_the_line_to_write():
    x = parameter([1.0, 2.0])
    closure = closure_of(lambda: x.square().mean())
    line = r"loss = torchprox\.mean_square\(residual\)"
    refused(SPPM([x], solver=GaussNewton()), closure, ValueError, line)


@pytest.mark.parametrize("fix", ["use_reentrant=False", "uncompiled"])
def test_graphs_that_allow_one_backward_pass_are_refused_with_the_fix(fix):
    net, x = small_net(), torch.randn(5, 3, requires_grad=True)
    compiled = torch.compile(net, backend="aot_eager")
    model = compiled if fix == "uncompiled" else partial(checkpoint, net, use_reentrant=True)
    closure = closure_of(lambda: mean_square(model(x)))
    refused(SPPM(net.parameters(), solver=GaussNewton()), closure, ValueError, fix)


def test_a_square_that_was_left_unmarked_gets_a_warning():
    equation = Equation()
    optimizer = SPPM(equation.net.parameters(), 1e12, solver=GaussNewton())

    def loss():
        residual = equation.net(equation.x) - equation.exact
        return mean_square(residual[:25]) + residual[25:].square().mean()

    with pytest.warns(RuntimeWarning, match="Write every square as a mean_square"):
        optimizer.step(closure_of(loss))


def test_a_system_past_the_budget_is_refused_with_its_sizes():
    layer, inputs = nn.Linear(999, 1000), torch.randn(300, 999)
    closure = closure_of(lambda: mean_square(layer(inputs)))
    sizes = "1,000,000 weights and at least 300,000 residuals.* 2,048.0 MiB.* max_bytes"
    refused(SPPM(layer.parameters(), solver=GaussNewton()), closure, MemoryError, sizes)


def test_so_is_a_jacobian_that_has_to_be_written_out():
    x = torch.randn(100, 10_000, requires_grad=True)
    closure = closure_of(lambda: mean_square(x.sin().sum(dim=1)))
    optimizer = SPPM([x], solver=GaussNewton(max_bytes=2**20))
    refused(optimizer, closure, MemoryError, "Jacobian at least 762.9 MiB")


@pytest.mark.parametrize("options", [{"max_evals": 1}, {"max_bytes": 0}, {"rtol": -1}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        GaussNewton(**options)


def test_it_finds_the_prox_of_a_penalty():
    x, matrix = torch.randn(5, dtype=F64), torch.randn(3, 5, dtype=F64)
    operator = prox.Inexact(lambda tensors: mean_square(matrix @ tensors[0]), GaussNewton())
    expected = torch.linalg.solve(torch.eye(5) + 2 * 4.0 * matrix.T @ matrix / 3, x)
    torch.testing.assert_close(operator([x], 4.0)[0], expected)


def test_a_solve_at_the_optimum_stalls_and_the_next_batch_is_solved_all_the_same():
    problem = Linear(30)
    optimizer = SPPM(problem.params, 1e12, solver=GaussNewton(rtol=0))
    for _ in range(20):
        optimizer.step(closure_of(problem.loss))
    assert optimizer.last_step.stop_reason is StopReason.STALLED
    problem.b += 1
    expected = problem.prox(1e12)
    optimizer.step(closure_of(problem.loss))
    torch.testing.assert_close(flat(problem.params), expected)


def test_steps_at_an_exact_optimum_leave_the_damping_alone():
    x, target = parameter([1.0, 2.0]), torch.zeros(2, dtype=F64)
    optimizer = SPPM([x], 1e12, solver=GaussNewton(max_evals=4))
    closure = closure_of(lambda: mean_square(x - target))
    optimizer.step(closure)
    target.copy_(x.detach())
    for _ in range(150):
        optimizer.step(closure)
    target += 1
    optimizer.step(closure)
    torch.testing.assert_close(x.detach(), target)


@pytest.mark.parametrize("seed", range(6))
def test_a_perfect_fit_in_float32_does_not_spend_the_budget_on_rounding(seed):
    torch.manual_seed(seed)
    problem = Linear(30, torch.float32)
    problem.b = problem.inputs @ torch.randn(7)
    optimizer = SPPM(problem.params, 1e12, solver=GaussNewton())
    optimizer.step(closure_of(problem.loss))
    assert problem.loss() < 1e-12
    assert optimizer.last_step.jacobian_evaluations < 15


def test_progress_on_request():
    equation, lines = Equation(), []
    optimizer = SPPM(equation.net.parameters(), 1e12, solver=GaussNewton(max_evals=20))
    optimizer.show_progress(lines.append, every=0)
    optimizer.step(closure_of(equation.loss))
    report = optimizer.last_step
    assert len(lines) == report.evaluations - 1
    assert f"loss {equation.loss():.3e}" in lines[-1]
    assert f"{report.jacobian_evaluations} Jacobians, damping {report.damping:.1e}" in lines[-1]
    for silent in ({"write": None}, {"write": lines.append, "every": 1e6}):
        optimizer.show_progress(**silent)
        optimizer.step(closure_of(equation.loss))
    assert len(lines) == report.evaluations - 1
