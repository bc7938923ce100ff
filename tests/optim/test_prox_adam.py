"""ProxAdam against a slow reference, AdamW, closed forms, and problems of very different scales."""

import copy
import math
from functools import partial
from unittest.mock import patch

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.optim import lr_scheduler

from docs.reference import AdamReference
from tests.family import assert_identical
from tests.optim.references import net, take_steps, train
from tests.problems import F64, Quadratics, closure_of, flat, parameter
from torchprox import ProxAdam, solvers
from torchprox._adaptive import stacking

both_kernels = pytest.mark.parametrize("fused", [False, True])


@pytest.fixture(autouse=True, scope="module")
def _fused_at_any_size():
    with patch.object(stacking, "_FUSED_BYTES", 0):
        yield


def adamw(params, **options):
    return torch.optim.AdamW(params, betas=(0.9, 0.98), eps=1e-12, **options)


@both_kernels
@pytest.mark.parametrize("lr", [0.005, 1000.0])
def test_it_equals_the_reference(lr, fused):
    options = {"lr": lr, "weight_decay": 0.1}
    run = partial(train, steps=40, schedule=lambda step: 1 - step / 50)
    actual = run(partial(ProxAdam, fused=fused, **options))
    torch.testing.assert_close(actual, run(partial(AdamReference, **options)), rtol=0, atol=1e-9)


def test_it_equals_the_reference_while_the_radius_retreats_and_recovers():
    def run(build):
        torch.manual_seed(0)
        x = parameter(torch.zeros(400))
        optimizer = build([x], lr=1.0, weight_decay=0.0)
        for noise in torch.randn(300, 400, dtype=F64):
            optimizer.step(closure_of(lambda noise=noise: (x - 1e-4 * noise).square().sum()))
        scale = optimizer.state[x]["scale"]
        for noise in torch.randn(260, 400, dtype=F64):  # into the steps where β₂ rises
            optimizer.step(closure_of(lambda noise=noise: (x - 1e3 - noise).square().sum()))
        return x.detach(), scale

    (actual, scale), (expected, _) = run(ProxAdam), run(AdamReference)
    assert scale < 0.025 / 3
    assert actual.mean() > 500
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-9)


@both_kernels
@pytest.mark.parametrize("lr", [1e-4, 1e-3])
def test_at_a_small_lr_it_is_adamw(lr, fused):
    options = {"lr": lr, "weight_decay": 0.5}
    run = partial(train, steps=30, schedule=lambda step: min(step / 5, 1))
    expected = run(partial(adamw, **options))
    plain = run(partial(ProxAdam, nesterov=False, fused=fused, **options))
    torch.testing.assert_close(plain, expected, rtol=0, atol=1e-12)
    nesterov = run(partial(ProxAdam, fused=fused, **options))
    assert (nesterov - expected).norm() < 0.2 * (expected - flat(net().parameters())).norm()


@given(
    betas=st.tuples(st.sampled_from([0.0, 0.1, 0.9]), st.sampled_from([0.0, 0.999])),
    eps=st.sampled_from([1e-12, 1e-2]),
    weight_decay=st.sampled_from([0.0, 0.1]),
    nesterov=st.booleans(),
)
def test_fused_equals_stacked(**options):
    runs = (train(partial(ProxAdam, fused=fused, **options), 4) for fused in (False, True))
    torch.testing.assert_close(*runs, rtol=0, atol=1e-9)


@pytest.mark.parametrize("layout", ["transposed gradient", "channels last", "gaps"])
def test_fused_pairs_the_right_elements_in_any_layout(layout):
    def run(fused):
        torch.manual_seed(0)
        values = torch.randn(2, 3, 4, 8)
        x = {
            "transposed gradient": values,
            "channels last": values.contiguous(memory_format=torch.channels_last),
            "gaps": values[..., ::2],
        }[layout].requires_grad_()
        lay_out = (lambda g: g.mT.contiguous().mT) if layout == "transposed gradient" else torch.sin
        take_steps(ProxAdam([x], fused=fused), lambda x: lay_out(x.cos()), 3)
        return values.detach()

    torch.testing.assert_close(run(True), run(False))


def test_every_large_lr_gives_the_same_run_even_with_weight_decay():
    run = partial(train, steps=20, schedule=lambda step: 1 - step / 20)
    low, high = (run(partial(ProxAdam, lr=lr, weight_decay=0.1)) for lr in (0.1, 1000.0))
    torch.testing.assert_close(low, high)


def test_weight_decay_never_overshoots_zero():
    x = parameter(1e4 * torch.randn(50))
    take_steps(ProxAdam([x], lr=1000.0, weight_decay=1.0), torch.zeros_like, 1)
    assert x.abs().max() < 1e-9


def first_step(x, schedule=lambda _: None):
    before = x.detach().clone()
    optimizer = ProxAdam([x])
    schedule(optimizer)
    take_steps(optimizer, torch.ones_like, 1)
    return (x - before).abs().mean().item()


def test_the_saturated_step_follows_the_weights_scale():
    weights = torch.randn(8, 64)
    assert first_step(parameter(100 * weights)) == pytest.approx(
        100 * first_step(parameter(weights))
    )


def test_the_saturated_step_of_a_wide_layer_goes_as_one_over_fan_in():
    narrow, wide = (first_step(parameter(torch.randn(4, n) / n**0.5)) for n in (10**4, 4 * 10**4))
    assert narrow / wide == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize(("normalised", "depth"), [(False, 12), (True, 2)])
def test_depth_counts_the_layers_whose_scales_multiply(normalised, depth):
    between = [nn.LayerNorm(8, eps=0, elementwise_affine=False)] if normalised else []
    layers = [m for _ in range(11) for m in (nn.Linear(8, 8, False), *between, nn.LeakyReLU(0.5))]
    model = nn.Sequential(*layers, nn.Linear(8, 1, False)).double()
    optimizer = ProxAdam(model.parameters())
    optimizer.step(closure_of(lambda: model(torch.randn(5, 8, dtype=F64)).square().sum()))
    assert optimizer.param_groups[0]["depth"] == pytest.approx(depth)
    optimizer.step(closure_of(lambda: model[-1].weight.square().sum()))
    assert optimizer.param_groups[0]["depth"] == pytest.approx(depth), "it must never fall"


@pytest.mark.parametrize(
    ("schedule", "part"),
    [
        (lambda o: lr_scheduler.ConstantLR(o, 0.25), 0.25),
        (lambda o: lr_scheduler.OneCycleLR(o, 0.2, 10, div_factor=4, cycle_momentum=False), 0.25),
        (lambda o: o.param_groups[0].update(lr=50.0), 1.0),
    ],
)
def test_a_schedule_scales_a_saturated_step(schedule, part):
    weights = torch.randn(8, 64)
    full = first_step(parameter(weights))
    assert first_step(parameter(weights), schedule) == pytest.approx(part * full)


def test_an_lr_raised_by_hand_becomes_the_peak_that_later_ones_anneal_from():
    def run(initial):
        x = parameter([1.0, -2.0])
        optimizer = ProxAdam([x], lr=initial)
        for lr in (2.0, 1.0, 0.5):
            optimizer.param_groups[0]["lr"] = lr
            take_steps(optimizer, torch.sin, 1)
        return x

    assert torch.equal(run(0.0), run(2.0))


@pytest.mark.parametrize("size", [1e-4, 1.0, 1e4])
def test_a_tensor_that_starts_at_zero_finds_the_problems_scale(size):
    target, x = size * torch.randn(10, dtype=F64), parameter(torch.zeros(10))
    optimizer = ProxAdam([x], fused=True)
    scheduler = lr_scheduler.LinearLR(optimizer, 1.0, 0.0, 700)
    for _ in range(700):
        take_steps(optimizer, lambda x: x - target + 0.1 * size * torch.randn_like(x), 1)
        scheduler.step()
    assert (x - target).norm() < 0.02 * target.norm()


def test_waiting_for_a_first_gradient_does_not_shrink_the_radius():
    x = parameter(torch.zeros(4))
    optimizer = ProxAdam([x])
    take_steps(optimizer, torch.zeros_like, 200)
    take_steps(optimizer, torch.ones_like, 1)
    assert x.abs().min() > first_step(parameter(torch.zeros(4)))


@pytest.mark.parametrize(("factor", "offset"), [(1e-4, 0), (1e4, 0), (1, -100), (1, 1e6)])
def test_the_scale_and_offset_of_the_loss_do_not_matter(factor, offset):
    actual = train(ProxAdam, 15, transform=lambda loss: factor * loss + offset)
    torch.testing.assert_close(actual, train(ProxAdam, 15), rtol=0, atol=1e-4)


@pytest.mark.parametrize("solver", [None, solvers.LBFGS(max_evals=2)])
def test_it_keeps_two_float32_buffers_beside_the_master_of_bfloat16_weights(solver):
    x = torch.ones(5, dtype=torch.bfloat16, requires_grad=True)
    optimizer = ProxAdam([x], fused=True, solver=solver)
    optimizer.step(closure_of(lambda: x.float().square().sum()))
    kept = {k: v.dtype for k, v in optimizer.state[x].items() if isinstance(v, torch.Tensor)}
    assert kept == dict.fromkeys(["exp_avg", "exp_avg_sq", "master"], torch.float32)
    assert (x < 1).all()


@both_kernels
@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e30])
def test_a_gradient_whose_square_is_not_finite_changes_nothing(bad, fused):
    x, y = torch.ones(3, requires_grad=True), torch.ones(2, requires_grad=True)
    optimizer = ProxAdam([x, y], fused=fused)
    take_steps(optimizer, torch.sin, 9)
    before = copy.deepcopy([x, y, optimizer.state_dict()["state"]])
    y.grad[1] = bad
    with pytest.warns(RuntimeWarning, match="not finite"):
        optimizer.step()
    assert_identical([x, y, optimizer.state_dict()["state"]], before)


@pytest.mark.parametrize(
    "solver",
    [
        solvers.LBFGS(max_evals=200, rtol=1e-9),
        solvers.Nesterov(max_evals=500, rtol=1e-9),
        solvers.GradientDescent(max_evals=500, rtol=1e-9),
    ],
)
def test_a_deeper_solver_finds_the_prox_in_adams_metric(solver):
    problem, lr, decay, relaxation = Quadratics(), 0.005, 0.3, 0.5
    x = parameter(problem.start)
    optimizer = ProxAdam([x], lr, weight_decay=decay, solver=solver)
    optimizer.param_groups[0]["lr"] = relaxation * lr
    m = v = 0
    for t in (1, 2, 3):
        start = x.detach().clone()
        g = problem.gradient(start, t)
        m, v = 0.9 * m + 0.1 * g, 0.98 * v + 0.02 * g**2
        n, D = (0.9 * m + 0.1 * g) / (1 - 0.9 ** (t + 1)), (v / (1 - 0.98**t)).sqrt()
        move = torch.linalg.solve(problem.A[t] + (D / lr).diag(), -n - decay * D * start)
        optimizer.step(problem.closure(x, t))
        torch.testing.assert_close(x.detach(), start + relaxation * move, rtol=0, atol=1e-8)


def test_the_default_step_is_the_model_step_on_that_subproblem():
    unbounded = solvers.ModelStep(radius=1e30)
    run = partial(train, steps=10, schedule=lambda step: step / 10)
    actual = run(partial(ProxAdam, weight_decay=0.1, solver=unbounded))
    torch.testing.assert_close(actual, run(partial(ProxAdam, weight_decay=0.1)))


def test_a_deeper_solve_that_fails_changes_nothing():
    x, calls = parameter([1.0, 2.0]), []

    def loss():
        calls.append(0)
        if len(calls) == 2:
            raise KeyError
        return x.square().sum()

    optimizer = ProxAdam([x], solver=solvers.LBFGS())
    before = copy.deepcopy([x, optimizer.state_dict()])
    with pytest.raises(KeyError):
        optimizer.step(closure_of(loss))
    assert_identical([x, optimizer.state_dict()], before)


def test_a_deeper_solver_needs_a_closure():
    with pytest.raises(ValueError, match=r"step\(closure\)"):
        ProxAdam([parameter([1.0])], solver=solvers.LBFGS()).step()


@pytest.mark.parametrize("betas", [0.9, (0.9,), (1.0, 0.9), (0.9, -0.1)])
def test_bad_betas_are_refused(betas):
    with pytest.raises(ValueError, match=r"betas.* must be .* in \[0, 1\)"):
        ProxAdam([parameter([1.0])], betas=betas)
