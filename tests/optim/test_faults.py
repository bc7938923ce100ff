"""A step completes, or everything is as it was, or the optimizer refuses to go on."""

import copy
import math
import signal
from contextlib import suppress
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import torchprox
from tests.family import PROXIMAL_POINT, Run, assert_identical, every_optimizer, small_net
from tests.problems import closure_of, parameter
from torchprox import solvers
from torchprox._core.step import Step


def everything(run):
    state = copy.deepcopy(run.optimizer.state_dict())
    return run.weights(), state, torch.get_rng_state(), run.optimizer.last_step


@every_optimizer
@settings(max_examples=8)
@given(
    position=st.floats(0, 1, exclude_max=True),
    error=st.sampled_from([RuntimeError, KeyboardInterrupt]),
    after_backward=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.bfloat16]),
)
def test_a_fault_in_any_evaluation_loses_nothing(name, position, error, after_backward, dtype):
    unbroken = Run(name, small_net(noisy=True).to(dtype)).train(6)
    countdown = int(position * unbroken.optimizer.last_step.gradient_evaluations)
    run = Run(name, small_net(noisy=True).to(dtype))
    evaluate = run.evaluate

    def faulty(rows):
        nonlocal countdown
        countdown -= 1
        if countdown != -1:
            return evaluate(rows)
        evaluate(rows) if after_backward else run.loss(rows)
        raise error

    run.evaluate, faults = faulty, 0
    while run.steps < 6:
        before = everything(run)
        try:
            run.step()
        except error:
            faults += 1
            assert_identical(everything(run), before)
    assert faults == 1
    assert_identical(everything(run)[:2], everything(unbroken)[:2])


@every_optimizer
def test_ctrl_c_during_the_commit_waits_for_it(name, monkeypatch):
    run, store = Run(name), Step._store_staged

    def interrupted(batch):
        signal.raise_signal(signal.SIGINT)
        store(batch)

    with monkeypatch.context() as patch:
        patch.setattr(Step, "_store_staged", interrupted)
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt):
            run.step()
        signal.signal(signal.SIGINT, previous)
    assert_identical(everything(run)[:2], everything(Run(name).train(1))[:2])


class FailingOperation(TorchDispatchMode):
    """Calls `fail` in place of the operation with this number."""

    def __init__(self, number, fail):
        super().__init__()
        self.countdown, self.fail = number, fail

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.countdown -= operation.namespace == "aten"
        if self.countdown == 0:
            self.countdown = -1
            self.fail()
        return operation(*args, **(kwargs or {}))


def run_out_of_memory():
    raise torch.OutOfMemoryError


@pytest.mark.parametrize("fail", [run_out_of_memory, partial(signal.raise_signal, signal.SIGINT)])
@pytest.mark.parametrize(
    ("name", "options"),
    [("ProxSOAP", {}), ("ProxSOAP", {"average": True}), ("ProxAdam", {}), ("ProxSkip", {})],
)
def test_a_failure_at_any_operation_leaves_a_whole_step_or_none_or_a_refusal(name, options, fail):
    start = Run(name, **options).train(3)
    start.evaluate(slice(None))
    gradients = [param.grad for param in start.model.parameters()]

    def attempt(mode):
        run = copy.deepcopy(start).train(1)  # which builds its buckets
        before = everything(run)[:2]
        for param, gradient in zip(run.model.parameters(), gradients, strict=True):
            param.grad = gradient
        with suppress(torch.OutOfMemoryError, KeyboardInterrupt), mode:
            run.optimizer.step()
        return run, before

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    whole, refusals = attempt(counter := FailingOperation(-1, fail))[0], 0
    for number in range(1, -counter.countdown, max(-counter.countdown // 12, 1)):
        run, before = attempt(FailingOperation(number, fail))
        try:
            after = everything(run)[:2]
        except RuntimeError:
            refusals += 1
            for use in run.optimizer.step, run.optimizer.state_dict, run.optimizer.apply_prox:
                with pytest.raises(RuntimeError, match=r"failed halfway.*from a checkpoint"):
                    use()
            run.model.load_state_dict(before[0])
            run.optimizer.load_state_dict(before[1])
            run.optimizer.step()
            after = everything(run)[:2]
        moved = after[1]["param_groups"][0]["step"] == 5
        assert_identical(after, everything(whole)[:2] if moved else before)
    signal.signal(signal.SIGINT, previous)
    assert bool(refusals) == (fail is run_out_of_memory)


@pytest.mark.parametrize("name", ["ProxSkip", "ProxSkipVR", "GradSkipPlus", "ODEProx"])
def test_an_operator_that_fails_loses_nothing(name):
    def failing(tensor, step):
        raise ArithmeticError

    run = Run(name, small_net(noisy=True), prox=failing)
    for _ in range(50):
        before = everything(run)
        try:
            run.step()
        except ArithmeticError:
            break
    assert run.steps < 50
    assert_identical(everything(run), before)


@pytest.mark.parametrize("name", PROXIMAL_POINT)
@pytest.mark.parametrize("poison", ["input", "gradient"])
def test_a_non_finite_batch_is_skipped_counted_and_forgotten(name, poison):
    run = Run(name, small_net(noisy=True)).train(2)
    weights, loss = run.weights(), run.loss
    state = copy.deepcopy(run.optimizer.state_dict()["state"])
    if poison == "input":
        run.loss = lambda rows: run.model(run.inputs[rows] * math.nan).sum()
    else:
        run.loss = lambda rows: loss(rows) + (0 * run.model[0].bias).abs().sqrt().sum()
    with pytest.warns(RuntimeWarning, match="not finite"):
        run.step()
    report = run.optimizer.last_step
    assert (report.stop_reason, report.skipped_steps) == (solvers.StopReason.NON_FINITE, 1)
    assert_identical((run.weights(), run.optimizer.state_dict()["state"]), (weights, state))

    with pytest.warns(RuntimeWarning), pytest.raises(FloatingPointError, match="30 steps in a row"):
        run.train(29)
    run.loss = loss
    assert run.train(1).optimizer.last_step.skipped_steps == 29
    assert not torch.equal(run.weights()["0.weight"], weights["0.weight"])


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_a_non_finite_trial_point_is_backed_away_from(bad):
    x = parameter([0.0])
    optimizer = torchprox.SPPM([x], 100.0)
    optimizer.step(closure_of(lambda: ((x - 5) ** 2 if x < 0.01 else bad * x).sum()))
    assert 0 < x.item() < 0.01


def test_an_explicit_step_that_overflows_is_refused():
    x = parameter([1e30], torch.float32)
    solver = solvers.GradientDescent(max_evals=1)
    optimizer = torchprox.SPPMInexact([x], 1e30, solver=solver, safeguard=False)
    with pytest.raises(FloatingPointError, match="nothing was changed"):
        optimizer.step(closure_of(lambda: (1e9 * x.double()).sum()))
    assert x.item() == pytest.approx(1e30)
