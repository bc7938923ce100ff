import copy
import os
import warnings

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from transformers import GPT2LMHeadModel, Trainer, TrainerCallback, default_data_collator

import torchprox
from tests.distributed.ranks import run
from tests.family import assert_identical
from tests.huggingface.harness import (
    SETTINGS,
    SeedEachStep,
    examples,
    language_model,
    make_trainer,
    optimizer_for,
    plain_loop,
    weights,
)
from tests.lightning import harness as lightning
from torchprox import prox
from torchprox.huggingface import attach

families = pytest.mark.parametrize("name", SETTINGS)
CLOSE = {"rtol": 1e-6, "atol": 1e-7}


def trained(name, model, *callbacks, folder=None, optimizer=None, **options):
    optimizer = optimizer_for(name, model, **optimizer or {})
    trainer = make_trainer(model, optimizer, folder, *callbacks, **options)
    trainer.train()
    return trainer, optimizer


@families
@pytest.mark.parametrize(("window", "lora"), [(1, False), (4, False), (2, True)])
def test_it_equals_the_plain_loop(name, window, lora):
    model, twin = (language_model(dropout=0.1, lora=lora) for _ in range(2))
    _, optimizer = trained(name, model, SeedEachStep(), gradient_accumulation_steps=window)
    expected = plain_loop(name, twin, window)
    torch.testing.assert_close(weights(model), weights(twin), **CLOSE)
    assert optimizer.last_step.evaluations == expected.last_step.evaluations or "VR" in name


@pytest.mark.parametrize("name", ["ProxSkip", "ProxAdam", "ProxSOAP"])
def test_one_gradient_is_clipped_as_in_the_plain_loop(name):
    options = {"calibrate": False} if name != "ProxSkip" else {}
    model, twin = language_model(), language_model()
    trained(name, model, optimizer=options, gradient_accumulation_steps=2, max_grad_norm=0.7)
    plain_loop(name, twin, 2, clip=0.7, **options)
    torch.testing.assert_close(weights(model), weights(twin), **CLOSE)


class Regression(torch.nn.Module):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, inputs, labels):
        return {"loss": torchprox.mean_square(self.net(inputs) - labels)}


def rows(dataset):
    return [{"inputs": x, "labels": y} for x, y in dataset]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("SPPM", {}),
        ("SPPM", {"solver": torchprox.solvers.GaussNewton(3)}),
        ("LSVRP", {}),
        ("ProxSOAP", {"lr": 1.0}),
    ],
)
def test_inner_loops_and_probes_are_clipped_and_logged_as_under_lightning(name, options, tmp_path):
    module, logger = lightning.Regressor(name, **options).double(), lightning.MemoryLogger()
    model = Regression(copy.deepcopy(module.net))
    module.loss = lambda batch: torchprox.mean_square(module.net(batch[0]) - batch[1])
    settings = dict(accumulate_grad_batches=2, gradient_clip_val=0.2, log_every_n_steps=2)
    lightning.fit(module, lightning.loader_for(dtype=torch.float64), logger=logger, **settings)

    trainer = make_trainer(
        model,
        lightning.build(name, model.parameters(), **options),
        tmp_path,
        data=rows(lightning.dataset(dtype=torch.float64)),
        per_device_train_batch_size=8,
        gradient_accumulation_steps=2,
        max_grad_norm=0.2,
        logging_steps=2,
        report_to="tensorboard",
    )
    trainer.train()
    torch.testing.assert_close(weights(model), weights(module), **CLOSE)
    expected = {tag: values for tag, values in logger.series.items() if tag.startswith("prox/")}
    history = trainer.state.log_history
    logged = {tag: [row[tag] for row in history if tag in row] for row in history for tag in row}
    torch.testing.assert_close({tag: logged[tag] for tag in expected}, expected, **CLOSE)
    (file,) = tmp_path.rglob("events.*")
    tags = EventAccumulator(str(file)).Reload().Tags()
    assert {*expected, "prox/loss_by_evaluations", "train/loss"} <= set(tags["scalars"])
    assert "prox/inner_iterations_histogram" in tags["histograms"]


@families
@pytest.mark.parametrize("lora", [False, True])
def test_a_resumed_run_equals_an_unbroken_one(name, lora, tmp_path):
    options = dict(save_strategy="steps", save_steps=2, eval_strategy="steps", eval_steps=2)
    options |= dict(gradient_accumulation_steps=2, max_grad_norm=1.0, lr_scheduler_type="linear")
    options |= dict(train_sampling_strategy="random")
    model, resumed = (language_model(dropout=0.1, lora=lora) for _ in range(2))
    _, optimizer = trained(name, model, folder=tmp_path / "first", **options)
    twin = optimizer_for(name, resumed)
    make_trainer(resumed, twin, tmp_path, **options).train(str(tmp_path / "first/checkpoint-2"))
    assert_identical(weights(resumed), weights(model))
    assert_identical(twin.state_dict()["state"], optimizer.state_dict()["state"])


class Expected(TrainerCallback):
    """Notes the weights to use after each step, and those that each evaluation sees."""

    def __init__(self, preview):
        self.preview, self.to_use, self.evaluated = preview, {}, {}
        self.at_save = {}

    def on_step_end(self, args, state, control, model, **_):
        with self.preview():
            self.to_use[state.global_step] = weights(model)

    def on_save(self, args, state, control, model, **_):
        self.at_save[state.global_step] = weights(model)

    def on_prediction_step(self, args, state, control, model, **_):
        self.evaluated[state.global_step] = weights(model)


@pytest.mark.parametrize("name", ["ProxSOAP", "ProxSkip"])
@pytest.mark.parametrize("best", [None, 5])
def test_it_evaluates_saves_and_ends_on_the_average_or_the_prox(name, best, tmp_path):
    model = language_model()
    optimizer = optimizer_for(name, model)
    seen = Expected(getattr(optimizer, "preview_average", optimizer.preview_prox))
    options = dict(save_strategy="steps", save_steps=5, eval_strategy="steps", eval_steps=5)
    if best:
        options |= dict(load_best_model_at_end=True, metric_for_best_model="score")
    trainer = make_trainer(model, optimizer, tmp_path, seen, **options)
    trainer.compute_metrics = lambda _: {"score": float(trainer.state.global_step == best)}
    trainer.train()
    for step in (5, 10, 12):
        saved = GPT2LMHeadModel.from_pretrained(tmp_path / f"checkpoint-{step}")
        assert_identical(weights(saved), seen.to_use[step])
        assert_identical([seen.evaluated[step], seen.at_save[step]], [seen.to_use[step]] * 2)
    trainer.evaluate()
    trainer.save_model(tmp_path / "final")
    saved = GPT2LMHeadModel.from_pretrained(tmp_path / "final")
    for found in (weights(model), weights(saved), seen.evaluated[12]):
        assert_identical(found, seen.to_use[best or 12])


def test_a_model_from_within_the_ramp_is_never_the_best(tmp_path):
    model = language_model()
    groups = torchprox.param_groups(model, prox=prox.Sparsity(0.75, steps=8))
    options = dict(save_strategy="steps", save_steps=2, eval_strategy="steps", eval_steps=2)
    options |= dict(load_best_model_at_end=True, metric_for_best_model="score")
    trainer = make_trainer(model, torchprox.ProxAdam(groups), tmp_path, **options)
    trainer.compute_metrics = lambda _: {"score": -trainer.state.global_step}
    trainer.train()
    assert trainer.state.best_model_checkpoint.endswith("-8")
    assert torch.cat([p.flatten() == 0 for p in groups[0]["params"]]).double().mean() == 0.75


def test_after_an_interruption_the_average_is_saved_and_training_can_go_on(tmp_path):
    class Interrupt(TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            if state.global_step == 5:
                raise KeyboardInterrupt

    model = language_model()
    optimizer = optimizer_for("ProxSOAP", model)
    trainer = make_trainer(model, optimizer, tmp_path, Interrupt())
    with pytest.raises(KeyboardInterrupt):
        trainer.train()
    trainer.save_model()
    with optimizer.preview_average():
        assert_identical(weights(GPT2LMHeadModel.from_pretrained(tmp_path)), weights(model))
    trainer.remove_callback(Interrupt)
    trainer.train()
    assert optimizer.param_groups[0]["step"] == 5 + 12


class Counting(Trainer):
    """It has a loss, a step and state of its own, as the trainers of other libraries do."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.calls, self.seen = 0, {"losses": []}

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        loss = model(inputs.pop("input_ids"), labels=inputs["labels"]).loss
        self.seen["losses"].append(loss.item())
        self.log({"own": 1.0})
        return loss

    def training_step(self, model, inputs, num_items_in_batch=None):
        self.calls += 1
        return super().training_step(model, inputs, num_items_in_batch)


def test_a_probe_leaves_no_trace_in_a_subclass():
    trainer, optimizer = trained("ProxSOAP", language_model(), kind=Counting, max_steps=17)
    assert optimizer.last_step.gradient_evaluations > 18
    logged = [row for row in trainer.state.log_history if "own" in row]
    assert trainer.calls == len(trainer.seen["losses"]) == len(logged) == 17


def test_a_full_gradient_is_scaled_as_a_subclass_scales_its_windows():
    """This one's window is a sum of means. With equal batches, SGD's step is then the full one."""
    data, results = examples(1) * 16, []
    for name in ("ProxSkipVR", "ProxSkip"):
        options = {"prox": None, "p": 1.0} | ({"momentum": 0.0} if name == "ProxSkip" else {})
        model = language_model()
        settings = dict(data=data, kind=Counting, gradient_accumulation_steps=2)
        trained(name, model, optimizer=options, **settings)
        results.append(weights(model))
    torch.testing.assert_close(*results, **CLOSE)


@pytest.mark.parametrize("name", ["LSVRP", "ProxSOAP"])
def test_a_gradient_scaler_changes_nothing(name):
    model, twin = language_model(), language_model()
    options = dict(gradient_accumulation_steps=2, max_grad_norm=0.5)
    trainer = make_trainer(model, optimizer_for(name, model), **options)
    accelerator = trainer.accelerator
    accelerator.scaler = torch.amp.GradScaler("cpu")  # Accelerate has one on accelerators alone.
    accelerator.unscale_gradients = lambda: accelerator.scaler.unscale_(trainer.optimizer.optimizer)
    trainer.train()
    trained(name, twin, **options)
    torch.testing.assert_close(weights(model), weights(twin), **CLOSE)


def test_the_trainer_may_build_the_optimizer():
    model, twin = language_model(), language_model()
    trainer = make_trainer(model, None)
    trainer.optimizer_cls_and_kwargs = torchprox.ProxAdam, {"eps": 1e-8}
    trainer.train()
    plain_loop("ProxAdam", twin, 1)
    torch.testing.assert_close(weights(model), weights(twin), **CLOSE)


def test_a_full_gradient_follows_the_search_for_a_batch_size():
    def limit(_, __, inputs):
        if len(inputs["labels"]) > 6:
            raise RuntimeError("CUDA out of memory.")

    model = language_model()
    model.register_forward_pre_hook(limit, with_kwargs=True)
    trainer, _ = trained("LSVRP", model, auto_find_batch_size=True, per_device_train_batch_size=8)
    assert trainer.state.global_step == 2 * 4


class Stream(torch.utils.data.IterableDataset):
    def __iter__(self):
        return iter(examples())


def test_a_stream_needs_a_full_loader():
    model, twin = language_model(), language_model()
    with pytest.raises(ValueError, match=r"attach\(trainer, full_loader="):
        trained("LSVRP", model, data=Stream(), max_steps=12)
    optimizer = optimizer_for("LSVRP", model)
    trainer = make_trainer(model, optimizer, data=Stream(), max_steps=12, attached=False)
    attach(trainer, full_loader=[default_data_collator(examples())])
    trainer.train()
    plain_loop("LSVRP", twin, 1)
    torch.testing.assert_close(weights(model), weights(twin), **CLOSE)


def test_what_would_be_silently_wrong_is_refused():
    class Halve(TrainerCallback):
        def on_pre_optimizer_step(self, args, state, control, model, **_):
            next(model.parameters()).grad.mul_(0.5)

    with pytest.raises(RuntimeError, match="changed the gradients"):
        trained("SPPM", language_model(), Halve())
    with pytest.raises(ValueError, match="already"):
        attach(make_trainer(language_model(), None))
    with pytest.warns(UserWarning, match="no torchprox optimizer"):
        make_trainer(language_model(), None, max_steps=1).train()


def test_without_attach_it_works_or_names_attach(tmp_path):
    with pytest.raises(ValueError, match=r"huggingface\.attach"):
        trained("SPPM", language_model(), attached=False)
    with pytest.warns(UserWarning, match=r"attach.*ProxSkip's prox"):
        trained("ProxSkip", language_model(), attached=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", module="torchprox")
        trained("ProxAdam", language_model(), optimizer={"lr": 0.01}, attached=False)

    options = dict(save_strategy="steps", save_steps=5, eval_strategy="steps", eval_steps=5)
    model, resumed = language_model(), language_model()
    with pytest.warns(UserWarning, match=r"attach.*ProxSOAP's average"):
        trained("ProxSOAP", model, folder=tmp_path, attached=False, **options)
    twin = optimizer_for("ProxSOAP", resumed)
    trainer = make_trainer(resumed, twin, tmp_path / "again", attached=False, **options)
    with pytest.warns(UserWarning, match="attach"):
        trainer.train(str(tmp_path / "checkpoint-5"))
    torch.testing.assert_close(weights(resumed), weights(model), **CLOSE)


RANKS = {
    "SPPM": ("SPPM", False, {}),
    "LSVRP": ("LSVRP", True, {}),
    "ProxSkip": ("ProxSkip", False, {}),
    "ProxSOAP": ("ProxSOAP", True, {}),
    "distribute": ("ProxSOAP", False, {"distribute": True}),
}


def on_two_ranks(rank, size, folder):
    os.environ.update(RANK=str(rank), WORLD_SIZE=str(size), MASTER_PORT="0", OMP_NUM_THREADS="1")
    found = {}
    for title, (name, lora, own) in RANKS.items():
        options = dict(save_strategy="steps", save_steps=2, gradient_accumulation_steps=2)
        options |= dict(per_device_train_batch_size=2, data=examples(20), ddp_backend="gloo")
        model, resumed = (language_model(lora=lora) for _ in range(2))
        trained(name, model, folder=folder / title, optimizer=own, **options)
        torch.distributed.barrier()
        twin = make_trainer(resumed, optimizer_for(name, resumed, **own), folder, **options)
        twin.train(str(folder / title / "checkpoint-2"))
        found[title] = weights(model), weights(resumed)
    return found


def test_two_ranks_equal_the_plain_loop_and_resume_exactly(tmp_path):
    first, second = run(2, on_two_ranks, tmp_path)
    assert_identical(first, second)
    for title, (name, lora, _) in RANKS.items():
        plain_loop(name, twin := language_model(lora=lora), 2, data=examples(20))
        torch.testing.assert_close(first[title][0], weights(twin), **CLOSE)
        assert_identical(*first[title])
