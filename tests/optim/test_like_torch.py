"""Where a user of torch's optimizers expects something, it happens, or they are told."""

import copy
import inspect
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

import torchprox
from tests.family import NAMES, Run, assert_identical, build, every_optimizer, small_net, take_step
from tests.problems import F64, closure_of, flat, parameter
from torchprox import ProxAdam, prox, solvers

SINGLE_EVALUATION = [
    "ProxAdam",
    "ProxSOAP",
    "LocalProxSOAP",
    "ProxSkip",
    "GradSkipPlus",
    "Scaffnew",
    "GradSkip",
]


@every_optimizer
@pytest.mark.parametrize("clearing", ["nowhere", "to none", "in place", "by the model"])
def test_gradients_from_before_the_step_are_warned_of_where_torch_would_use_them(name, clearing):
    options = {"q": 1.0} if name == "GradSkip" else {}  # which would rest otherwise
    run = Run(name, **options)
    clear = {
        "nowhere": lambda: None,
        "to none": run.optimizer.zero_grad,
        "in place": lambda: run.optimizer.zero_grad(set_to_none=False),
        "by the model": lambda: run.model.zero_grad(set_to_none=False),
    }[clearing]
    run.evaluate = lambda rows: clear() or closure_of(lambda: run.loss(rows))()
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):  # Neither what a step leaves nor zeros are anyone's accumulation.
            run.train(2)
            clear()
        assert not caught
        for _ in range(2):
            run.optimizer.zero_grad()
            run.model[2].bias.sum().backward()
            run.step()
    assert ["dropped gradients" in str(w.message) for w in caught] == [True] * (
        clearing == "nowhere"
    )
    assert_identical(run.weights(), Run(name, **options).train(6).weights())


@every_optimizer
def test_maximize_is_minimising_the_negative(name):
    run = Run(name, maximize=True, foreach=False, weight_decay=0.1)
    loss = run.loss
    run.loss = lambda rows: -loss(rows)
    assert run.step() == run.optimizer.last_step.loss < 0
    assert_identical(run.train(5).weights(), Run(name, weight_decay=0.1).train(6).weights())


@pytest.mark.parametrize(
    ("ours", "torchs"),
    [
        (torchprox.ProxSkip, torch.optim.SGD),
        (
            lambda groups, lr: ProxAdam(groups, lr, betas=(0.9, 0.999), nesterov=False),
            lambda groups, lr: torch.optim.Adam(groups, lr, eps=1e-12),
        ),
    ],
)
@pytest.mark.parametrize("dtype", [F64, torch.complex128])
def test_one_group_may_maximize_and_weights_may_be_complex(ours, torchs, dtype):
    ends, start = [], torch.randn(2, 3, dtype=dtype)
    for optimizer in (ours, torchs):
        x, y = (row.clone().requires_grad_() for row in start)
        stepper = optimizer([{"params": [x]}, {"params": [y], "maximize": True}], 1e-3)
        for _ in range(5):
            stepper.zero_grad()
            (x.conj() * y + x**2).abs().sum().backward()
            stepper.step()
        ends.append((x, y))
    torch.testing.assert_close(*ends)


def test_what_a_solver_cannot_maximize_is_refused():
    x, y = parameter([1.0]), parameter([1.0])
    with pytest.raises(ValueError, match="maximize must be the same"):
        torchprox.SPPM([{"params": [x]}, {"params": [y], "maximize": True}])
    with pytest.raises(ValueError, match="Exact cannot maximize"):
        torchprox.SPPM([x], maximize=True, solver=solvers.Exact(lambda centers, lrs: centers))


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("ProxAdam", {"amsgrad": True}),
        ("ProxAdam", {"differentiable": True}),
        ("SPPM", {"prox": prox.L1(0.1)}),
        ("ProxSkip", {"nesterov": True}),
        ("ProxSkip", {"dampening": 0.5}),
    ],
)
def test_an_option_that_would_be_ignored_is_refused(name, option):
    with pytest.raises(ValueError, match=f"asks for {next(iter(option))}="):
        build(name, [{"params": [parameter([1.0])], **option}])


@every_optimizer
def test_a_complex_parameter_trains_and_resumes_as_a_pair_of_real_ones(name):
    start, matrix = torch.randn(3, 2, dtype=F64), torch.randn(4, 3, dtype=torch.complex128)
    ends = []
    for x in (parameter(start), torch.view_as_complex(start).clone().requires_grad_()):
        z = x if x.is_complex() else None

        def loss(x=x, z=z):
            return (
                (matrix @ (torch.view_as_complex(x) if z is None else z).conj() - 1)
                .abs()
                .pow(2)
                .mean()
            )

        optimizer = build(name, [x], lr=0.005, weight_decay=0.1)
        optimizer.enable_diagnostics()
        for step in range(6):
            optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
            take_step(optimizer, closure_of(loss), closure_of(loss), step % 4)
        ends.append(x if z is None else torch.view_as_real(z))
    assert not torch.equal(ends[0], start)
    torch.testing.assert_close(*ends)


@pytest.mark.parametrize("operator", [prox.Nuclear(1), prox.Simplex(), prox.GroupLasso(1, -1)])
def test_operators_that_would_misread_complex_weights_refuse_them(operator):
    with pytest.raises(ValueError, match="complex parameters"):
        torchprox.ProxSkip(
            [torch.ones(2, 2, dtype=torch.cfloat, requires_grad=True)], prox=operator
        )


@every_optimizer
@pytest.mark.parametrize("way", ["scaler.step", "optimizer.step", "accumulated"])
def test_scaled_gradients_are_refused_before_anything_moves(name, way):
    run, scaler = Run(name), torch.amp.GradScaler("cpu", init_scale=128.0)

    def closure():
        for _ in range(2 if way == "accumulated" else 1):
            (scaler.scale(loss := run.loss()) / 2).backward()
        return loss

    before = run.weights()
    closure()
    step = (lambda c: scaler.step(run.optimizer, c)) if way == "scaler.step" else run.optimizer.step
    with pytest.raises(RuntimeError, match="GradScaler has scaled"):
        step(closure)
    assert_identical(run.weights(), before)


def test_a_scaled_full_closure_is_refused():
    run, scaler = Run("LSVRP"), torch.amp.GradScaler("cpu")
    with pytest.raises(RuntimeError, match="GradScaler has scaled"):
        run.optimizer.step(closure_of(run.loss), lambda: scaler.scale(run.loss()).backward())


@pytest.mark.parametrize("name", ["SPPM", "ProxAdam", "ProxSkip"])
@pytest.mark.parametrize("enabled", [True, False])
def test_a_closure_that_unscales_its_gradients_is_fine(name, enabled):
    run, scaler = Run(name), torch.amp.GradScaler("cpu", init_scale=128.0, enabled=enabled)

    def evaluate(rows):
        scaler.scale(loss := run.loss(rows)).backward()
        scaler.unscale_(run.optimizer)
        scaler.update()
        return loss

    run.evaluate = evaluate
    assert_identical(run.train(3).weights(), Run(name).train(3).weights())


@every_optimizer
@pytest.mark.parametrize("reload", [False, True])
@pytest.mark.parametrize("dtype", [F64, torch.bfloat16])
def test_saving_before_the_first_step_leaves_later_casts_and_modes_free(name, dtype, reload):
    run = Run(name)
    with torch.inference_mode():
        saved = run.optimizer.state_dict()
        assert all(state.keys() == {"shape"} for state in run.optimizer.state.values())
        if reload:
            run.optimizer.load_state_dict(saved)
    run.model.to(dtype)
    run.inputs, run.targets = run.inputs.to(dtype), run.targets.to(dtype)
    assert_identical(run.train(3).weights(), Run(name, small_net().to(dtype)).train(3).weights())


def test_a_state_may_be_saved_before_a_lazy_module_has_run():
    model = nn.LazyLinear(2)
    optimizer = ProxAdam(model.parameters())
    saved = optimizer.state_dict()
    optimizer.load_state_dict(saved)
    model(torch.ones(1, 3)).sum().backward()
    optimizer.load_state_dict(saved)
    optimizer.step()
    assert optimizer.state[model.weight]["exp_avg"].shape == (2, 3)


def adamw_run(kind=torch.optim.AdamW, **options):
    run = Run("ProxAdam", small_net().double())
    run.model[0].bias.requires_grad_(False)
    run.optimizer = kind(run.model.parameters(), 1e-3, weight_decay=0.1, **options)
    torch.optim.lr_scheduler.ConstantLR(run.optimizer, 0.5)
    return run.train(5)


def test_prox_adam_goes_on_with_adamws_run():
    theirs = adamw_run()
    ours = Run("ProxAdam", copy.deepcopy(theirs.model), lr=1.0, nesterov=False)
    ours.optimizer.load_state_dict(theirs.optimizer.state_dict())
    ours.optimizer.load_state_dict(ours.optimizer.state_dict())
    ours.steps = theirs.steps
    torch.testing.assert_close(*(flat(run.train(10).model.parameters()) for run in (ours, theirs)))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"amsgrad": True}, "amsgrad"), ({"kind": torch.optim.Adam}, "decoupled")],
)
def test_a_state_that_prox_adam_would_misread_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Run("ProxAdam").optimizer.load_state_dict(adamw_run(**options).optimizer.state_dict())


def test_the_signature_says_who_needs_a_closure():
    def needs(name):
        optimizer = Run(name).optimizer
        torch.optim.lr_scheduler.StepLR(optimizer, 1)  # which wraps step
        return inspect.signature(optimizer.step).parameters["closure"].default is inspect._empty

    assert [name for name in NAMES if not needs(name)] == sorted(SINGLE_EVALUATION, key=NAMES.index)


def test_a_scaler_is_noticed_at_any_step_and_under_any_edit():
    run, scaler = Run("ProxSkip").train(3), torch.amp.GradScaler("cpu", init_scale=128.0)
    params = list(run.model.parameters())

    def dividing_by(number):
        scaler.scale(run.loss()).backward()
        torch._foreach_div_([param.grad for param in params], number)

    def by_hand():
        for param, grad in zip(
            params, torch.autograd.grad(scaler.scale(run.loss()), params), strict=True
        ):
            param.grad = grad

    run.optimizer.step(lambda: dividing_by(128))
    with pytest.raises(RuntimeError, match="GradScaler has scaled"):
        run.optimizer.step(lambda: dividing_by(2))
    with pytest.warns(UserWarning, match="uses a GradScaler"):
        run.optimizer.step(by_hand)


@pytest.mark.parametrize("style", ["by hand", "imported", "by keyword"])
def test_any_way_of_making_gradients_works_after_zeroing_in_place(style):
    x, imported = parameter([0.0]), torch.autograd.backward
    optimizer = torchprox.ProxSkip([x], 1.0)

    def by_hand():
        x.grad = torch.ones_like(x) if x.grad is None else x.grad.add_(1)

    closure = {
        "by hand": by_hand,
        "imported": lambda: imported(x.sum()),
        "by keyword": lambda: torch.autograd.backward(tensors=x.sum()),
    }[style]
    for _ in range(4):
        optimizer.step(closure)
        x.grad.zero_()
    assert x.item() == -4


@pytest.mark.parametrize("name", SINGLE_EVALUATION)
def test_a_method_that_evaluates_once_leaves_autograd_as_it_is(name):
    run, backward, seen = Run(name), torch.autograd.backward, set()
    run.model.register_forward_hook(lambda *_: seen.add(torch.autograd.backward))
    run.train(3)
    assert seen == {backward}


def test_threads_do_not_see_each_others_closures_and_leave_torch_as_it_was():
    before = torch.autograd.backward, torch.amp.GradScaler.scale
    inside, scaler = threading.Barrier(2, timeout=30), torch.amp.GradScaler("cpu")

    def train(scales):
        x = parameter([0.0])
        optimizer = torchprox.ProxSkip([x], 1.0)

        def closure():
            inside.wait()
            if scales:
                scaler.scale(x.float().sum()).backward()
                scaler.unscale_(optimizer)
            inside.wait()
            if not scales:
                x.sum().backward()

        optimizer.step(closure)
        return x.item()

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(train, [True, False])) == [-1, -1]
    assert (torch.autograd.backward, torch.amp.GradScaler.scale) == before


@pytest.mark.parametrize("name", ["SPPM", "ProxAdam", "ProxSkip"])
def test_a_compiled_step_is_the_same_step(name):
    run = Run(name)
    run.optimizer.step = torch.compile(run.optimizer.step, backend="eager")
    assert_identical(run.train(3).weights(), Run(name).train(3).weights())
