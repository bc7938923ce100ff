"""CUDA, as far as it can be shown without a GPU."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode

from tests.family import Run, build, every_optimizer, take_step
from torchprox import prox, solvers
from torchprox._core import space


class HostReads(TorchFunctionMode):
    """Counts the calls that would make the host wait for a device."""

    NAMES = ("item", "tolist", "numpy", "cpu", "__bool__", "__float__", "__int__", "equal")
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += getattr(function, "__name__", "") in self.NAMES
        return function(*args, **(kwargs or {}))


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


def check_on_fake_cuda(name, generator, monkeypatch, **options):
    """Fake tensors have no values, so their reads are answered from a real run."""
    answers = []
    monkeypatch.setattr(space, "to_host", lambda t: answers.append(t.tolist()) or t.tolist())
    real, _ = train_by_hand(name, "cpu", generator, **options)

    def answer(tensor):
        assert tensor.is_cuda
        return answers.pop(0)

    monkeypatch.setattr(space, "to_host", answer)
    generator["state"] = 0
    with FakeTensorMode(allow_non_fake_inputs=True):
        fake, draws = train_by_hand(name, "cuda", generator, **options)
    assert not answers
    assert fake.last_step.gradient_evaluations == real.last_step.gradient_evaluations
    kept = [value for state in fake.state.values() for value in state.values()]
    assert all(value.is_cuda for value in kept if isinstance(value, torch.Tensor))
    # Every evaluation of a step saw the same generator, which advanced once a step.
    assert [set(step) for step in draws] == [{number} for number in range(len(draws))]


@every_optimizer
def test_the_arithmetic_runs_on_fake_cuda_tensors(name, cuda_generator, monkeypatch):
    check_on_fake_cuda(name, cuda_generator, monkeypatch)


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
def test_operators_run_on_fake_cuda_tensors(operator, cuda_generator, monkeypatch):
    check_on_fake_cuda("ProxSkip", cuda_generator, monkeypatch, prox=operator)


@every_optimizer
def test_no_tensor_is_made_on_the_default_device(name):
    run, twin = Run(name), Run(name)
    run.optimizer.enable_diagnostics()
    with torch.device("meta"):
        run.train(5)
    torch.testing.assert_close(run.weights(), twin.train(5).weights())
