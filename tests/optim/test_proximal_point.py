"""The proximal-point family against closed forms and slow references."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import torchprox
from tests.problems import F64, Logistic, Quadratics, closure_of, flat, parameter
from torchprox import corrections, solvers

TIGHT = solvers.LBFGS(max_evals=200, rtol=1e-13)
STEPS, LR, DECAY = 25, 0.3, 0.2


def close(actual, expected, atol=1e-10):
    torch.testing.assert_close(actual.detach(), expected, rtol=0, atol=atol)


@pytest.mark.parametrize("lr", [1e-3, 1e-1, 1.0, 1e2, 1e4])
@pytest.mark.parametrize("ratio", [1.0, 1e-3, 30.0])
@pytest.mark.parametrize("method", [torchprox.SPPM, torchprox.SPPMInexact])
def test_one_step_is_the_closed_form_prox_with_groups(method, lr, ratio):
    problem = Quadratics()
    a, b = parameter(problem.start[:2]), parameter(problem.start[2:])
    groups = [{"params": [a], "lr": lr * ratio, "weight_decay": 0.5}, {"params": [b]}]
    optimizer = method(groups, lr, solver=TIGHT)
    loss = optimizer.step(problem.closure([a, b], 0))
    lrs = torch.tensor([lr * ratio] * 2 + [lr] * 4, dtype=F64)
    decays = torch.tensor([0.5] * 2 + [0.0] * 4, dtype=F64)
    close(flat([a, b]), problem.prox(problem.start, lrs, 0, decays), atol=1e-9)
    assert loss == problem.loss(problem.start, 0)
    moved = (flat([a, b]) - problem.start).norm().item()
    assert optimizer.last_step.step_distance == pytest.approx(moved)


@given(seed=st.integers(0, 999), exponents=st.lists(st.floats(-3, 4), min_size=3, max_size=3))
def test_any_quadratic_and_any_three_rates(seed, exponents):
    problem = Quadratics(seed=seed)
    params = [parameter(part) for part in problem.start.split(2)]
    groups = [{"params": [p], "lr": 10**e} for p, e in zip(params, exponents, strict=True)]
    torchprox.SPPM(groups, solver=solvers.LBFGS(1000, 1e-13)).step(problem.closure(params))
    lrs = 10 ** torch.tensor(exponents, dtype=F64).repeat_interleave(2)
    close(flat(params), problem.prox(problem.start, lrs), atol=1e-7)


def iterates(problem, method, **options):
    """Yields the component, the new weights, and whether the full gradient was asked for."""
    x = parameter(problem.start)
    optimizer = method([x], LR, **{"solver": TIGHT, "weight_decay": DECAY, **options})
    for i in problem.order[:STEPS]:
        asked = []

        def full_closure(asked=asked):
            asked.append(True)
            return problem.closure(x)()

        if method in (torchprox.LSVRP, torchprox.SPPMGC, torchprox.SPPMLC):
            optimizer.step(problem.closure(x, i), full_closure)
        elif method is torchprox.PointSAGA:
            optimizer.step(problem.closure(x, i), index=i)
        else:
            optimizer.step(problem.closure(x, i))
        yield i, x.detach().clone(), bool(asked)


def test_sppm():
    problem = Quadratics()
    x = problem.start
    for i, actual, _ in iterates(problem, torchprox.SPPM):
        x = problem.prox(x, LR, i, DECAY)
        close(actual, x)


@pytest.mark.parametrize("safeguard", [False, True])
def test_sppm_inexact_with_two_inner_steps(safeguard):
    problem = Quadratics()
    solver = solvers.GradientDescent(step=0.2, max_iters=2, rtol=0)
    x = problem.start
    for i, actual, _ in iterates(
        problem, torchprox.SPPMInexact, solver=solver, safeguard=safeguard
    ):
        z = x
        for _ in range(2):
            z = z - (problem.gradient(z, i) + DECAY * z + (z - x) / LR) / (5 + 1 / LR)
        x = z if safeguard else x - LR * (problem.gradient(z, i) + DECAY * z)
        close(actual, x)


def test_the_safeguard_lets_an_accurate_solve_end_with_the_gradient_step():
    problem, solver = Quadratics(), solvers.GradientDescent(rtol=0.3)
    (i, inner, _), (_, outer, _) = (
        next(iterates(problem, method, solver=solver, weight_decay=0))
        for method in (torchprox.SPPM, torchprox.SPPMInexact)
    )
    close(outer, problem.start - LR * problem.gradient(inner, i))
    assert (outer - inner).norm() > 1e-3


@pytest.mark.parametrize(("p", "strength"), [(0.3, 1.0), (0.3, 0.5), (1.0, 1.0)])
def test_lsvrp(p, strength):
    problem = Quadratics()
    x, jumps = problem.start, 0
    for i, actual, jumped in iterates(problem, torchprox.LSVRP, p=p, strength=strength):
        if jumped:
            anchor, jumps = x, jumps + 1
        h = strength * (problem.gradient(anchor, i) - problem.gradient(anchor))
        x = problem.prox(x + LR * h, LR, i, DECAY)
        close(actual, x)
    assert jumps == STEPS if p == 1 else 2 < jumps < 15


def test_lsvrp_at_p_1_is_sppm_gc():
    problem, options = Quadratics(), {"solver": None}
    lsvrp = iterates(problem, torchprox.LSVRP, p=1.0, **options)
    for ours, theirs in zip(lsvrp, iterates(problem, torchprox.SPPMGC, **options), strict=True):
        assert torch.equal(ours[1], theirs[1])


def test_sppm_star():
    problem = Quadratics()
    best = problem.prox(problem.start, torch.inf, decay=DECAY)
    x = problem.start
    for i, actual, _ in iterates(problem, torchprox.SPPMStar, optimum=[best]):
        x = problem.prox(x + LR * (problem.gradient(best, i) + DECAY * best), LR, i, DECAY)
        close(actual, x)
    close(x, best, atol=1e-3)


@pytest.mark.parametrize("exact", [False, True])
def test_point_saga(exact):
    problem = Quadratics()
    order = iter(problem.order)
    closed_form = solvers.Exact(lambda v, lrs: [problem.prox(v[0], lrs[0], next(order))])
    options = {"num_components": problem.n, "solver": closed_form if exact else TIGHT}
    x, table = problem.start, torch.zeros(problem.n, problem.d, dtype=F64)
    for i, actual, _ in iterates(problem, torchprox.PointSAGA, **options):
        x = problem.prox(x + LR * (table[i] - table.mean(0)), LR, i, DECAY)
        table[i] = problem.gradient(x, i)
        close(actual, x)


class LastGradient(corrections.Correction):
    def initial_state(self, zeros):
        return {"last": zeros()}

    def __call__(self, batch):
        return [last / 2 for last in batch.state("last")]

    def update(self, batch, gradient):
        batch.stage("last", gradient())


def test_a_users_correction_with_state():
    problem = Quadratics()
    x, last = problem.start, 0
    for i, actual, _ in iterates(problem, torchprox.SPPMLC, correction=LastGradient()):
        x = problem.prox(x + LR * last / 2, LR, i, DECAY)
        last = problem.gradient(x, i)
        close(actual, x)


def test_a_users_function_can_rebuild_sppm_gc():
    def correction(batch):
        return [g - full for g, full in zip(batch.gradient(), batch.full_gradient(), strict=True)]

    problem = Quadratics()
    own = iterates(problem, torchprox.SPPMLC, correction=correction)
    for ours, theirs in zip(own, iterates(problem, torchprox.SPPMGC), strict=True):
        close(ours[1], theirs[1])


def test_a_correction_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"shapes \[\(6,\)\], but gave \[\(1,\)\]"):
        next(iterates(Quadratics(), torchprox.SPPMLC, correction=lambda _: [torch.ones(1)]))


def test_variance_reduction_reaches_the_optimum_where_sppm_stalls():
    problem = Logistic()
    x, y, z = (parameter(torch.zeros(problem.d)) for _ in range(3))
    lsvrp, sppm = torchprox.LSVRP([x], 1.0, p=0.2), torchprox.SPPM([y], 1.0)
    saga = torchprox.PointSAGA([z], 1.0, num_components=problem.n)
    for i in problem.order[:300]:
        lsvrp.step(closure_of(lambda i=i: problem.loss(x, i)), closure_of(lambda: problem.loss(x)))
        saga.step(closure_of(lambda i=i: problem.loss(z, i)), index=i)
    for i in problem.order[:100]:
        sppm.step(closure_of(lambda i=i: problem.loss(y, i)))
    assert (x - problem.optimum).norm() < 1e-8
    assert (z - problem.optimum).norm() < 1e-6
    assert (y - problem.optimum).norm() > 1e-2


@pytest.mark.parametrize("method", [torchprox.SPPM, torchprox.SPPMInexact])
@pytest.mark.parametrize("s", [2, 3, 4])
@pytest.mark.parametrize("lr", [0.1, 1.0, 10.0, 1e3, 1e6])
def test_powers_of_the_norm_converge_as_fast_as_with_the_exact_prox(method, s, lr):
    x, radius = parameter(torch.full((20,), 10 / 20**0.5)), 10.0
    optimizer = method([x], lr)
    for weight in (0.5 + torch.rand(40)).tolist():
        optimizer.step(closure_of(lambda weight=weight: weight * (x @ x) ** s))
        slope = 2 * s * lr * weight
        radius = brentq(lambda r, a=slope, b=radius: a * r ** (2 * s - 1) + r - b, 0, radius)
    assert x.norm().item() <= 1.05 * radius


def test_the_report_against_a_closed_form():
    problem = Quadratics()
    x = parameter(problem.start)
    optimizer = torchprox.LSVRP([x], LR, p=1e-9, solver=TIGHT)
    calls = []

    def step(i):
        optimizer.step(lambda: calls.append(0) or problem.closure(x, i)(), problem.closure(x))
        return optimizer.last_step

    assert step(0).anchor_distance is None  # nobody asked
    optimizer.enable_diagnostics()
    before = x.detach().clone()
    report, moved = step(1), x.detach() - before
    h = problem.gradient(problem.start, 1) - problem.gradient(problem.start)
    expected = {
        "loss": problem.loss(before, 1),
        "anchor_distance": (before - problem.start).norm(),
        "correction_norm": h.norm(),
        "gradient_norm": problem.gradient(before, 1).norm(),
        "effective_lr": moved.norm() / (problem.gradient(before, 1) - h).norm(),
        "local_smoothness": (problem.A[1] @ moved).norm() / moved.norm(),
        "gradient_evaluations": len(calls) + 1,
    }
    for name, value in expected.items():
        assert float(getattr(report, name)) == pytest.approx(float(value)), name


def test_unfreezing_a_parameter_moves_the_anchor():
    problem = Quadratics()
    a, b = parameter(problem.start[:2]), parameter(problem.start[2:]).requires_grad_(False)
    optimizer = torchprox.LSVRP([a, b], p=1e-9)
    asked = []
    for step, trainable in enumerate([False, False, True, True, False]):
        b.requires_grad_(trainable)
        full = problem.closure([a, b])
        optimizer.step(problem.closure([a, b], 0), lambda s=step, f=full: asked.append(s) or f())
    assert asked == [0, 2, 4]


def test_lsvrp_reaches_the_optimum_when_batches_use_different_parameters():
    a, b = parameter([0.0]), parameter([0.0])
    losses = [lambda: (a - 1).square().sum(), lambda: (b + 2).square().sum()]
    optimizer = torchprox.LSVRP([a, b], 0.3, p=0.5, weight_decay=1.0)
    for step in range(80):
        optimizer.step(
            closure_of(losses[step % 2]), closure_of(lambda: sum(f() for f in losses) / 2)
        )
    assert [a.item(), b.item()] == pytest.approx([0.5, -1.0], abs=1e-7)


def test_point_saga_states_its_size_and_refuses_what_cannot_fit():
    weights = [torch.zeros(1000, 1000, requires_grad=True)]
    optimizer = torchprox.PointSAGA(weights, num_components=9)
    assert optimizer.table_bytes == 10 * 4 * 10**6
    assert optimizer.state[weights[0]].keys() == {"shape"}
    with pytest.raises(ValueError, match=r"needs 400,000,004,000,000 bytes.*LSVRP"):
        torchprox.PointSAGA(weights, num_components=10**8)
    with pytest.raises(ValueError, match="max_table_bytes"):
        torchprox.PointSAGA(weights, num_components=9, max_table_bytes=10**6)


@pytest.mark.parametrize(
    ("index", "message"), [(None, "index=i"), (3, r"in \[0, 3\)"), (-1, "index")]
)
def test_point_saga_needs_a_valid_index(index, message):
    x = parameter([1.0])
    with pytest.raises(ValueError, match=message):
        torchprox.PointSAGA([x], num_components=3).step(closure_of(x.sum), index)


def test_a_missing_full_closure_names_the_helper():
    x = parameter([1.0])
    with pytest.raises(ValueError, match="FullClosure"):
        torchprox.LSVRP([x]).step(closure_of(x.sum))


def test_staging_copies_what_the_step_is_about_to_overwrite():
    class History(corrections.Correction):
        def initial_state(self, zeros):
            return {"current": zeros(), "previous": zeros()}

        def __call__(self, batch):
            old = batch.state("current")
            batch.stage("current", batch.point)
            batch.stage("previous", old)
            with pytest.raises(KeyError, match="initial_state"):
                batch.stage("undeclared", old)
            return [0 * x for x in batch.point]

    x = parameter([9.0])
    optimizer = torchprox.SPPMLC([x], correction=History(), solver=TIGHT)
    for _ in range(2):
        optimizer.step(closure_of(lambda: x @ x))
    kept = [optimizer.state[x][name].item() for name in ("previous", "current")]
    assert [*kept, x.item()] == pytest.approx([9, 3, 1])


def test_the_anchor_distance_is_zero_when_the_anchor_has_just_moved():
    x = parameter([9.0])
    optimizer = torchprox.LSVRP([x], p=1.0)
    optimizer.enable_diagnostics()
    optimizer.step(*[closure_of(lambda: x @ x)] * 2)
    assert optimizer.last_step.anchor_distance == 0
