"""CUDA, as far as it can be shown without a GPU."""

from contextlib import nullcontext

import pytest
import torch
import torch.distributed as dist
from torch._subclasses.fake_tensor import FakeTensorMode

from tests.devices import Calls, HostReads
from tests.family import Run, build, every_optimizer, take_step
from torchprox import prox, solvers
from torchprox._core import Ranks, space, tensors
from torchprox._core.rounding import tf32_precision


def reads_in_steps(run, steps=8):
    for _ in range(steps):
        with HostReads() as reads:
            run.step()
        yield reads.count, run.optimizer.last_step


@pytest.mark.parametrize("name", ["SPPM", "LSVRP", "PointSAGA", "ProxAdam"])
@pytest.mark.parametrize("solver", [None, solvers.GradientDescent(), solvers.Nesterov()])
def test_at_most_one_read_an_evaluation(name, solver):
    extra = name == "ProxAdam" and solver is not None  # its moments are checked before the solve
    for reads, report in reads_in_steps(Run(name, solver=solver)):
        assert 1 <= reads <= report.evaluations + extra


@pytest.mark.parametrize("name", ["ProxSkip", "ProxSkipVR", "GradSkipPlus", "Scaffnew", "GradSkip"])
def test_no_read_on_a_skipped_step(name):
    skipped = [reads for reads, report in reads_in_steps(Run(name)) if not report.prox_applied]
    assert set(skipped) == {0}


@pytest.fixture
def cuda_generator(monkeypatch):
    """A counter in place of the CUDA generator."""
    generator = {"state": 0}
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda device: generator["state"])
    monkeypatch.setattr(torch.cuda, "set_rng_state", lambda s, device: generator.update(state=s))
    return generator


def train_by_hand(name, device, generator, **options):
    """Gradients are set by hand, since autograd needs a real device."""
    params = [torch.full(shape, 2.0, device=device).requires_grad_() for shape in [(3, 2), (2, 2)]]
    optimizer, draws = build(name, params, weight_decay=0.1, **options), []

    @torch.no_grad()
    def closure():
        draws[-1].append(generator["state"])
        generator["state"] += 1
        for number, param in enumerate(params):
            param.grad = (1 + number) * param.sinh()
        return params[0].cosh().sum() + 2 * params[1].cosh().sum()

    for step in range(6):
        draws.append([])
        optimizer.enable_diagnostics(step == 5)
        take_step(optimizer, closure, closure, step % 4)
    return optimizer, [step for step in draws if step]


def check_on_fake_cuda(name, generator, **options):
    """Fake tensors have no values, so their reads are answered from a real run."""
    answers = []
    with HostReads(lambda tensor: answers.append(tensor.tolist()) or tensor.tolist()):
        real, _ = train_by_hand(name, "cpu", generator, **options)

    def answer(tensor):
        assert tensor.is_cuda
        return answers.pop(0)

    generator["state"] = 0
    with FakeTensorMode(allow_non_fake_inputs=True), HostReads(answer):
        fake, draws = train_by_hand(name, "cuda", generator, **options)
    assert not answers
    assert fake.last_step.gradient_evaluations == real.last_step.gradient_evaluations
    kept = [value for state in fake.state.values() for value in state.values()]
    assert all(value.is_cuda for value in kept if isinstance(value, torch.Tensor))
    # Every evaluation of a step saw the same generator, which advanced once a step.
    assert [set(step) for step in draws] == [{number} for number in range(len(draws))]


@every_optimizer
def test_the_arithmetic_runs_on_fake_cuda_tensors(name, cuda_generator):
    check_on_fake_cuda(name, cuda_generator)


@pytest.mark.parametrize(
    "operator",
    [
        prox.Box(0, 1),
        prox.L2Ball(1),
        prox.Simplex(),
        prox.GroupLasso(1),
        prox.ElasticNet(1, 1),
        prox.Nuclear(1),
    ],
    ids=repr,
)
def test_operators_run_on_fake_cuda_tensors(operator, cuda_generator):
    check_on_fake_cuda("ProxSkip", cuda_generator, prox=operator)


@every_optimizer
def test_no_tensor_is_made_on_the_default_device(name):
    run, twin = Run(name), Run(name)
    run.optimizer.enable_diagnostics()
    with torch.device("meta"):
        run.train(5)
    torch.testing.assert_close(run.weights(), twin.train(5).weights())


def calls_in_late_steps(name, device, dtypes, **options):
    params = [torch.ones(2, 2, device=device, dtype=dtype).requires_grad_() for dtype in dtypes]
    optimizer, gradients = build(name, params, **options), [torch.ones_like(p) for p in params]

    def closure():
        for param, gradient in zip(params, gradients, strict=True):
            param.grad = gradient
        return 1.0

    with HostReads(lambda values: [1.0] * len(values)):
        take_step(optimizer, closure, closure, 0)
        with Calls() as calls:
            for step in range(1, 5):
                take_step(optimizer, closure, closure, step % 4)
    return calls


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    ("name", "options"),
    [("ProxAdam", {"fused": True}), ("ProxSOAP", {}), ("ProxSkip", {}), ("LSVRP", {})],
)
def test_launches_do_not_grow_with_the_tensors(name, options, dtype, cuda_generator):
    if not hasattr(torch, "_foreach_clone") and name in ("ProxSkip", "LSVRP"):
        pytest.skip("this torch clones tensor by tensor")
    with FakeTensorMode(allow_non_fake_inputs=True):
        few, many = (
            calls_in_late_steps(name, "cuda", [dtype] * count, **options).launches
            for count in (3, 6)
        )
    assert few == many


@every_optimizer
def test_no_foreach_call_mixes_dtypes(name):
    dtypes = [torch.float32, torch.bfloat16, torch.float64, torch.float16, torch.float32]
    assert calls_in_late_steps(name, "cpu", dtypes).mixed_lists == 0


def test_tensors_of_odd_strides_get_foreach_calls_of_their_own():
    with FakeTensorMode():
        x = [torch.ones(2, 3, device="cuda") for _ in range(3)]
        assert tensors.group_by_device_and_dtype(
            x, [x[0], torch.ones(3, 2, device="cuda").t(), x[2]]
        ) == [[0, 2], [1]]


def test_a_list_that_starts_on_the_cpu_is_split_by_device():
    with FakeTensorMode():
        x = [torch.ones(2, device=device) for device in ("cpu", "cuda", "cpu")]
        assert tensors.group_by_device_and_dtype(x) == [[0, 2], [1]]


@pytest.mark.parametrize(
    ("name", "options", "reads"),
    [
        ("ProxSOAP", {"lr": 1.0}, 1),
        ("ProxAdam", {"lr": 1.0}, 1),
        ("ProxSOAP", {"lr": torch.tensor(1.0)}, 1),
        ("ProxAdam", {"lr": torch.tensor(1.0), "average": True}, 2),
        ("ProxAdam", {"prox": prox.GroupLasso(0.01)}, 1),
        ("ProxAdam", {"prox": prox.L2Ball(1)}, 1),
    ],
    ids=str,
)
def test_a_step_with_one_gradient_reads_the_device_once(name, options, reads):
    """A step with other parts reads a tensor lr apart."""
    assert {count for count, _ in reads_in_steps(Run(name, **options).train(1), 50)} == {reads}


def test_the_foreach_form_of_inner_products(monkeypatch):
    x, y = ([torch.randn(5, 3, dtype=torch.float64) for _ in range(4)] for _ in range(2))
    expected = space.products(x, y), space.products(x, x)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False, raising=False)
    torch.testing.assert_close((space.products(x, y), space.products(x, x)), expected)


def test_tf32_counts_where_torchs_flags_allow_it():
    assert tf32_precision({"AddmmBackward0", "ConvolutionBackward0"}) == 2**-10
    assert tf32_precision({"AddmmBackward0"}) == 0
    torch.set_float32_matmul_precision("high")
    try:
        assert tf32_precision({"AddmmBackward0"}) == 2**-10
    finally:
        torch.set_float32_matmul_precision("highest")


def test_a_method_that_evaluates_once_never_sets_the_generator(cuda_generator, monkeypatch):
    monkeypatch.setattr(torch.cuda, "set_rng_state", lambda *_: pytest.fail("set"))
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert calls_in_late_steps("ProxAdam", "cuda", [torch.float32]).launches


def test_nccl_is_given_tensors_and_objects_on_the_weights_device(monkeypatch):
    seen = []
    monkeypatch.setattr(Ranks, "size", 2)
    monkeypatch.setattr(dist, "get_backend_config", lambda group: "cuda:nccl")
    monkeypatch.setattr(dist, "all_reduce", lambda tensor, group: seen.append(tensor.device.type))
    monkeypatch.setattr(dist, "all_gather_object", lambda *_, group: seen.append("gathered"))
    monkeypatch.setattr(torch.cuda, "device", lambda device: nullcontext(seen.append(device)))
    monkeypatch.setattr(torch.Tensor, "to", lambda x, device: torch.ones(x.shape, device=device))
    monkeypatch.setattr(torch.Tensor, "copy_", lambda x, source: seen.append(x.device.type))
    with FakeTensorMode():
        Ranks().sum_(torch.ones(2))
    Ranks().gather(0, torch.device("cuda:3"))
    assert seen == ["cuda", "cpu", torch.device("cuda:3"), "gathered"]
