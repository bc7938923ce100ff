"""``capturable=True``, and what a step of ProxSOAP or ProxAdam asks of a GPU."""

import copy
import math
import warnings

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.optim import lr_scheduler

from tests.devices import Calls, HostReads
from tests.family import Run, assert_identical, small_net
from tests.optim.references import take_steps
from tests.problems import parameter
from torchprox import ProxAdam, ProxSOAP, prox, solvers

both = pytest.mark.parametrize("name", ["ProxAdam", "ProxSOAP"])
KINDS = {"ProxAdam": ProxAdam, "ProxSOAP": ProxSOAP}
LAYER = [(2304, 768), (2304,), (768, 768), (768,), (48,)]
"""Of GPT-2, with a vector that is short enough to be rotated."""


def wide_run(name, **options):
    return Run(name, small_net(width=40).double(), **{"lr": 1.0, **options})


@both
@pytest.mark.parametrize(
    "options",
    [
        {"weight_decay": 0.1},
        {"lr": 0.003},
        {"lr": torch.tensor(1.0)},
        {"average": True},
        {"maximize": True, "lr": 0.01},
    ],
    ids=str,
)
def test_it_takes_the_same_steps(name, options):
    runs = [wide_run(name, capturable=each, **copy.deepcopy(options)) for each in (False, True)]
    for run in runs:
        scheduler = lr_scheduler.LinearLR(run.optimizer, 0.25, 1.0, 4)
        for step in range(36):
            run.model[0].bias.requires_grad_(step > 12)
            run.step(), scheduler.step()
    torch.testing.assert_close(runs[1].weights(), runs[0].weights(), rtol=1e-6, atol=1e-6)
    sizes = (run.optimizer.last_step.step_sizes for run in runs)
    torch.testing.assert_close(*sizes, rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    "operator", [prox.L1(0.01), prox.GroupLasso(0.01), prox.L2Ball(3)], ids=repr
)
def test_it_applies_the_same_prox_and_reads_nothing(operator):
    expected = wide_run("ProxAdam", prox=operator).train(12)
    run = wide_run("ProxAdam", prox=operator, capturable=True)
    with HostReads() as reads:
        run.train(12)
    assert reads.count == 0
    torch.testing.assert_close(run.weights(), expected.weights())


def steps_on_fake_cuda(name, layers, steps, lr=1.0, dtype=torch.float32):
    """The operations of each step. A fake tensor raises if its value is asked for."""
    with FakeTensorMode():
        params = [
            torch.ones(s, device="cuda", dtype=dtype).requires_grad_() for s in LAYER * layers
        ]
        optimizer = KINDS[name](params, capturable=True, weight_decay=0.1)
        optimizer.param_groups[0]["lr"] = torch.ones((), device="cuda") if lr is None else lr
        for param in params:
            param.grad = torch.ones_like(param)
        for _ in range(steps):
            with Calls() as calls, HostReads() as reads:
                optimizer.step()
            assert reads.count == 0
            yield calls.names


@both
def test_the_operations_do_not_grow_with_the_layers(name):
    few, many = (list(steps_on_fake_cuda(name, layers, 4)) for layers in (2, 5))
    assert few[1:] == many[1:]  # The first step also makes the state.


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_nothing_is_read_with_a_tensor_lr_and_nothing_needs_qr(dtype):
    used = set().union(*steps_on_fake_cuda("ProxSOAP", 1, 3, lr=None, dtype=dtype))
    assert {name for name in used if "linalg" in name} == {
        "linalg_cholesky_ex",
        "linalg_solve_triangular",
        "linalg_vector_norm",
    }


@both
@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e30])
@pytest.mark.parametrize("after", [0, 3, 19])
def test_a_gradient_that_is_not_finite_changes_nothing_and_is_counted(name, bad, after):
    run = Run(name, small_net(width=40), lr=1.0, capturable=True, weight_decay=0.1).train(after)
    before = copy.deepcopy([run.weights(), run.optimizer.state_dict()["state"]])
    run.evaluate(slice(None))
    run.model[0].weight.grad[0, 0] = bad
    run.optimizer.step()
    states = run.optimizer.state_dict()["state"]
    assert {state.pop("skipped_steps") for state in states.values()} == {1}
    assert_identical([run.weights(), states], before)
    report = run.optimizer.last_step
    assert (report.stop_reason, report.skipped_steps) == (solvers.StopReason.NON_FINITE, 1)
    assert run.train(30).loss() < Run(name, small_net(width=40)).loss() / 10


def skip_a_step(run):
    run.evaluate(slice(None))
    run.model[-1].weight.grad[0, 0] = math.inf
    run.optimizer.step()


@both
@pytest.mark.parametrize("options", [{}, {"average": True}], ids=str)
@pytest.mark.parametrize(("steps", "skips"), [(12, 1), (0, 12)])
def test_a_tensor_whose_first_step_is_skipped_starts_later(name, options, steps, skips):
    run = wide_run(name, capturable=True, **options)
    late = run.model[0].weight.requires_grad_(False)
    run.train(steps)
    start = late.requires_grad_().detach().clone()
    for _ in range(skips):
        skip_a_step(run)
    assert run.train(40).loss() < wide_run(name).loss() / 10
    assert not torch.equal(late, start)


def test_a_run_with_a_skipped_step_resumes_bit_for_bit():
    run, resumed = (wide_run("ProxSOAP", capturable=True) for _ in range(2))
    skip_a_step(run.train(10))
    resumed.model.load_state_dict(run.train(4).weights())
    resumed.optimizer.load_state_dict(copy.deepcopy(run.optimizer.state_dict()))
    resumed.steps = run.steps
    assert_identical(resumed.train(10).weights(), run.train(10).weights())


@pytest.mark.parametrize("bad", [math.nan, math.inf, -1.0])
def test_a_bad_tensor_lr_skips_the_step(bad):
    run = wide_run("ProxSOAP", capturable=True, lr=(lr := torch.tensor(1.0))).train(3)
    before = copy.deepcopy(run.weights())
    lr.fill_(bad)
    assert_identical(run.train(1).weights(), before)
    report = run.optimizer.last_step
    assert (report.skipped_steps, run.optimizer.param_groups[0]["peak_lr"]) == (1, 1)


@both
@pytest.mark.parametrize("resumed_with", [True, False])
def test_its_state_is_saved_as_plain_numbers_and_resumes_either_way(name, resumed_with):
    run, resumed = wide_run(name, capturable=True).train(5), wide_run(name, capturable=resumed_with)
    saved, plain = (each.optimizer.state_dict() for each in (run, wide_run(name).train(5)))
    for own, other in zip(
        *([s["state"][0], s["param_groups"][0]] for s in (saved, plain)), strict=True
    ):
        assert {k: type(v) for k, v in own.items()} == {k: type(v) for k, v in other.items()}
    resumed.model.load_state_dict(run.weights())
    resumed.optimizer.load_state_dict(saved)
    resumed.steps, tolerance = 5, 0 if resumed_with else 1e-7
    ends = (each.train(7).weights() for each in (resumed, run))
    torch.testing.assert_close(*ends, rtol=0, atol=tolerance)


@both
def test_torch_compile_takes_the_rule_as_one_graph(name):
    torch.compiler.reset()
    run, twin = (wide_run(name, capturable=True).train(33) for _ in range(2))
    graphs = []
    step = torch.compile(run.optimizer.step, backend=lambda graph, _: graphs.append(graph) or graph)
    for each, take in (run, step), (twin, twin.optimizer.step):
        for _ in range(6):
            each.evaluate(slice(None))
            take()
    # ProxSOAP updates its covariances in every other step, which is a second graph.
    assert len(graphs) == {"ProxAdam": 1, "ProxSOAP": 2}[name]
    shapes = {param.shape for param in run.model.parameters()}
    assert {graph.code.count("torch._foreach_sub_(") for graph in graphs} == {len(shapes)}
    assert_identical(run.weights(), twin.weights())


@pytest.mark.parametrize(
    "options",
    [{"calibrate": True}, {"solver": solvers.LBFGS()}, {"prox": prox.Sparsity(0.5)}],
    ids=lambda options: next(iter(options)),
)
def test_what_has_to_read_the_device_is_refused(options):
    with pytest.raises(ValueError, match="reads the device, and capturable=True"):
        ProxSOAP([parameter([[1.0]])], capturable=True, **options)


def test_it_is_refused_in_a_single_group():
    with pytest.raises(ValueError, match="capturable holds for all groups"):
        ProxAdam([{"params": [parameter([1.0])], "capturable": True}])


def test_capturing_the_step_itself_in_a_cuda_graph_is_refused(monkeypatch):
    take_steps(optimizer := ProxAdam([parameter([1.0])], capturable=True), torch.sin, 2)
    monkeypatch.setattr(optimizer, "_accelerator_graph_capture_health_check", list, raising=False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with warnings.catch_warnings(), pytest.raises(RuntimeError, match="would replay one step"):
        optimizer.step()
