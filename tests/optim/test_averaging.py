"""``average=True`` against its three sequences written out, alone and under a Trainer."""

import copy

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from tests.family import Run, assert_identical
from tests.lightning.harness import Regressor, loader_for, make_trainer
from tests.optim.references import take_steps
from tests.problems import F64, flat, parameter
from tests.versions import SAFELY
from torchprox import SPPM, ProxAdam, ProxSOAP
from torchprox._core import chunks, edits

both_metrics = pytest.mark.parametrize("name", ["ProxAdam", "ProxSOAP"])


def test_it_is_schedule_free_adam():
    y = parameter([1.0, -2.0, 3.0])
    z, x = y.detach().clone(), 0
    theirs = torch.optim.Adam([z], 1e-3, betas=(0.9, 0.98), eps=1e-12)
    ours = ProxAdam([y], 1e-3, nesterov=False, average=True)
    for t in range(1, 30):
        z.grad = torch.sin(500 * (z if t == 1 else (z + x) / 2))
        theirs.step()
        x = x + 9 / (t + 8) * (z - x)
        take_steps(ours, lambda y: torch.sin(500 * y), 1)
    torch.testing.assert_close(y.detach(), (z + x) / 2, rtol=0, atol=1e-9)
    ours.apply_average()
    torch.testing.assert_close(y.detach(), x, rtol=0, atol=1e-9)


@pytest.mark.parametrize("kind", [ProxAdam, ProxSOAP])
def test_with_no_decay_the_average_is_nearer_the_optimum(kind):
    def error(average):
        torch.manual_seed(0)
        target, x = torch.randn(8, 8, dtype=F64), parameter(torch.randn(8, 8))
        optimizer = kind([x], average=average)
        take_steps(optimizer, lambda x: x - target + torch.randn_like(x), 600)
        if average:
            optimizer.apply_average()
        return (x - target).norm()

    assert error(True) < error(False) / 1.3


@both_metrics
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_preview_and_a_resume_leave_no_trace(name, dtype):
    run, twin, resumed = (Run(name, Run(name).model.to(dtype), lr=1, average=True) for _ in "abc")
    start = run.weights()
    with run.optimizer.preview_average():
        assert_identical(run.weights(), start)
    raw = run.train(4).weights()
    with run.optimizer.preview_average():
        previewed = run.weights()
    assert not torch.equal(previewed["0.weight"], raw["0.weight"])
    resumed.model.load_state_dict(raw)
    resumed.optimizer.load_state_dict(copy.deepcopy(run.optimizer.state_dict()))
    assert_identical(resumed.train(4).weights(), run.train(4).weights())
    twin.train(4).optimizer.apply_average()
    assert_identical(twin.weights(), previewed)


def test_it_may_begin_late_and_in_one_group():
    def groups(model):
        return [{"params": list(model[index].parameters())} for index in (0, 2)]

    run = Run("ProxAdam", params=groups).train(3)
    run.optimizer.param_groups[1]["average"] = True
    before = run.train(3).weights()
    run.optimizer.apply_average()
    changed = [name for name, x in run.weights().items() if not torch.equal(x, before[name])]
    assert changed == ["2.weight", "2.bias"]
    assert (run.weights()["2.weight"] - before["2.weight"]).abs().max() < 0.01


def test_weights_that_are_overwritten_or_get_no_gradient_stay_where_they_are():
    written, idle = parameter(torch.zeros(8)), parameter(torch.zeros(8))
    take_steps(optimizer := ProxAdam([written, idle], 1e-3, average=True), torch.randn_like, 50)
    written.data.fill_(1)
    optimizer.param_groups[0]["lr"], idle.grad, before = 0, None, idle.detach().clone()
    for _ in range(50):
        optimizer.step()
    assert (written - 1).abs().max() < 0.01
    assert torch.equal(idle, before)


def test_asking_for_an_average_that_is_not_kept_is_refused():
    with pytest.raises(ValueError, match="average=True"):
        ProxSOAP([parameter([1.0])]).apply_average()
    with pytest.raises(ValueError, match="average=True, which this optimizer would ignore"):
        SPPM([{"params": [parameter([1.0])], "average": True}])


class Validated(Regressor):
    def validation_step(self, batch):
        self.validated = flat(self.parameters())


@both_metrics
def test_a_trainer_validates_saves_and_ends_on_the_average_and_resumes_exactly(name, tmp_path):
    module, resumed = (Validated(name, lr=1.0, average=True) for _ in range(2))
    saver = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    make_trainer(saver, enable_checkpointing=True).fit(module, loader_for(), loader_for())

    plain = Run(name, lr=1.0, average=True)
    for rows in [*torch.arange(32).split(8)] * 2:
        plain.optimizer.step(lambda rows=rows: plain.evaluate(rows))
    plain.optimizer.apply_average()
    saved = torch.load(tmp_path / "epoch=1.ckpt", weights_only=True)["state_dict"]
    for weights in (module.validated, flat(module.parameters()), flat(saved.values())):
        torch.testing.assert_close(weights, flat(plain.model.parameters()))

    first = tmp_path / "epoch=0.ckpt"
    make_trainer().fit(resumed, loader_for(), loader_for(), ckpt_path=first, **SAFELY)
    assert_identical(resumed.state_dict(), module.state_dict())


def averaged_run(name="ProxSOAP", dtype=F64, **options):
    return Run(name, Run(name).model.to(dtype), lr=1.0, average=True, **options)


def average_of(run):
    with run.optimizer.preview_average():
        return run.weights()


@both_metrics
def test_eval_and_train_are_a_preview_that_a_step_also_ends(name):
    run, twin = (averaged_run(name).train(5) for _ in range(2))
    for _ in range(2):
        run.optimizer.eval()
        assert_identical(average_of(run), average_of(twin))
        assert_identical(run.weights(), average_of(twin))
    run.optimizer.train()
    assert_identical(run.weights(), twin.weights())
    run.optimizer.eval()
    assert_identical(run.train(3).weights(), twin.train(3).weights())
    run.optimizer.eval()
    run.optimizer.apply_average()
    run.optimizer.train()
    assert_identical(run.weights(), average_of(twin))


@pytest.mark.parametrize("model_first", [True, False])
@pytest.mark.parametrize("dtype", [F64, torch.bfloat16])
def test_a_checkpoint_from_inside_a_preview_resumes(model_first, dtype):
    run, resumed = averaged_run(dtype=dtype).train(8), averaged_run(dtype=dtype)
    with run.optimizer.preview_average():
        saved = run.weights(), copy.deepcopy(run.optimizer.state_dict())
    loads = list(zip((resumed.model, resumed.optimizer), saved, strict=True))
    for target, state in loads if model_first else reversed(loads):
        target.load_state_dict(state)
    resumed.steps = run.steps
    torch.testing.assert_close(average_of(resumed), saved[0])
    torch.testing.assert_close(resumed.weights(), run.weights())
    torch.testing.assert_close(average_of(resumed.train(4)), average_of(run.train(4)))


@pytest.mark.parametrize("capturable", [False, True])
@pytest.mark.parametrize("through_checkpoint", [False, True])
def test_weights_that_are_loaded_start_their_average_anew(capturable, through_checkpoint):
    run = averaged_run("ProxAdam", capturable=capturable).train(5)
    best = average_of(run)
    run.train(20).model.load_state_dict(best)
    if through_checkpoint:
        state, run = run.optimizer.state_dict(), averaged_run("ProxAdam", capturable=capturable)
        run.optimizer.load_state_dict(state)
        run.model.load_state_dict(best)
    assert_identical(average_of(run), best)
    twin = copy.deepcopy(run)
    with pytest.warns(UserWarning, match="leaves some weights as they are"):
        twin.optimizer.apply_average()
    assert_identical(twin.weights(), best)
    # The average of one step is that step.
    torch.testing.assert_close(average_of(run.train(1)), run.weights())


@pytest.mark.parametrize(
    "edit",
    [
        torch.Tensor.neg_,
        lambda x: x.mul_(2),
        lambda x: x.copy_(x.flip(0)),
        lambda x: x.copy_(x.T.clone()),
        lambda x: x[3, 4:6].copy_(x[3, 4:6].nextafter(x.new_tensor([0, 2]))),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_only_the_tensor_that_was_edited_loses_its_average(edit, dtype):
    torch.manual_seed(0)
    edited, other = (torch.rand(32, 32, dtype=dtype).requires_grad_() for _ in range(2))
    optimizer = ProxAdam([edited, other], 1e-3, average=True)
    for _ in range(9):
        edited.grad, other.grad = torch.randn(2, 32, 32, dtype=dtype)
        optimizer.step()
    edit(edited.data)
    other.data.copy_(other.data.clone())
    before = edited.detach().clone(), other.detach().clone()
    with pytest.warns(UserWarning, match="leaves some weights as they are"):
        optimizer.apply_average()
    assert torch.equal(edited, before[0])
    assert not torch.equal(other, before[1])


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_cast_is_no_edit(dtype):
    run, resumed = averaged_run().train(9), averaged_run(dtype=dtype)
    expected = {name: x.to(dtype) for name, x in average_of(run).items()}
    resumed.model.load_state_dict(run.weights())
    resumed.optimizer.load_state_dict(run.optimizer.state_dict())
    run.model.to(dtype)
    for each in run, resumed:
        each.optimizer.apply_average()
        torch.testing.assert_close(each.weights(), expected, rtol=0.01, atol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("casts_first", [False, True])
def test_a_cast_does_not_hide_that_other_weights_were_loaded(dtype, casts_first):
    run = averaged_run().train(5)
    best = run.weights()
    run.train(9).model.to(dtype if casts_first else F64)
    run.model.load_state_dict(best)
    run.model.to(dtype)
    with pytest.warns(UserWarning, match="leaves some weights as they are"):
        run.optimizer.apply_average()
    assert_identical(run.weights(), {name: x.to(dtype) for name, x in best.items()})


@pytest.mark.parametrize("dtype", [F64, torch.bfloat16])
@pytest.mark.parametrize("is_copied", [False, True])
def test_a_state_from_elsewhere_keeps_its_average_through_a_cast(dtype, is_copied, recwarn):
    run, other = averaged_run(dtype=torch.float32).train(9), averaged_run(dtype=torch.float32)
    expected = {name: x.to(dtype) for name, x in average_of(run).items()}
    other.optimizer.load_state_dict(run.optimizer.state_dict())
    other.model.load_state_dict(run.weights())
    other = copy.deepcopy(run) if is_copied else other
    other.model.to(dtype)
    other.optimizer.apply_average()
    torch.testing.assert_close(other.weights(), expected, rtol=0.01, atol=1e-3)
    said = {"cannot check" in str(each.message) for each in recwarn}
    assert said == (set() if dtype is F64 else {True})


def test_a_saved_state_notices_other_weights_in_a_wider_dtype():
    run, resumed = averaged_run(dtype=torch.float32).train(5), averaged_run()
    resumed.model.load_state_dict(run.weights())
    best = resumed.weights()
    resumed.optimizer.load_state_dict(run.train(9).optimizer.state_dict())
    with pytest.warns(UserWarning, match="leaves some weights as they are"):
        resumed.optimizer.apply_average()
    assert_identical(resumed.weights(), best)


@pytest.mark.parametrize("dtype", [F64, torch.bfloat16])
@pytest.mark.parametrize(("name", "preview"), [("ProxAdam", "average"), ("ProxSkip", "prox")])
def test_a_cast_inside_a_preview_leaves_the_working_weights(name, preview, dtype):
    options = {"average": True} if preview == "average" else {"p": 0.1, "periodic": True}
    run = Run(name, Run(name).model.float(), **options).train(5)
    working = {key: x.to(dtype) for key, x in run.weights().items()}
    with getattr(run.optimizer, f"preview_{preview}")():
        run.model.to(dtype)
        assert any(not torch.equal(x, working[key]) for key, x in run.weights().items())
    assert_identical(run.weights(), working)


def test_a_gradient_that_was_taken_at_the_average_gets_a_warning():
    run = averaged_run().train(5)
    run.optimizer.eval()
    run.evaluate(slice(None))
    with pytest.warns(UserWarning, match=r"Call optimizer\.train\(\)"):
        run.optimizer.step()


def test_a_checksum_does_not_depend_on_the_chunks_or_the_strides(monkeypatch):
    x = [torch.randn(()), torch.randn(0, 2), torch.randn(300), torch.randn(9, 4, 3, 2).bfloat16()]
    expected = edits.checksums(x)
    monkeypatch.setattr(chunks, "MAX_CPU_NUMEL", 50)
    monkeypatch.setattr(edits, "_SHARED_LENGTH", 7)
    x[-1] = x[-1].contiguous(memory_format=torch.channels_last)
    assert torch.equal(edits.checksums(x), expected)


@pytest.mark.parametrize(
    ("kind", "options", "advice"),
    [
        (ProxAdam, {"average": True}, "average starts anew"),
        (ProxSOAP, {}, '"max_block": 0'),
        (ProxSOAP, {"max_block": 0}, None),
        (ProxAdam, {}, None),
    ],
)
@pytest.mark.parametrize("period", [1, 4])
def test_a_clamp_after_every_step_is_named_where_it_does_harm(
    kind, options, advice, period, recwarn
):
    torch.manual_seed(0)
    target, x = torch.randn(4, 6, dtype=F64), parameter(torch.zeros(4, 6))
    optimizer = kind([x], 0.02, **options)
    for step in range(1, 201):
        take_steps(optimizer, lambda x: x - target, 1)
        if step % period == 0:
            x.data.clamp_(min=0)
    messages = [str(each.message) for each in recwarn]
    assert [advice in message for message in messages] == [True] * bool(advice and period == 1)
    if options.get("average"):
        optimizer.apply_average()
        torch.testing.assert_close(x.detach(), target.clamp(min=0), rtol=0, atol=0.3)
