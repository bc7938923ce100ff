"""GaussNewton on samples of the rows, and on points that change in each step."""

import copy
import io
import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from tests.family import assert_identical
from tests.problems import F64, closure_of, flat
from tests.solvers.squares import Equation, Linear
from tests.solvers.test_gauss_newton_refusals import refused
from torchprox import SPPM, SPPMLC, SPPMInexact, mean_square
from torchprox.solvers import GaussNewton
from torchprox.solvers._row_sampling import RowLimit, RowSample

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def sides(monkeypatch):
    """Of the matrices that are factorised."""
    found, factorise = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda m: found.append(len(m)) or factorise(m))
    return found


def draw(residuals, shapes, count, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return RowSample.draw(residuals, list(map(torch.Size, shapes)), count, True, generator)


@given(
    seed=st.integers(0, 999),
    shapes=st.lists(st.sampled_from([(), (3,), (200,), (200, 1), (50, 3)]), min_size=1, max_size=6),
    count=st.integers(6, 120),
    spread=st.sampled_from([0.0, 1.0, 20.0]),
)
def test_a_sample_has_distinct_rows_of_every_term(seed, shapes, count, spread):
    torch.manual_seed(seed)
    sizes = [math.prod(shape) for shape in shapes]
    residuals, count = (
        spread * (spread * torch.randn(sum(sizes), dtype=F64)).exp(),
        min(count, sum(sizes)),
    )
    sample = draw(residuals, shapes, count, seed)
    assert len(sample.indices.unique()) == len(sample.indices) <= count
    assert all(len(rows) for rows in sample.by_term)
    terms = zip(residuals.split(sizes), sample.by_term, strict=True)
    assert torch.equal(torch.cat([term[rows] for term, rows in terms]), residuals[sample.indices])


def test_a_corrected_sample_favours_large_residuals_without_bias():
    residuals, weights = torch.ones(100, dtype=F64), torch.zeros(100, dtype=F64)
    residuals[:5], counts = 4, torch.zeros(100)
    for seed in range(1500):
        sample = draw(residuals, [(45,), (45,), (10,)], 20, seed)
        weights[sample.indices] += sample.scales**2 / 1500
        counts[sample.indices] += 1
    torch.testing.assert_close(weights, torch.ones_like(weights), rtol=0, atol=0.3)
    assert counts[:5].min() > 3 * counts[50:90].mean()


@pytest.mark.parametrize(
    ("weights", "rows", "is_sampled"),
    [
        (921, 4864, False),
        (921, 7125, True),
        (50_000, 600, False),
        (50_000, 2500, True),
        (8, 10**6, False),
    ],
)
def test_only_costly_problems_are_sampled(weights, rows, is_sampled):
    assert (RowLimit(weights, None).sample_size(rows) < rows) == is_sampled


@pytest.mark.parametrize(("lr", "max_rows"), [(math.inf, 40), (3.0, 40), (0.3, 5)])
def test_a_corrected_sample_ends_at_the_exact_prox_of_noisy_data(lr, max_rows):
    problem = Linear(400)
    expected, solver = problem.prox(lr), GaussNewton(max_evals=400, rtol=1e-7, max_rows=max_rows)
    optimizer = SPPM(problem.params, lr, solver=solver)
    optimizer.step(closure_of(problem.loss))
    torch.testing.assert_close(flat(problem.params), expected, rtol=0, atol=1e-5)
    assert optimizer.last_step.converged


def test_a_method_with_a_correction_gets_the_exact_prox_from_few_rows():
    problem, ends = Linear(400), []
    for max_rows in (None, 12):
        copied, solver = copy.deepcopy(problem), GaussNewton(max_evals=2000, max_rows=max_rows)
        shift = [torch.ones_like(param) for param in copied.params]
        optimizer = SPPMLC(copied.params, 1e9, correction=lambda _, h=shift: h, solver=solver)
        optimizer.step(closure_of(copied.loss))
        ends.append(flat(copied.params))
    torch.testing.assert_close(*ends, rtol=0, atol=1e-5)


@pytest.mark.parametrize("owner", ["parameter", "accumulation", "module", "output"])
def test_gradient_hooks_get_tensors_and_change_nothing(owner):
    x, seen, ends = torch.rand(200, 2, dtype=F64), [], []
    start = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1)).double()

    def loss(net, hooked):
        output = net(x)
        if hooked == "output":
            output.register_hook(seen.append)
        return mean_square(output - x[:, :1].sin())

    for hooked in (None, owner):
        net = copy.deepcopy(start)
        if hooked == "parameter":
            net[0].weight.register_hook(seen.append)
        elif hooked == "accumulation":
            net[0].weight.register_post_accumulate_grad_hook(lambda p: seen.append(p.grad))
        elif hooked == "module":
            net[2].register_full_backward_hook(lambda _, inputs, outputs: seen.extend(outputs))
        optimizer = SPPM(net.parameters(), math.inf, solver=GaussNewton(max_iters=3, max_rows=30))
        optimizer.step(closure_of(partial(loss, net, hooked)))
        ends.append(flat(net.parameters()))
    assert {type(gradient) for gradient in seen} == {torch.Tensor}
    torch.testing.assert_close(*ends)


def test_an_equation_is_solved_from_samples(sides):
    equation = Equation()
    optimizer = SPPM(equation.net.parameters(), math.inf, solver=GaussNewton(max_rows=20))
    for _ in range(4):
        optimizer.step(closure_of(equation.loss))
    assert equation.error() < 1e-5
    assert max(sides) == 20


@pytest.mark.parametrize("seed", range(3))
def test_no_step_ends_far_above_its_start_though_its_samples_mislead(seed):
    torch.manual_seed(seed)
    problem = Linear(200)
    optimizer = SPPM(problem.params, math.inf, solver=GaussNewton(max_evals=12, max_rows=8))
    for _ in range(15):
        before = optimizer.step(closure_of(problem.loss))
        assert problem.loss() <= 2 * before


def test_the_losses_on_fitted_rows_and_on_the_others_are_reported(monkeypatch):
    drawn, original = [], RowSample.draw
    monkeypatch.setattr(RowSample, "draw", lambda *a: drawn.append(original(*a)) or drawn[-1])
    problem = Linear(200)
    optimizer = SPPM(problem.params, math.inf, solver=GaussNewton(max_iters=1, max_rows=50))
    optimizer.step(closure_of(lambda: 3 * problem.loss() + 5))
    is_in, report = torch.isin(torch.arange(200), drawn[-1].indices), optimizer.last_step
    assert report.fitted_loss == pytest.approx(3 * problem.loss(is_in).item() + 5)
    assert report.held_out_loss == pytest.approx(3 * problem.loss(~is_in).item() + 5)


class Wide:
    """A regression whose net is large."""

    def __init__(self):
        self.net = nn.Sequential(*(nn.Linear(2, 48), nn.Tanh(), nn.Linear(48, 48), nn.Tanh()))
        self.net = self.net.append(nn.Linear(48, 1)).double()

    def loss(self, points):
        return mean_square(self.net(points) - points.sum(dim=1, keepdim=True).sin())

    def optimizer(self, **options):
        return SPPM(self.net.parameters(), math.inf, solver=GaussNewton(**options))

    def step(self, optimizer, count, seed=0):
        points = torch.rand(count, 2, dtype=F64, generator=torch.Generator().manual_seed(seed))
        optimizer.step(closure_of(partial(self.loss, points)))
        return points


def test_a_large_problem_is_sampled_by_default_in_a_few_iterations(sides):
    problem = Wide()
    optimizer = problem.optimizer()
    for _ in range(3):
        points = problem.step(optimizer, 1500)
        assert optimizer.last_step.inner_iterations == 4
    assert 500 < min(sides) <= max(sides) < 900
    assert problem.loss(points) < 1e-6


@pytest.mark.parametrize(("count", "on_fixed"), [(650, [2]), (250, range(5, 25))])
def test_fresh_points_get_one_iteration_and_fixed_ones_more_if_they_are_quick(count, on_fixed):
    problem, iterations = Wide(), []
    optimizer = problem.optimizer(max_evals=50)
    for seed in (0, 0, 1, 2):
        points = problem.step(optimizer, count, seed)
        iterations.append(optimizer.last_step.inner_iterations)
    assert all(taken in on_fixed for taken in iterations[:2])
    assert iterations[2:] == [1, 1]
    report = optimizer.last_step
    assert report.held_out_loss == report.loss
    assert report.fitted_loss == pytest.approx(problem.loss(points).item())


def test_the_unguarded_inexact_step_gets_a_gradient_on_fresh_points():
    problem, solver = Wide(), GaussNewton(max_iters=2)
    optimizer = SPPMInexact(problem.net.parameters(), 1e6, safeguard=False, solver=solver)
    for seed in range(2):
        problem.step(optimizer, 250, seed)
    assert optimizer.last_step.residual > 0


@pytest.mark.parametrize("lr", [math.inf, 1e12, 10.0])
def test_a_large_linear_problem_is_solved_on_all_of_its_rows(monkeypatch, lr):
    monkeypatch.setattr("torchprox.solvers._row_sampling._COSTLY", 0)
    monkeypatch.setattr("torchprox.solvers._row_sampling._SLOW", 0)
    layer = nn.Linear(400, 1, bias=False, dtype=F64)
    inputs, targets = torch.randn(2000, 401, dtype=F64).split(400, dim=1)
    curvature = inputs.T @ inputs / 1000 + torch.eye(400, dtype=F64) / lr
    expected = torch.linalg.solve(curvature, inputs.T @ targets / 1000 + layer.weight.T / lr)
    optimizer = SPPM(layer.parameters(), lr, solver=GaussNewton())
    optimizer.step(closure_of(lambda: mean_square(layer(inputs) - targets)))
    torch.testing.assert_close(layer.weight.T, expected)
    assert optimizer.last_step.converged
    assert optimizer.last_step.held_out_loss is None
    before = optimizer.last_step.jacobian_evaluations
    optimizer.step(closure_of(lambda: mean_square(layer(inputs) + targets)))
    assert optimizer.last_step.jacobian_evaluations == before + optimizer.last_step.inner_iterations


def test_a_large_problem_takes_fewer_rows_if_memory_is_short(sides):
    problem = Wide()
    problem.step(problem.optimizer(max_iters=1, max_bytes=2**21), 1500)
    assert 64 <= max(sides) <= 256


def test_a_sample_grows_where_steps_stop_helping(sides):
    problem, points, noise = Wide(), torch.rand(1100, 2, dtype=F64), torch.randn(1100, 1, dtype=F64)
    optimizer = problem.optimizer(max_iters=1)
    for _ in range(8):
        optimizer.step(closure_of(lambda: mean_square(problem.net(points) - noise)))
    assert max(sides) > 1.25 * sides[0]


def bent(values):
    return values + values**2 / 100


def test_a_corrected_sample_grows_until_it_shows_the_curvature(monkeypatch):
    """Few rows depend on each weight, so a small sample misses many weights."""
    monkeypatch.setattr("torchprox.solvers._row_sampling._COSTLY", 0)
    layer, lr = nn.Linear(400, 1, bias=False, dtype=F64), 1e5
    inputs, targets = torch.eye(400, dtype=F64).repeat(5, 1), torch.randn(2000, 1, dtype=F64)
    # The weights do not interact, so each one's prox is the root of an equation of its own.
    start, means, pull = flat([layer.weight]), targets.view(5, 400).mean(dim=0), 2 * lr / 400
    expected = means.clone()
    for _ in range(20):
        slope = 1 + expected / 50
        miss = expected - start + pull * (bent(expected) - means) * slope
        expected -= miss / (1 + pull * slope**2)
    optimizer = SPPM(layer.parameters(), lr, solver=GaussNewton(max_iters=25, rtol=1e-9))
    optimizer.step(closure_of(lambda: mean_square(bent(layer(inputs)) - targets)))
    torch.testing.assert_close(flat([layer.weight]), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("count", "is_fresh"), [(60, True), (300, False)])
def test_draws_and_momentum_resume_exactly_and_survive_a_fault(count, is_fresh):
    first = Wide()
    optimizer = first.optimizer(max_evals=12, max_rows=80)
    for step in range(4):
        first.step(optimizer, count, step * is_fresh)
    second = copy.deepcopy(first)
    resumed = second.optimizer(max_evals=12, max_rows=80)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert all(state["momentum_buffer"].any() for state in resumed.state.values())

    calls, points = iter(range(99)), torch.rand(count, 2, dtype=F64)
    failing = closure_of(lambda: second.loss(points) + 0 / (next(calls) - 2))
    refused(resumed, failing, ZeroDivisionError, None)
    for step in (4, 5):
        first.step(optimizer, count, step * is_fresh), second.step(resumed, count, step * is_fresh)
    assert_identical(second.net.state_dict(), first.net.state_dict())


def test_a_system_takes_the_passes_of_one_equation():
    net = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 3)).double()
    points = torch.rand(500, 2, dtype=F64)
    optimizer = SPPM(net.parameters(), math.inf, solver=GaussNewton(max_iters=2, max_rows=90))
    optimizer.step(closure_of(lambda: sum(map(mean_square, (net(points) - 1).unbind(1)))))
    assert optimizer.last_step.jacobian_passes == 3


def test_other_terms_and_several_backward_calls_count_under_sampling():
    problem = Linear(400)
    problem.b = problem.inputs.sum(dim=1)

    def closure():
        parts = [problem.loss(slice(start, None, 2)) / 2 for start in range(2)]
        parts.append(sum(param.square().sum() for param in problem.params) / 2)
        for part in parts:
            part.backward()
        return sum(parts)

    expected, solver = problem.prox(math.inf, decay=1.0), GaussNewton(max_evals=300, max_rows=40)
    SPPM(problem.params, math.inf, solver=solver).step(closure)
    torch.testing.assert_close(flat(problem.params), expected, rtol=0, atol=1e-5)
