"""Under ProxCallback the radius is measured by default, where that leaves no trace."""

import copy
import itertools
import warnings

import pytest
import torch
import torchmetrics
from lightning.pytorch.plugins.precision import MixedPrecision
from torch import nn

from tests.family import assert_identical, build, small_net
from tests.lightning.harness import MemoryLogger, Regressor, fit, loader_for, make_trainer
from tests.problems import F64, closure_of, flat
from torchprox.lightning import ProxMixedPrecision

both_metrics = pytest.mark.parametrize("name", ["ProxAdam", "ProxSOAP"])


class Steep(Regressor):
    """Its guessed radius is several times too long."""

    def __init__(self, name="ProxAdam", **options):
        super().__init__(name, **{"lr": 1.0, **options})

    def loss(self, batch):
        return ((30 * self.net(batch[0])).sin() - batch[1]).square().mean()


def last_step(trainer):
    return trainer.optimizers[0].last_step


def scales(trainer):
    return [state["scale"] for state in trainer.optimizers[0].state.values()]


@both_metrics
@pytest.mark.parametrize("calibrate", [None, True])
def test_with_accumulation_and_dropout_it_equals_a_plain_loop(name, calibrate):
    module = Steep(name, noisy=True, calibrate=calibrate).double()
    twin, loader = copy.deepcopy(module), loader_for(dtype=F64)
    torch.manual_seed(0)
    trainer = fit(module, loader, accumulate_grad_batches=2, max_epochs=9)

    optimizer = build(name, twin.parameters(), lr=1.0, calibrate=True, module=twin)
    torch.manual_seed(0)
    for window in [list(loader)[:2], list(loader)[2:]] * 9:
        optimizer.step(closure_of(lambda window=window: sum(map(twin.loss, window)) / 2))
    torch.testing.assert_close(module.state_dict(), twin.state_dict(), rtol=0, atol=1e-6)
    assert last_step(trainer).gradient_evaluations == optimizer.last_step.gradient_evaluations > 20


@pytest.mark.parametrize("options", [{"calibrate": False}, {"lr": 0.01}])
def test_it_stays_off_if_asked_or_if_lr_is_adamws(options):
    assert last_step(fit(Steep(**options))).gradient_evaluations == 8


class EditsGradients(Steep):
    def on_before_optimizer_step(self, optimizer):
        self.net[0].weight.grad.mul_(1e-3)


def scaler():
    return torch.amp.GradScaler("cpu", init_scale=64.0)


@pytest.mark.parametrize(
    ("kind", "options", "tolerance"),
    [
        (Steep, lambda: {"gradient_clip_val": 1e-3}, 1e-4),
        (EditsGradients, dict, 0.01),
        (Steep, lambda: {"precision": "bf16-mixed"}, 0.5),
        (Steep, lambda: {"plugins": [ProxMixedPrecision("cpu", scaler())]}, 0.2),
        (Steep, lambda: {"plugins": [MixedPrecision("16-mixed", "cpu", scaler())]}, 0.2),
        (EditsGradients, lambda: {"plugins": [MixedPrecision("16-mixed", "cpu", scaler())]}, 0.2),
    ],
)
def test_clipping_hooks_and_mixed_precision_do_not_change_the_measurement(kind, options, tolerance):
    expected, guessed = (scales(fit(Steep(calibrate=c), max_steps=1)) for c in (None, False))
    assert expected[0] < guessed[0] / 2
    actual = scales(fit(kind(), max_steps=1, **options()))
    assert actual == pytest.approx(expected, rel=tolerance)


class Meter:
    total = 0


def test_counters_lists_metrics_and_logs_see_each_batch_once():
    outer = []

    class KeepsBooks(Steep):
        def __init__(self):
            super().__init__()
            self.losses, self.meter, self.count = {"train": []}, Meter(), torchmetrics.SumMetric()
            self.meter.total = 0

        def training_step(self, batch, batch_idx):
            loss = super().training_step(batch, batch_idx)
            self.losses["train"].append(loss.item())
            self.meter.total += 1
            self.count.update(1)
            self.logger.log_metrics({"direct": loss.item()})
            outer.append(batch_idx)
            return loss

    module, logger = KeepsBooks(), MemoryLogger()
    options = {"logger": logger, "log_every_n_steps": 1, "accumulate_grad_batches": 2}
    trainer = fit(module, max_epochs=8, **options)
    assert last_step(trainer).evaluations > 1
    assert module.calls == module.meter.total == module.count.compute() == 32
    assert outer == [0, 1, 2, 3] * 8
    assert module.losses["train"] == logger.series["direct"]
    assert len(logger.series["prox/gradient_change"]) == 16


class Pretrained(Steep):
    def __init__(self, **options):
        super().__init__(**options)
        self.net = nn.Sequential(nn.Linear(3, 64), nn.Linear(64, 64), nn.Linear(64, 2))
        self.net[1].weight.data = torch.randn(64, 4) @ torch.randn(4, 64) / 16


class Teaches(Pretrained):
    def __init__(self, **options):
        super().__init__(**options)
        self.teacher = small_net().requires_grad_(False)

    def loss(self, batch):
        self.teacher[0].bias.data.mul_(0.9)
        return super().loss(batch)


class DrawsMoreData(Pretrained):
    def __init__(self, **options):
        super().__init__(**options)
        self.more = itertools.cycle(list(loader_for()))

    def loss(self, batch):
        return super().loss(batch) + super().loss(next(self.more))


class TakesAnIterator(Pretrained):
    def training_step(self, dataloader_iter):
        return self.loss(next(dataloader_iter)[0])


class LearnsItsBatch(Pretrained):
    def on_after_batch_transfer(self, batch, index):
        return batch[0] * self.net[2].bias[0], batch[1]


class StepsManually(Pretrained):
    automatic_optimization = False

    def training_step(self, batch, batch_idx):
        self.optimizers().zero_grad()
        self.manual_backward(self.loss(batch))
        self.optimizers().step()


class UsesAGraphOnce(Pretrained):
    def on_train_batch_start(self, *_):
        self.penalty = self.net[2].weight.square().sum()

    def loss(self, batch):
        return super().loss(batch) + self.penalty


@pytest.mark.parametrize(
    ("kind", "advice"),
    [
        (Teaches, "self.teacher.0.bias.*calibrate=True"),
        (DrawsMoreData, "self.more.*calibrate=True"),
        (TakesAnIterator, "draws its own batches"),
        (LearnsItsBatch, "Move the computation"),
        (StepsManually, r"calibrate=True.*step\(closure\)"),
        (UsesAGraphOnce, "raised.*calibrate=False"),
    ],
)
def test_what_cannot_be_replayed_runs_on_the_guess_with_one_warning(kind, advice):
    def train(calibrate):
        torch.manual_seed(0)
        module = kind(calibrate=calibrate)
        with warnings.catch_warnings(record=True, action="always") as caught:
            trainer = fit(module, max_epochs=5)
        assert last_step(trainer).gradient_evaluations == 20
        return flat(module.parameters()), [w for w in caught if "trust radius" in str(w.message)]

    (actual, (warning,)), (expected, _) = train(None), train(False)
    assert_identical(actual, expected)
    with pytest.warns(UserWarning, match=advice):
        warnings.warn(warning.message, stacklevel=1)


def test_a_skipped_step_that_would_have_probed_is_still_counted_by_the_module():
    class StartsBadly(Steep):
        def loss(self, batch):
            return super().loss(batch) * (torch.nan if self.calls == 1 else 1)

    with pytest.warns(RuntimeWarning, match="Skipped"):
        trainer = fit(module := StartsBadly(), max_steps=2)
    assert module.calls == 2
    assert last_step(trainer).gradient_change is not None


def test_a_checkpoint_resumes_exactly_across_a_probe(tmp_path):
    whole, first, second = (Steep("ProxSOAP", noisy=True) for _ in range(3))
    torch.manual_seed(0)
    fit(whole, max_epochs=5)
    torch.manual_seed(0)
    fit(first, max_epochs=3).save_checkpoint(tmp_path / "run.ckpt")
    make_trainer(max_epochs=5).fit(second, loader_for(), ckpt_path=tmp_path / "run.ckpt")
    assert_identical(second.state_dict(), whole.state_dict())


@pytest.mark.parametrize("architecture", ["GPT2", "Llama"])
def test_the_caches_of_transformers_and_peft_are_no_obstacle(architecture):
    import peft
    import transformers

    class Language(Steep):
        def loss(self, batch):
            tokens = (batch[0].abs() * 3).long()
            return self.net(tokens, labels=tokens).loss

    sizes = dict(hidden_size=16, num_attention_heads=2, num_hidden_layers=1, vocab_size=32)
    config = getattr(transformers, f"{architecture}Config")(**sizes)
    module, base = Language(), transformers.AutoModelForCausalLM.from_config(config)
    module.net = peft.get_peft_model(base, peft.LoraConfig(fan_in_fan_out=architecture == "GPT2"))
    assert last_step(fit(module, max_steps=1)).gradient_change is not None
