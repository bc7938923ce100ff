"""``calibrate=True`` in a plain loop."""

import copy
import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from tests.family import Run, assert_identical, small_net
from tests.optim.references import take_steps
from tests.problems import F64, closure_of, flat, parameter
from torchprox import LocalProxSOAP, ProxAdam, ProxSOAP, prox, solvers

NAMES = ["ProxAdam", "ProxSOAP", "LocalProxSOAP"]
both_metrics = pytest.mark.parametrize("kind", [ProxAdam, ProxSOAP])


def first_report(kind, start, loss, **options):
    x = parameter(start)
    optimizer = kind([x], **options)
    optimizer.step(closure_of(lambda: loss(x)))
    return optimizer.last_step, x.detach() - start


@given(distance=st.floats(1e-3, 1.0), curvature=st.sampled_from([1e-3, 1.0, 1e3]))
def test_on_a_quadratic_the_first_step_goes_at_most_halfway(distance, curvature):
    start = torch.full((4, 8), 0.3, dtype=F64)

    def loss(x):
        return curvature / 2 * (x - start - distance).square().sum()

    (guess, _), (report, _) = (
        first_report(ProxAdam, start, loss, calibrate=c) for c in (None, True)
    )
    expected = min(guess.step_sizes[0][0], distance / 2)
    assert report.step_sizes[0][0] == pytest.approx(expected, rel=1e-5)
    assert report.local_smoothness == pytest.approx(curvature)
    assert 0 < report.gradient_change <= 0.5
    assert guess.gradient_change is None


@both_metrics
def test_it_rescues_a_net_that_multiplies_its_weights_up(kind):
    def final_loss(calibrate):
        torch.manual_seed(0)
        net = nn.Sequential(nn.Linear(3, 32), nn.Linear(32, 32), nn.Linear(32, 2))
        for param in net[:2].parameters():  # too large to pass for a SIREN's by their size
            param.data /= 5
        optimizer = kind(net.parameters(), calibrate=calibrate, module=net)
        scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, 100)

        def loss():
            inputs = torch.randn(64, 3)
            hidden = (20 * net[1]((5 * net[0](inputs)).sin())).sin()
            return (net[2](hidden) - inputs[:, :2].tanh()).square().mean()

        for _ in range(100):
            optimizer.step(closure_of(loss))
            scheduler.step()
        return loss()

    assert final_loss(True) < final_loss(False) / 3


@pytest.mark.parametrize("number", [16, 64])
def test_a_step_that_would_hit_a_wall_is_shortened_and_stays_so(number):
    x = parameter(torch.zeros(4, 8))
    optimizer, sizes = ProxAdam([x], calibrate=True), []

    def step(loss):
        optimizer.step(closure_of(loss))
        sizes.append(optimizer.last_step.step_sizes[0][0])

    for _ in range(number - 1):
        step(lambda: -x.sum())
    wall = x.detach() + 0.6 * sizes[-1]
    step(lambda: (3 * (x - wall).relu() - x + 1e-6 * x.square()).sum())
    step(lambda: -x.sum())
    assert max(sizes[-2:]) < 0.9 * sizes[-3]


def test_steps_that_change_nothing_grow_once_and_by_a_bounded_factor():
    def sizes(calibrate):
        x = parameter(torch.zeros(4, 8))
        optimizer, found = ProxAdam([x], calibrate=calibrate), []
        for step in range(70):
            optimizer.step(closure_of(lambda s=(-1) ** step: s * x.sum() + 1e-6 * x.square().sum()))
            found.append(optimizer.state[x]["scale"])
        return torch.tensor(found)

    ratios = sizes(True) / sizes(False)
    assert (ratios[:15] == 1).all()
    assert ratios[15] == pytest.approx(4)
    assert ratios.max() < 4.5


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("module", ["given", None])
def test_probes_are_few_are_counted_and_leave_no_trace(name, module):
    """With radii that stay above lr, the run must be the uncalibrated one."""

    def train(calibrate):
        model, calls = small_net(noisy=True), []
        model.register_forward_hook(lambda *_: calls.append(run.steps + 1))
        options = {} if module else {"module": None}
        run = Run(name, model, lr=1e-4, calibrate=calibrate, **options)
        run.train(64)
        assert run.optimizer.last_step.gradient_evaluations == len(calls)
        gradient = flat(p.grad for p in model.parameters())
        return (run.weights(), gradient, torch.get_rng_state()), calls

    (actual, calls), (expected, plain_calls) = train(True), train(None)
    assert_identical(actual, expected)
    assert plain_calls == list(range(1, 65))
    assert {step for step in calls if calls.count(step) > 1} == {1, 16, 64}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("saved_at", [0, 15])
def test_a_run_resumes_exactly(name, saved_at):
    def new():
        return Run(name, lr=1.0, calibrate=True)

    whole, first, second = new().train(20), new().train(saved_at), new()
    second.model.load_state_dict(first.weights())
    second.optimizer.load_state_dict(copy.deepcopy(first.optimizer.state_dict()))
    second.steps = saved_at
    second.train(20 - saved_at)
    assert_identical(second.weights(), whole.weights())
    assert_identical(second.optimizer.state_dict(), whole.optimizer.state_dict())


@both_metrics
def test_a_group_that_joins_later_is_tried_and_the_others_keep_their_radius(kind):
    def sizes(calibrate):
        x, y = parameter(torch.ones(4, 8) / 3), parameter(torch.ones(4, 8) / 3)
        optimizer = kind([x], calibrate=calibrate)
        for step in range(3):
            if step == 2:
                optimizer.add_param_group({"params": [y]})
            optimizer.step(closure_of(lambda: x.sum() + (y - 0.335).square().sum()))
        return optimizer.last_step.group_step_sizes

    (x, y), (guessed_x, guessed_y) = sizes(True), sizes(False)
    assert x == pytest.approx(guessed_x)
    assert y < guessed_y / 5


@both_metrics
def test_a_warm_up_does_not_hide_the_step_from_the_probe(kind):
    def scale(first_lr):
        x = parameter(torch.ones(4, 8) / 3)
        optimizer = kind([x], calibrate=True)
        optimizer.param_groups[0]["lr"] = first_lr
        optimizer.step(closure_of(lambda: (x - 0.334).square().sum()))
        return optimizer.state[x]["scale"]

    assert scale(0.0) == scale(1.0) < 0.3


def test_rounding_does_not_hide_a_short_step():
    start = (1 + torch.rand(64, 4096)).bfloat16()

    def size(dtype):
        x = start.to(dtype).clone().requires_grad_()
        optimizer = ProxAdam([x], calibrate=True)
        optimizer.step(closure_of(lambda: ((x.float() - start.float()).mean() - 1e-3).square()))
        return optimizer.last_step.step_sizes[0][0]

    assert size(torch.float32) == pytest.approx(5e-4, rel=0.01)
    assert size(torch.bfloat16) == pytest.approx(5e-4, rel=0.3)


def test_a_trial_whose_gradient_is_not_finite_shortens_the_step():
    start = torch.full((32,), 0.001, dtype=F64)
    report, move = first_report(ProxAdam, start, lambda x: (x + 0 * x.sqrt()).sum(), calibrate=True)
    assert report.evaluations > 2
    assert (start + move > 0).all()


@pytest.mark.parametrize("options", [{"solver": solvers.LBFGS(2)}, {"prox": prox.Sparsity(0.5)}])
@pytest.mark.parametrize("name", NAMES[:2])
def test_it_works_beside_a_solver_and_a_prox(name, options):
    runs = (Run(name, small_net(noisy=True), lr=1e-4, calibrate=c, **options) for c in (True, None))
    assert_identical(*(run.train(17).weights() for run in runs))


def test_a_closure_that_draws_new_data_gets_a_warning_and_the_guess():
    own = torch.Generator().manual_seed(0)

    def loss(x):
        return (x * torch.randn(x.shape, generator=own, dtype=F64)).sum()

    start = torch.ones(8, 8, dtype=F64)
    with pytest.warns(UserWarning, match="use the same batch"):
        report, _ = first_report(ProxAdam, start, loss, calibrate=True)
    assert report.step_sizes == first_report(ProxAdam, start, loss)[0].step_sizes


def test_an_error_in_a_probe_undoes_the_step():
    run = Run("ProxSOAP", small_net(noisy=True), lr=1.0, calibrate=True)
    before, calls = copy.deepcopy((run.weights(), run.optimizer.state_dict())), iter([1.0])
    with pytest.raises(StopIteration):
        run.optimizer.step(closure_of(lambda: run.loss() * next(calls)))
    assert_identical((run.weights(), run.optimizer.state_dict()), before)


@pytest.mark.parametrize("kind", [ProxAdam, ProxSOAP, LocalProxSOAP])
def test_bad_input_is_refused(kind):
    x = parameter([1.0])
    with pytest.raises(TypeError, match="True, False or None"):
        kind([x], calibrate="yes")
    with pytest.raises(ValueError, match="not in a group"):
        kind([{"params": [x], "calibrate": True}])
    with pytest.raises(ValueError, match=r"step\(closure\).*calibrate=True"):
        take_steps(kind([x], calibrate=True), torch.ones_like, 1)


@both_metrics
@pytest.mark.parametrize(
    ("options", "count"), [({}, 1), ({"calibrate": True}, 0), ({"lr": 3e-5}, 0)]
)
def test_a_guess_for_a_trained_net_gets_one_warning(kind, options, count):
    x = parameter(torch.randn(64, 4) @ torch.randn(4, 64) / 16)
    optimizer = kind([x], **options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(17):
            optimizer.step(closure_of(lambda: (x - 1).square().sum()))
    assert ["calibrate=True" in str(warning.message) for warning in caught] == [True] * count


def test_step_sizes_are_the_rates_at_which_adamw_takes_the_same_step():
    model = small_net().double()
    model[0].bias.requires_grad_(False)
    groups = [
        {"params": list(model[0].parameters()), "lr": 0.5},
        {"params": list(model[2].parameters())},
    ]
    options = {"betas": (0.9, 0.99), "eps": 1e-12, "weight_decay": 0.1}
    run = Run("ProxAdam", model, params=lambda _: groups, lr=1.0, nesterov=False, **options)
    twins = [nn.Parameter(p.detach().clone()) for p in model.parameters()]
    adamw = torch.optim.AdamW([{"params": [twin]} for twin in twins], **options)
    for _ in range(12):
        run.step()
        sizes = [size for group in run.optimizer.last_step.step_sizes for size in group]
        for group, param, size in zip(adamw.param_groups, model.parameters(), sizes, strict=True):
            group["lr"], group["params"][0].grad = size, param.grad
        adamw.step()
    torch.testing.assert_close(flat(twins), flat(model.parameters()))
    assert sizes[1] == 0
    head = math.sqrt((12 * sizes[2] ** 2 + 2 * sizes[3] ** 2) / 14)
    assert run.optimizer.last_step.group_step_sizes == pytest.approx((sizes[0], head))


@pytest.mark.parametrize(
    ("kind", "size", "options", "warns"),
    [
        (ProxAdam, 0.02, {}, True),
        (ProxAdam, 0.08, {}, False),
        (ProxAdam, 0.02, {"lr": 1e-3}, False),
        (ProxAdam, 0.02, {"calibrate": True}, False),
        (ProxSOAP, 0.02, {}, False),
    ],
)
def test_a_guess_that_exceeds_the_weights_gets_one_warning(kind, size, options, warns):
    matrices = [parameter(size * torch.randn(48, 48)) for _ in range(3)]
    optimizer = kind(matrices, **options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(3):
            optimizer.step(closure_of(lambda: sum((x - 1).square().sum() for x in matrices)))
    assert ["smaller than one step" in str(w.message) for w in caught] == [True] * warns
