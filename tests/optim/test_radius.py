"""The trust radius on problems of the kinds that a fixed rate gets wrong, in both metrics."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from jsonargparse import ArgumentParser
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.optim import lr_scheduler

from tests.family import Run, small_net
from tests.optim.references import take_steps
from tests.problems import F64, closure_of, flat, parameter
from tests.versions import OLD_TORCH
from torchprox import ProxAdam, ProxSOAP, solvers

both_metrics = pytest.mark.parametrize("kind", [ProxAdam, ProxSOAP])


def descend(optimizer, loss, steps, decays=True):
    scheduler = lr_scheduler.LinearLR(optimizer, 1.0, 1.0 - decays, steps)
    for step in range(steps):
        optimizer.step(closure_of(lambda step=step: loss(step)))
        scheduler.step()


@both_metrics
@pytest.mark.parametrize("shape", [(100_000,), (100_000, 1), (50_000, 2)])
def test_a_table_of_mostly_idle_rows_learns_as_under_a_good_adamw(kind, shape):
    truth = 2 * torch.randn(shape)
    rows = torch.multinomial(torch.arange(1.0, 301) ** -1.3, 64 * 170, True).view(170, 64)

    def held_out_loss(build):
        table = torch.zeros(shape, requires_grad=True)

        def loss(which):
            return binary_cross_entropy_with_logits(
                table[rows[which]], truth[rows[which]].sigmoid()
            )

        descend(build([table]), loss, 150)
        assert not table[300:].any()
        return loss(slice(150, None))

    assert held_out_loss(kind) < 1.1 * held_out_loss(lambda p: torch.optim.AdamW(p, 0.05))


# A whitened step spends only a part of its length on any one direction.
@pytest.mark.parametrize(("kind", "steps"), [(ProxAdam, 70), (ProxSOAP, 400)])
def test_weights_that_had_nothing_to_learn_still_follow_a_change(kind, steps):
    x = torch.zeros(1, 16, requires_grad=True)
    optimizer = kind([x])
    take_steps(optimizer, lambda x: x + 0.01 * torch.randn_like(x), 1000)
    assert x.abs().max() < 0.02
    take_steps(optimizer, lambda x: x - 1 + 0.01 * torch.randn_like(x), steps)
    assert (x - 1).square().mean().sqrt() < 0.3


@both_metrics
def test_noise_alone_does_not_grow_a_narrow_tensor_out_of_range(kind):
    x = (torch.randn(16, 4) / 2).requires_grad_()
    take_steps(kind([x]), torch.randn_like, 2000)
    assert x.square().mean().sqrt() < 300


@both_metrics
def test_rounding_noise_is_no_gradient(kind):
    attention, inputs = nn.MultiheadAttention(16, 2), torch.randn(6, 8, 16)
    keys = nn.Parameter(torch.zeros(16))  # The softmax ignores a shift of all keys.
    optimizer = kind([*attention.parameters(), keys])

    def loss(_):
        return (attention(inputs, inputs + keys, inputs)[0] - inputs.flip(0)).square().mean()

    descend(optimizer, loss, 30, decays=False)
    bound = 0.2 if OLD_TORCH else 0.1  # whose attention rounds in another way
    assert keys.abs().max() < bound * attention.out_proj.bias.abs().max()


def first_move(kind, weights, lr=1.0):
    params = [parameter(tensor) for tensor in weights]
    take_steps(kind(params, lr), torch.ones_like, 1)
    return [(x - tensor).norm().item() for x, tensor in zip(params, weights, strict=True)]


@both_metrics
def test_a_trained_net_gets_shorter_steps_but_its_new_head_and_a_given_rate_do_not(kind):
    def correlated():
        return (torch.randn(64, 64) + torch.randn(64, 4) @ torch.randn(4, 64) / 2) / 11

    trained, head = [correlated() for _ in range(30)], torch.randn(4, 64) / 8
    shuffled = [x.flatten()[torch.randperm(x.numel())].view_as(x) for x in trained]
    careful, free = (first_move(kind, [*body, head]) for body in (trained, shuffled))
    assert max(careful[:-1]) < min(free[:-1]) / 3
    assert careful[-1] == pytest.approx(free[-1], rel=0.01)
    assert first_move(kind, trained, 1e-3) == pytest.approx(first_move(kind, shuffled, 1e-3))


def test_a_trained_nets_gains_still_count_as_large():
    body = [parameter(torch.randn(8, 1) * torch.randn(64) / 8) for _ in range(20)]
    gain, bias = parameter(torch.ones(64)), parameter(torch.zeros(64))
    take_steps(optimizer := ProxSOAP([gain, bias, *body]), torch.ones_like, 1)
    of_gain, of_bias, *_ = optimizer.last_step.step_sizes[0]
    assert of_gain == pytest.approx(of_bias, rel=0.05)  # though its scale is eight times the bias's


def test_a_trained_nets_whitened_steps_follow_its_size_and_not_its_inputs():
    def relative_size(inputs, size):
        body = [parameter(size * torch.randn(8, 1) * torch.randn(inputs)) for _ in range(20)]
        take_steps(optimizer := ProxSOAP(body), torch.ones_like, 1)
        return optimizer.last_step.step_sizes[0][0] / optimizer.state[body[0]]["scale"]

    # The warm-up's tenth of 1/√(32·(2/5)² + 32·(20/5)²).
    expected = pytest.approx(0.1 / (32 * (0.16 + 16)) ** 0.5, rel=0.2)
    assert [relative_size(64, 0.1), relative_size(400, 0.1), relative_size(64, 3)] == [expected] * 3


@given(
    shape=st.lists(st.integers(1, 40), min_size=2, max_size=3),
    initialise=st.sampled_from(
        [nn.init.normal_, nn.init.uniform_, nn.init.orthogonal_, nn.init.zeros_, nn.init.ones_]
    ),
)
def test_no_initialisation_passes_for_trained(shape, initialise):
    x = initialise(torch.empty(shape)).requires_grad_()
    take_steps(optimizer := ProxAdam([x]), torch.ones_like, 1)
    assert optimizer.state[x]["travel"] < 0.011  # the warm-up's first step


@both_metrics
@pytest.mark.parametrize("between", [nn.ReLU, lambda: nn.BatchNorm1d(16)])
def test_an_inner_solve_stays_near_the_radius_where_gradients_have_been_zero(kind, between):
    def longest_move(solver):
        torch.manual_seed(0)
        layers = nn.Linear(4, 16), between(), nn.Linear(16, 16), nn.ReLU(), nn.Linear(16, 1)
        net, inputs, moves = nn.Sequential(*layers), torch.randn(12, 4, 4), []
        optimizer = kind(net.parameters(), solver=solver, module=net)
        for batch in inputs:
            before = flat(net.parameters())
            optimizer.step(closure_of(lambda x=batch: (net(x) - x[:, :1].sin()).square().mean()))
            moves.append((flat(net.parameters()) - before).abs().max())
        return max(moves)

    assert longest_move(solvers.LBFGS()) < 5 * longest_move(None)


def test_a_solve_that_would_run_off_ends_a_radius_past_the_linear_step():
    x = parameter([1.0, -1.0])
    optimizer = ProxAdam([x], 0.001, solver=solvers.LBFGS())
    optimizer.step(closure_of(lambda: -(1e4 * (x[0] - 1)).exp().clamp(max=1e30) + x[1]))
    assert x[0].item() == pytest.approx(1 + 0.001 * (0.19 / (1 - 0.9**2) + 1))


@pytest.mark.parametrize(
    ("kind", "options", "step", "betas"),
    [
        (ProxAdam, {}, 50, (0.8, 0.9)),
        (ProxAdam, {}, 1000, (0.9, 0.99)),
        (ProxAdam, {}, 100_000, (0.9, 0.999)),
        (ProxSOAP, {}, 1000, (0.98, 0.99)),
        (ProxSOAP, {}, 100_000, (0.99, 0.999)),
        (ProxAdam, {"betas": (0.9, 0.95)}, 100_000, (0.9, 0.95)),
        (ProxAdam, {"betas": (0.9, 0.98)}, 100_000, (0.9, 0.98)),
        (ProxSOAP, {"betas": [0.9, 0.95]}, 100_000, (0.9, 0.95)),
        (ProxSOAP, {"betas": None}, 100_000, (0.99, 0.999)),
        (ProxAdam, {"lr": 0.01}, 100_000, (0.9, 0.98)),
    ],
)
def test_only_the_default_betas_follow_the_run_and_only_under_the_radius(
    kind, options, step, betas
):
    x, seldom_used = parameter([1.0]), parameter([1.0])
    take_steps(optimizer := kind([x, seldom_used], **options), torch.ones_like, 1)
    state, optimizer.param_groups[0]["step"] = optimizer.state[x], step - 1
    state.update(step=step - 1, exp_avg=torch.ones_like(x), exp_avg_sq=torch.ones_like(x))
    take_steps(optimizer, torch.zeros_like, 1)
    assert (state["exp_avg"].item(), state["exp_avg_sq"].item()) == pytest.approx(betas)


def test_a_config_parser_passes_the_default_betas_on_as_the_default():
    parser = ArgumentParser()
    parser.add_class_arguments(ProxSOAP, "optimizer", skip={"params", "process_group"})
    for arguments, is_fixed in ([], False), (["--optimizer.betas=[0.9, 0.95]"], True):
        betas = parser.parse_args(arguments).optimizer.betas
        optimizer = ProxSOAP([x := parameter([1.0])], betas=betas)
        take_steps(optimizer, torch.ones_like, 1)
        assert optimizer.state[x]["exp_avg"].item() == pytest.approx(0.1 if is_fixed else 0.2)


@both_metrics
@pytest.mark.parametrize("lr", [0.01, 1.0])
def test_momentum_over_a_second_moment_without_memory_does_not_diverge(kind, lr):
    run = Run(kind.__name__, small_net(width=40), lr=lr, betas=(0.9, 0.0))
    first = run.loss()
    for step in range(60):  # Steps of a fixed length settle only as lr falls.
        run.optimizer.param_groups[0]["lr"] = lr * (1 - step / 60)
        run.train(1)
    assert run.loss() < first / 2


@both_metrics
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"calibrate": True}, {"capturable": True}])
def test_a_loss_whose_gradient_is_too_long_to_square_still_trains(kind, options):
    run = Run(kind.__name__, lr=1.0, **options)
    loss, first = run.loss, run.loss()
    run.loss = lambda rows: 1e20 * loss(rows)
    assert run.train(60).optimizer.last_step.skipped_steps == 0
    assert loss() < first / 5


@both_metrics
def test_a_table_that_starts_large_gets_the_first_step_of_a_usual_matrix(kind):
    weights = torch.randn(40, 32)
    large, usual = (first_move(kind, [x]) for x in (weights, weights / 32**0.5))
    assert large == pytest.approx(usual, rel=0.1)


@both_metrics
def test_many_outputs_reach_targets_in_the_hundreds(kind):
    net = nn.Sequential(
        nn.Linear(8, 48), nn.ReLU(), nn.Linear(48, 48), nn.ReLU(), nn.Linear(48, 16)
    )
    inputs = torch.randn(256, 8)
    targets = 200 * inputs[:, :2].tanh() @ torch.randn(2, 16)
    descend(kind(net.parameters()), lambda _: (net(inputs) - targets).square().mean(), 120)
    assert (net(inputs) - targets).square().mean() < 0.01 * targets.square().mean()


@both_metrics
@given(
    shape=st.sampled_from([(24,), (20, 12), (5, 40), (3, 16, 16)]),
    axes=st.lists(st.integers(0, 3), min_size=1, max_size=2),
)
@settings(max_examples=10)
def test_axes_of_length_one_do_not_change_the_run(kind, shape, axes):
    start, noise = torch.randn(shape, dtype=F64) / 8, torch.randn(12, *shape, dtype=F64)

    def run(x):
        stream = iter(noise)
        take_steps(kind([x]), lambda x: x + next(stream).view_as(x), len(noise))
        return x.detach().view(shape)

    reshaped = start
    for axis in axes:
        reshaped = reshaped.unsqueeze(min(axis, reshaped.ndim))
    torch.testing.assert_close(run(parameter(reshaped)), run(parameter(start)), rtol=0, atol=1e-6)


@both_metrics
def test_a_loss_without_a_minimum_does_not_grow_the_radius_without_bound(kind):
    optimizer, sizes = kind([parameter([0.0])]), []
    for _ in range(4):
        take_steps(optimizer, torch.ones_like, 250)
        sizes += optimizer.last_step.group_step_sizes
    assert sizes[-1] < sizes[-2] < 1000


@both_metrics
def test_a_multiplier_whose_gradient_lags_settles(kind):
    """As a temperature in SAC, which acts through a policy that takes time to follow it."""
    x, seen = parameter([0.0]), [torch.zeros(1, dtype=F64)] * 12
    optimizer = kind([x])
    for _ in range(500):
        seen.append(x.detach().clone())
        take_steps(optimizer, lambda _: (seen[-12] + 4).tanh(), 1)
    assert torch.cat(seen).abs().max() < 50
    assert (x + 4).abs() < 2


@both_metrics
def test_weights_that_the_model_multiplies_up_get_shorter_steps(kind):
    weights = [torch.randn(32, 32) / 32**0.5 for _ in range(3)]
    small, usual = (first_move(kind, [x / factor for x in weights]) for factor in (30, 3))
    assert small == pytest.approx([move / 16 for move in usual], rel=0.05)


def test_adapters_that_start_at_zero_do_not_count_as_depth():
    pairs = [(nn.Linear(8, 2, False), nn.Linear(2, 8, False)) for _ in range(12)]
    for _, up in pairs:
        nn.init.zeros_(up.weight)
    optimizer = ProxAdam(p for pair in pairs for layer in pair for p in layer.parameters())
    x = torch.randn(16, 8)
    descend(
        optimizer, lambda _: (sum(up(down(x)) for down, up in pairs) - 99 * x).square().sum(), 5
    )
    assert optimizer.param_groups[0]["depth"] == 2


@both_metrics
@pytest.mark.parametrize("outputs", [1, 4])
def test_a_head_that_starts_at_zero_does_not_hide_the_depth(kind, outputs):
    net = nn.Sequential(*(nn.Linear(8, width, False) for width in [8] * 9 + [outputs]))
    nn.init.zeros_(net[-1].weight)
    optimizer, x = kind(net.parameters()), torch.randn(16, 8)
    descend(optimizer, lambda _: 1e6 * (net(x) - x[:, :outputs]).square().sum(), 2)
    assert optimizer.param_groups[0]["depth"] == pytest.approx(10, rel=0.01)


@both_metrics
@pytest.mark.parametrize("shape", [(32, 32), (16,)])
def test_large_weights_that_have_to_shrink_get_there(kind, shape):
    x = (10 * torch.randn(shape)).requires_grad_()
    descend(kind([x]), lambda _: (x - 0.2).square().mean(), 400)
    assert (x - 0.2).abs().max() < 0.05


@both_metrics
def test_one_small_head_is_not_taken_for_a_multiplied_one(kind):
    head = torch.randn(10, 64) / 8
    assert first_move(kind, [head / 100]) == pytest.approx(first_move(kind, [head / 2]), rel=1e-3)


def test_proxsoap_carries_a_whole_matrix_far_in_one_direction():
    target, x = torch.rand(192, 64), torch.zeros(192, 64, requires_grad=True)
    descend(ProxSOAP([x]), lambda _: (x - target).square().mean(), 200)
    assert (x - target).square().mean() < 0.01


def test_proxsoap_recovers_from_an_outlier():
    def distance(size):
        torch.manual_seed(0)
        x, spikes = torch.zeros(12, 12, requires_grad=True), {20: size}
        target = torch.randn(12, 12)
        descend(
            ProxSOAP([x]), lambda t: (x - target).square().sum() + spikes.get(t, 0) * x[0, 0], 99
        )
        return (x - target).norm()

    assert distance(1e9) < 0.05 * 12
