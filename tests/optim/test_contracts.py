"""Every optimizer, crossed with what torch.optim promises, on every device there is."""

import copy
import inspect
import math
import pickle
from functools import partial

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

import torchprox
from tests.family import (
    PROX_SKIPPING,
    WITH_SOLVER,
    Run,
    assert_identical,
    build,
    small_net,
    take_step,
)
from tests.problems import closure_of, flat

SINGLE_EVALUATION = [
    "ProxAdam",
    "ProxSOAP",
    "LocalProxSOAP",
    "ProxSkip",
    "GradSkipPlus",
    "Scaffnew",
    "GradSkip",
]


@pytest.fixture
def make(name, device):
    return partial(Run, name, device=device)


def without_prox(name):
    return (
        {"prox": None} if "prox" in inspect.signature(getattr(torchprox, name)).parameters else {}
    )


def test_it_returns_the_loss_and_leaves_the_gradient_from_before_the_step(make):
    run = make()
    expected = run.evaluate(slice(0, None, 4))
    gradient = flat(p.grad for p in run.model.parameters())
    assert run.step() == expected
    assert torch.equal(flat(p.grad for p in run.model.parameters()), gradient)


def test_it_counts_every_evaluation(make):
    run, calls = make(), []
    run.model.register_forward_hook(lambda *_: calls.append(0))
    assert run.train(8).optimizer.last_step.gradient_evaluations == len(calls)


def test_the_outside_sees_one_forward_pass(make):
    run, twin = make(small_net(noisy=True)), make(small_net(noisy=True))
    torch.manual_seed(1)
    run.step()
    after = torch.rand(1, device=run.inputs.device)
    torch.manual_seed(1)
    twin.loss(slice(0, None, 4))
    assert_identical(list(run.model.buffers()), list(twin.model.buffers()))
    assert after == torch.rand(1, device=run.inputs.device)


SCHEDULERS = {
    "step": lambda o: lr_scheduler.StepLR(o, 2),
    "warm-up from zero": lambda o: lr_scheduler.LambdaLR(o, lambda step: min(step / 3, 1)),
    "cosine": lambda o: lr_scheduler.CosineAnnealingLR(o, 7),
    "plateau": lambda o: lr_scheduler.ReduceLROnPlateau(o, patience=0),
    "one cycle": lambda o: lr_scheduler.OneCycleLR(
        o, o.defaults["lr"], 9, cycle_momentum=bool({"momentum", "betas"} & o.defaults.keys())
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", SCHEDULERS)
def test_a_scheduler_does_what_setting_its_values_by_hand_does(make, kind):
    scheduled, by_hand = make(), make()
    scheduler = SCHEDULERS[kind](scheduled.optimizer)
    for _ in range(8):
        group = scheduled.optimizer.param_groups[0]
        settings = {key: group[key] for key in ("lr", "momentum", "betas") if key in group}
        by_hand.optimizer.param_groups[0].update(settings)
        scheduled.step(), by_hand.step()
        scheduler.step(1.0) if kind == "plateau" else scheduler.step()
    assert_identical(scheduled.weights(), by_hand.weights())
    assert flat(scheduled.model.parameters()).isfinite().all()
    assert not torch.equal(
        flat(scheduled.model.parameters()), flat(make().train(8).model.parameters())
    )


def test_lr_zero_moves_nothing(make):
    run = make(lr=0.0, weight_decay=0.1)
    before = run.weights()
    assert_identical(run.train(6).weights(), before)


def test_lr_zero_in_one_group_moves_only_the_other(make):
    def groups(model):
        return [{"params": list(model[0].parameters()), "lr": 0.0}, {"params": [model[2].weight]}]

    run = make(params=groups)
    before = run.weights()
    after = run.train(6).weights()
    assert torch.equal(after["0.weight"], before["0.weight"])
    assert not torch.equal(after["2.weight"], before["2.weight"])


def test_a_tensor_lr_equals_a_float(make):
    runs = [make(lr=lr) for lr in (0.0625, torch.tensor(0.0625))]
    for run in runs:
        scheduler = lr_scheduler.StepLR(run.optimizer, 1, 0.5)
        for _ in range(5):
            run.step(), scheduler.step()
    assert_identical(runs[0].weights(), runs[1].weights())


def test_named_parameters(make):
    run = make(params=nn.Module.named_parameters).train(3)
    assert run.optimizer.state_dict()["param_groups"][0]["param_names"][0] == "0.weight"
    assert_identical(run.weights(), make().train(3).weights())


def test_empty_groups_change_nothing(make):
    run = make(params=lambda m: [{"params": []}, {"params": list(m.parameters())}, {"params": []}])
    assert_identical(run.train(6).weights(), make().train(6).weights())


def test_a_group_added_later_trains_and_equals_one_unfrozen_then(make, name):
    added = make(params=lambda model: model[2].parameters()).train(3)
    unfrozen = make(params=lambda m: [{"params": list(m[i].parameters())} for i in (2, 0)])
    unfrozen.model[0].requires_grad_(False)
    start = unfrozen.train(3).weights()["0.weight"]
    assert torch.equal(start.cpu(), small_net()[0].weight)

    late = list(added.model[0].parameters())
    extra = {"optimum": [0 * p for p in late]} if name == "SPPMStar" else {}
    added.optimizer.add_param_group({"params": late, **extra})
    unfrozen.model[0].requires_grad_(True)
    assert_identical(added.train(8).weights(), unfrozen.train(8).weights())
    assert not torch.equal(added.weights()["0.weight"], start)


def test_unused_parameters_stay_as_they_are(make, name):
    model = small_net()
    model.register_parameter("spare", nn.Parameter(torch.ones(3)))
    run = make(model, weight_decay=0.1, **without_prox(name)).train(6)
    assert run.model.spare.tolist() == [1, 1, 1]
    assert run.model.spare.grad is None


def test_with_nothing_trainable_a_step_only_evaluates(name, device):
    frozen, other = torch.ones(2, device=device), torch.ones(2, requires_grad=True)
    closure = closure_of(other.sum)
    assert take_step(build(name, [frozen]), closure, closure, 0) == 2
    assert frozen.tolist() == [1, 1]


class Reused(nn.Module):
    def __init__(self, tied):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.last = nn.Linear(3, 3), nn.Linear(3, 2)
        self.second = self.first
        if tied:
            self.second = nn.Linear(3, 3)
            self.second.weight, self.second.bias = self.first.weight, self.first.bias

    def forward(self, x):
        return self.last(self.second(self.first(x).tanh()))


def test_tied_parameters_equal_a_reused_layer(make):
    assert_identical(*(make(Reused(tied)).train(6).weights() for tied in (True, False)))


def test_non_contiguous_parameters_keep_their_memory(make):
    model = small_net().double()
    model[0].weight = nn.Parameter(model[0].weight.detach().T.contiguous().T)
    run = make(model)
    weight = run.model[0].weight
    layout = (weight.data_ptr(), weight.stride())
    torch.testing.assert_close(
        run.train(6).weights(), make(small_net().double()).train(6).weights()
    )
    assert (weight.data_ptr(), weight.stride()) == layout


def test_mixed_dtypes_and_odd_shapes(name, device):
    def train(dtypes):
        shapes = [(3,), (), (2, 2), (0, 4)]
        params = [
            torch.ones(shape, dtype=dtype, device=device, requires_grad=True)
            for shape, dtype in zip(shapes, dtypes, strict=True)
        ]
        optimizer = build(name, params)

        def loss(step):
            """Were all gradients parallel, rounding would decide ProxSOAP's steps across them."""
            x = torch.cat([p.double().flatten() for p in params])
            return (x - 3 - (torch.arange(len(x), device=device) * (step + 1)).sin()).square().sum()

        for step in range(4):
            closure = closure_of(partial(loss, step))
            take_step(optimizer, closure, closure, step)
        assert [p.dtype for p in params] == dtypes
        return flat(p.double() for p in params)

    mixed = train([torch.float32, torch.float64, torch.bfloat16, torch.float16])
    torch.testing.assert_close(mixed, train([torch.float64] * 4), rtol=0.02, atol=0.02)


def test_steps_too_small_for_bfloat16_add_up(name, device):
    def train(dtype):
        x = torch.ones(2, dtype=dtype, device=device, requires_grad=True)
        optimizer = build(name, [x], lr=5e-4, **without_prox(name))
        closure = closure_of(lambda: x.float().sum())
        for step in range(40):
            take_step(optimizer, closure, closure, step % 4)
        return x.float()

    torch.testing.assert_close(train(torch.bfloat16), train(torch.float32), rtol=0, atol=0.004)


def test_half_precision_weights_that_someone_else_changes_are_respected(make, name):
    options = {"outer_momentum": 0.0} if name == "Scaffnew" else {}  # which would extend the edit
    run = make(small_net().bfloat16(), lr=1e-4, **options).train(2)
    nn.init.constant_(run.model[0].weight, 2.0)
    assert (run.train(1).model[0].weight - 2).abs().max() < 0.1


def test_sparse_gradients_equal_dense_ones(name, device):
    def train(sparse):
        torch.manual_seed(0)
        table = nn.Embedding(5, 2, sparse=sparse).to(device)
        optimizer = build(name, table.parameters())
        closure = closure_of(lambda: table(torch.tensor([0, 3, 3], device=device)).square().sum())
        for step in range(4):
            take_step(optimizer, closure, closure, step)
        return table.weight

    torch.testing.assert_close(train(True), train(False))


def test_a_closure_may_return_a_number_and_forget_zero_grad(make):
    sloppy = make()
    sloppy.evaluate = lambda rows: closure_of(lambda: sloppy.loss(rows))().item()
    assert isinstance(sloppy.step(), float)
    assert_identical(sloppy.train(5).weights(), make().train(6).weights())


def test_a_closure_may_zero_gradients_in_place_and_run_under_no_grad(make):
    run = make()
    run.optimizer.zero_grad = partial(run.optimizer.zero_grad, set_to_none=False)
    with torch.no_grad():
        run.train(6)
    assert_identical(run.weights(), make().train(6).weights())


def test_a_closure_without_backward_is_an_error(make):
    run = make()
    run.evaluate = run.loss
    with pytest.raises(RuntimeError, match=r"call backward\(\)"):
        run.step()


def test_step_without_a_closure(make, name):
    run = make()
    if name not in SINGLE_EVALUATION:
        with pytest.raises(ValueError, match=r"step\(closure\)"):
            run.optimizer.step()
        return
    for step in range(6):
        run.evaluate(slice(step % 4, None, 4))
        assert run.optimizer.step() is None
    assert_identical(run.weights(), make().train(6).weights())


def test_autocast_around_the_step_sees_each_trial_point(make, device):
    around, inside = make(), make()
    with torch.autocast(device, torch.bfloat16):
        around.train(4)
    inside.loss = torch.autocast(device, torch.bfloat16)(inside.loss)
    torch.testing.assert_close(around.weights(), inside.train(4).weights(), rtol=0, atol=0.01)


def test_each_hook_fires_once(make):
    run, fired = make(), []
    optimizer = run.optimizer
    kinds = ["step_pre", "step_post", "state_dict_pre", "state_dict_post"]
    kinds += ["load_state_dict_pre", "load_state_dict_post"]
    for kind in kinds:
        getattr(optimizer, f"register_{kind}_hook")(lambda *_, kind=kind: fired.append(kind))
    run.step()
    optimizer.load_state_dict(optimizer.state_dict())
    assert fired == kinds


def test_a_load_hook_may_adapt_the_state_before_it_is_checked(make):
    run = make()
    run.optimizer.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
    run.optimizer.load_state_dict({"wrapped": make().train(2).optimizer.state_dict()})
    assert run.optimizer.param_groups[0]["step"] == 2


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_goes_on_alike_and_apart(make, duplicate):
    run = make()
    lr_scheduler.StepLR(run.optimizer, 100)  # which wraps optimizer.step
    twin = duplicate(run.train(3))
    before = run.weights()
    twin.train(5)
    assert_identical(run.weights(), before)
    assert_identical(twin.weights(), run.train(5).weights())


def test_repr(make, name):
    text = repr(make().train(1).optimizer)
    assert text.startswith(f"{name} (")
    assert "weight_decay: 0" in text


def test_diagnostics_do_not_change_the_run(make):
    run = make()
    run.optimizer.enable_diagnostics()
    assert run.train(1).optimizer.last_step.gradient_norm > 0
    assert_identical(run.train(5).weights(), make().train(6).weights())


@pytest.mark.parametrize("value", [-1.0, math.nan, math.inf, "0.1", None])
def test_bad_numbers_fail_at_construction_with_the_range(name, value):
    arguments = inspect.signature(getattr(torchprox, name)).parameters
    numeric = {"lr", "weight_decay", "p", "q", "momentum", "strength", "seed", "rtol", "eps"}
    if value == math.inf and name in WITH_SOLVER:
        numeric.remove("lr")  # which then leaves the proximal term out
    for option in numeric & arguments.keys():
        with pytest.raises(ValueError, match=rf"{option} must be an? \w+ in [(\[]"):
            build(name, small_net().parameters(), **{option: value})


def test_a_bad_group_is_refused_whole(make):
    optimizer = make().optimizer
    with pytest.raises(ValueError, match="lr must be"):
        optimizer.add_param_group({"params": [torch.ones(1, requires_grad=True)], "lr": -1})
    assert len(optimizer.param_groups) == 1


def test_a_bad_lr_set_later_is_refused_before_the_step(make):
    run = make()
    run.optimizer.param_groups[0]["lr"] = math.nan
    with pytest.raises(ValueError, match="lr must be"):
        run.step()


@pytest.mark.parametrize("method", ["LSVRP", *PROX_SKIPPING])
def test_groups_cannot_have_coins_of_their_own(method):
    first, second = ([torch.ones(1, requires_grad=True)] for _ in range(2))
    with pytest.raises(ValueError, match="seed must be the same in every group"):
        build(method, [{"params": first}, {"params": second, "seed": 1}])
