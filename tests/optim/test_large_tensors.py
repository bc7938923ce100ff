"""Bounded temporaries, half-precision state, and the master weights behind half precision."""

from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.steps.memory import LiveBytes
from tests.distributed.sharded import Loop, small_buffers
from tests.family import Run, assert_identical, small_net
from tests.lightning.harness import Regressor, fit, loader_for
from tests.optim.references import take_steps
from tests.optim.test_saved_state import assert_continue_alike, through_a_file
from torchprox import ProxAdam, ProxSOAP, prox, solvers
from torchprox._adaptive import stacking
from torchprox._core import Space, chunks, master
from torchprox._core.evaluator import Clipping
from torchprox._kernels.rounding import dither, round_into_

HALF = torch.bfloat16
both_optimizers = pytest.mark.parametrize("name", ["ProxAdam", "ProxSOAP"])


@pytest.mark.parametrize("name", ["ProxAdam", "ProxSOAP", "LocalProxSOAP"])
def test_a_table_in_chunks_takes_the_steps_of_a_whole_one(name):
    def train():
        return Loop(0, 1, None, name, weight_decay=0.1, calibrate=True).train(range(22))

    with small_buffers():
        chunked = train()
    torch.testing.assert_close(chunked, train(), rtol=0, atol=1e-8)


@pytest.fixture
def _small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "MAX_CPU_NUMEL", 2**11)
    monkeypatch.setattr(stacking, "_MAX_CPU_BYTES", 2**13)


def peak_bytes(make, dtype, steps=2, shapes=((4096, 32), *[(32, 32)] * 128)):
    """For each weight, beyond it and its gradient. By default half are in one table."""
    params = [(torch.randn(shape) / 6).to(dtype).requires_grad_() for shape in shapes]
    for param in params:
        param.grad = torch.randn_like(param)
    with LiveBytes([*params, *(param.grad for param in params)]) as live:
        optimizer = make(params)
        for _ in range(steps):
            optimizer.step()
    count = sum(param.numel() for param in params)
    return live.now / count, live.peak / count


@pytest.mark.usefixtures("_small_chunks")
@pytest.mark.parametrize("kind", [ProxAdam, ProxSOAP])
@pytest.mark.parametrize(
    ("dtype", "options", "kept"),
    [
        (torch.float32, {}, 8),
        (HALF, {}, 12),
        (HALF, {"state_dtype": HALF}, 6),
        (HALF, {"average": True}, 16),
    ],
)
def test_a_step_takes_little_more_memory_than_its_state(kind, dtype, options, kept):
    state, peak = peak_bytes(partial(kind, **options), dtype)
    factors = 2 * (2 * 128 + 1) / 256 * (2 if "state_dtype" in options else 4) * (kind is ProxSOAP)
    assert state == pytest.approx(kept + factors, abs=0.1)
    assert peak < state + 0.6


@pytest.mark.usefixtures("_small_chunks")
def test_a_stack_of_experts_is_updated_a_few_at_a_time():
    state, peak = peak_bytes(ProxSOAP, torch.float32, steps=1, shapes=[(2048, 16, 16)])
    assert state == pytest.approx(24 + 10 * 4 / 16**2, abs=0.01)  # with each one's coefficients
    assert peak < state + 1


@pytest.mark.usefixtures("_small_chunks")
@pytest.mark.parametrize("operator", [prox.Sparsity(0.5), prox.Sparsity(0.5, dim=0), prox.NofM()])
def test_pruning_chooses_without_a_copy_of_the_weights(operator, monkeypatch):
    monkeypatch.setattr("torchprox.prox._selection._DIGIT", 4)  # The counts must be small here too.
    state, peak = peak_bytes(partial(ProxAdam, prox=operator), torch.float32, steps=1)
    assert peak < state + 2  # of which the first step's draft of the masks takes 1


@pytest.mark.parametrize("by_value", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, HALF])
def test_clipping_in_place_is_torchs(by_value, dtype):
    params = list(small_net().to(dtype).parameters())
    for param in params:
        param.grad = torch.randn_like(param)
    gradient = [param.grad.clone() for param in params]
    Clipping(0.5, by_value).clip_(gradient, Space([1.0] * len(params)))
    (torch.nn.utils.clip_grad_value_ if by_value else torch.nn.utils.clip_grad_norm_)(params, 0.5)
    torch.testing.assert_close(gradient, [param.grad for param in params])


@both_optimizers
def test_a_trainer_clips_alike_whether_or_not_the_step_may_probe(name):
    weights = []
    for calibrate in (True, None):
        module = Regressor(name, lr=1.0, calibrate=calibrate).double()
        fit(module, loader_for(dtype=torch.float64), gradient_clip_val=0.05, max_epochs=5)
        weights.append(module.state_dict())
    torch.testing.assert_close(*weights)


@given(st.lists(st.floats(-(2.0**100), 2.0**100, width=32), min_size=1, max_size=20))
def test_a_remainder_restores_the_master_to_its_last_bit(values):
    wide = torch.tensor([*values, 1 + 2**-8, -1 - 3 * 2**-8])  # with a tie each way
    restored = master.widened(wide.to(HALF), master.stored(wide, master.REMAINDER))
    assert (restored.view(torch.int32) - wide.view(torch.int32)).abs().max() <= 1


def test_a_remainder_does_not_outlive_a_weight_that_is_set_to_zero():
    remainder = master.stored(torch.randn(100), master.REMAINDER)
    assert master.widened(torch.zeros(100, dtype=HALF), remainder).abs().max() < 1e-38


def test_a_slow_mean_in_bfloat16_follows_the_exact_one():
    start = torch.linspace(1, 2, 50).to(HALF)
    stored, exact = start.clone(), start.float()
    for step in range(2000):
        exact = 0.999 * exact + 0.001 * 0.1
        round_into_(stored, 0.999 * stored.float() + 0.001 * 0.1, dither(step))
    assert torch.equal((0.999 * start.float() + 0.001 * 0.1).to(HALF), start), "nearest would stall"
    errors = stored.float() / exact - 1
    assert errors.abs().max() < 0.04
    assert errors.mean().abs() < 0.01


@pytest.mark.parametrize("kind", [ProxAdam, ProxSOAP])
def test_steps_far_below_a_weights_last_bit_add_up(kind):
    x = torch.ones(200, dtype=HALF, requires_grad=True)
    take_steps(kind([x], 1e-4, state_dtype=HALF), torch.ones_like, 500)
    torch.testing.assert_close(x.float(), torch.full((200,), 0.95), rtol=0, atol=2**-8)


@both_optimizers
@pytest.mark.parametrize("dtype", [torch.float32, HALF])
@pytest.mark.parametrize(
    "options",
    [{}, {"average": True}, {"prox": prox.Sparsity(0.5, steps=8)}, {"solver": solvers.LBFGS(3)}],
    ids=lambda options: next(iter(options), "plain"),
)
def test_bfloat16_state_trains_as_float32_state_does_and_resumes_exactly(name, dtype, options):
    def new_run(state_dtype):
        return Run(name, small_net(width=40).to(dtype), state_dtype=state_dtype, **options)

    halved, full, resumed = new_run(HALF).train(12), new_run(None).train(12), new_run(HALF)
    assert halved.loss().item() == pytest.approx(full.loss().item(), rel=0.15)
    state = halved.optimizer.state[halved.model[2].weight]
    assert {state[key].dtype for key in state.keys() & {"exp_avg_sq", "row_basis"}} == {HALF}
    resumed.model.load_state_dict(halved.weights())
    resumed.optimizer.load_state_dict(through_a_file(halved.optimizer.state_dict()))
    assert_continue_alike(resumed, halved)


@both_optimizers
@pytest.mark.parametrize(("before", "after"), [(None, HALF), (HALF, None)])
def test_a_state_loads_under_the_other_dtype_with_its_master(name, before, after):
    old, new = (Run(name, small_net().to(HALF), state_dtype=each) for each in (before, after))
    new.model.load_state_dict(old.train(5).weights())
    new.optimizer.load_state_dict(old.optimizer.state_dict())
    masters = []
    for run in old, new:
        state = run.optimizer.state_dict()["state"][0]
        masters.append(master.widened(run.model[0].weight.detach(), state["master"]))
    assert state["exp_avg"].dtype is (after or torch.float32)
    assert_identical(*masters)
    assert not torch.equal(masters[1], masters[1].to(HALF).float())


def test_other_dtypes_are_refused():
    with pytest.raises(ValueError, match="too little range"):
        ProxAdam(small_net().parameters(), state_dtype=torch.float16)
    with pytest.raises(ValueError, match="state_dtype holds for all groups"):
        ProxAdam([{"params": small_net().parameters(), "state_dtype": HALF}])
