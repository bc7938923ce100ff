import math
import string
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchprox
from benchmarks.pages import fill_in
from benchmarks.sweep import command, race
from benchmarks.sweep.methods import LADDER, METHODS, Method
from benchmarks.sweep.plot import draw
from benchmarks.sweep.results import Outcome, Results, Run, Setting, badness
from benchmarks.sweep.search import least_share, next_runs
from benchmarks.sweep.tables import make_tables
from benchmarks.sweep.tasks import (
    PRETRAINED,
    WIDE,
    hub,
    language_models,
    make_tasks,
    pretrained,
    vision_models,
)
from benchmarks.sweep.train import Meter, train
from recipes.data import DataError
from tests.recipes.files import write_idx_folder
from tests.versions import methods_of, needs_newer_torch

BUDGET = 30
ABLATED = [name for name in METHODS if "-no-" in name]


@pytest.fixture(scope="module")
def tasks(tmp_path_factory):
    wordnet = tmp_path_factory.mktemp("wordnet")
    glosses = ["a furry animal", 'a tall green plant; "it grew"', "a sad feeling"]
    entries = (f"{i:08} {5 + i % 3:02} n 01 word 0 000 | {glosses[i % 3]}\n" for i in range(200))
    (wordnet / "data.noun").write_text("".join(entries))
    tasks = make_tasks(write_idx_folder(tmp_path_factory.mktemp("images")), wordnet)
    return {name: replace(task, evaluations=BUDGET, batch_size=32) for name, task in tasks.items()}


@pytest.fixture
def small_encoder(tmp_path, monkeypatch):
    """In MiniLM's place, so that the tests need no network."""
    from transformers import BertConfig, BertModel

    words = "[PAD] [UNK] [CLS] [SEP] a furry animal tall green plant sad feeling"
    (tmp_path / "vocab.txt").write_text(words.replace(" ", "\n"))
    sizes = dict(hidden_size=16, intermediate_size=16, num_attention_heads=2, num_hidden_layers=3)
    BertModel(BertConfig(vocab_size=9000, **sizes)).save_pretrained(tmp_path)
    monkeypatch.setattr(hub, "folder", lambda _: tmp_path)


def outcome(validation, test=1.0):
    return Outcome(validation, test, 0.5, 10, 10, 1.0)


def search(results, task, score, name="adamw"):
    while runs := next_runs(results, task, name, METHODS[name]):
        for run in runs:
            results.add(run, score(run))


@pytest.mark.parametrize(
    "name", methods_of(sorted(METHODS.keys() - {"start", "adamw-usual", *ABLATED}), but="muon")
)
def test_every_backward_pass_is_counted_and_within_budget(tasks, name):
    method, passes = METHODS[name], []

    def build(model, lr, task):
        next(model.parameters()).register_hook(passes.append)
        return next(iter(method.variants.values()))(model, lr, task)

    task = tasks["mlp" if "mlp" in method.tasks else "pinn"]
    lr = min(method.rates, default=1e-3 if method.tuned else 1.0)
    result = train(task, replace(method, variants={"": build}), Setting("", lr), seed=0)
    assert math.isfinite(result.test_loss)
    assert BUDGET - 4 <= result.evaluations == len(passes) <= BUDGET


@pytest.mark.parametrize("name", sorted(make_tasks().keys() - {WIDE, *PRETRAINED}))
def test_each_task_learns(tasks, name, request):
    if name in ("finetune", "lora"):
        request.getfixturevalue("small_encoder")
    task = replace(tasks[name], batch_size=128 if name == "pinn" else 8, checkpoints=0)
    torch.manual_seed(0)
    untrained_loss, _ = task.measure(task.model().eval(), "validation")
    setting = Setting("", 1e-7 if name == "tiny" else 1e-3)
    assert train(task, METHODS["adamw"], setting, 0).validation_loss < untrained_loss


@pytest.mark.parametrize(
    ("rule", "task", "evaluations"),
    [
        *((rule, "short", 12) for rule in ("warm-up", "fan-in", "depth", "travel", "young")),
        *((rule, "short", 12) for rule in ("spike-cut", "betas")),
        ("narrow", "regression", 40),
        ("large", "regression", 300),
        ("large-init", "lstm", 5),
        ("small-init", "siren", 5),
        ("growth", "late", 600),
        ("overshoot", "temperature", 200),
        ("near-zero", "tiny", 30),
    ],
)
def test_an_ablation_changes_its_own_run_and_no_later_one(tasks, rule, task, evaluations):
    name = "proxsoap" if rule in ("spike-cut", "overshoot") else "proxadam"
    task = replace(tasks[task], evaluations=evaluations)
    before, without, after = (
        train(task, METHODS[f"{name}-{variant}"], Setting("", 1.0), 0).validation_loss
        for variant in ("guess", f"no-{rule}", "guess")
    )
    assert before == after != without


def test_the_ablation_gives_the_mean_and_the_worst_task(tasks, tmp_path):
    results = Results(tmp_path / "r.jsonl", tasks)
    for task, loss in {"lstm": 2.0, "encoder": 8.0}.items():
        search(results, task, lambda _: outcome(1.0, 2.0), "proxadam-guess")
        search(results, task, lambda _, x=loss: outcome(1.0, x), "proxadam-no-large-init")
    row = "| Large initialisation |  | 2.00; 4.00 (Image encoder) |"
    assert make_tables(results, {})["ablation"].endswith(row)


@pytest.fixture
def tiny_hub(tmp_path, monkeypatch):
    """Each pretrained model's architecture at a tiny size, with one tokenizer of single letters."""
    import transformers as hf
    from safetensors.torch import save_file
    from tokenizers import Tokenizer, models

    letters = ["<pad>", "</s>", "<unk>", *string.printable]
    tokenizer = Tokenizer(models.BPE({c: i for i, c in enumerate(letters)}, [], unk_token="<unk>"))
    sizes = dict(hidden_size=16, num_attention_heads=2, num_hidden_layers=1, vocab_size=4096)
    words = "[PAD] [UNK] [CLS] [SEP] a furry animal tall green plant sad feeling"
    (tmp_path / "vocab.txt").write_text(words.replace(" ", "\n"))
    builders = {
        pretrained.DISTILBERT: lambda: hf.DistilBertModel(
            hf.DistilBertConfig(hidden_dim=16, **sizes)
        ),
        vision_models.DINOV2: lambda: hf.Dinov2Model(hf.Dinov2Config(image_size=42, **sizes)),
        language_models.GPT2: lambda: hf.GPT2LMHeadModel(hf.GPT2Config(**sizes)),
        language_models.SMOLLM: lambda: hf.LlamaForCausalLM(
            hf.LlamaConfig(intermediate_size=16, **sizes)
        ),
        language_models.T5: lambda: hf.T5ForConditionalGeneration(
            hf.T5Config(d_kv=8, d_ff=16, decoder_start_token_id=0, **sizes)
        ),
    }

    def folder(model):
        tokenizer.save(str(tmp_path / "tokenizer.json"))
        if model in builders:
            with torch.random.fork_rng():
                builders.pop(model)().save_pretrained(tmp_path)
        elif model == vision_models.RESNET:
            save_file(body.state_dict(), tmp_path / "model.safetensors")
        return tmp_path

    body = vision_models.resnet18_body(4)
    monkeypatch.setattr(hub, "folder", folder)
    monkeypatch.setattr(language_models, "python_manual", lambda: "import this. " * 500)


@pytest.mark.parametrize("name", PRETRAINED)
def test_each_pretrained_task_learns(tasks, name, tiny_hub):
    task = replace(tasks[name], batch_size=8)
    before, after = (train(task, METHODS[m], Setting("", 3e-3), 0) for m in ("start", "adamw"))
    assert after.validation_loss < before.validation_loss
    assert math.isfinite(after.test_metric)


def test_weights_that_cannot_be_downloaded_are_named(tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    with pytest.raises(DataError, match=r"(?s)all-MiniLM-L6-v2.*HF_HUB_CACHE"):
        hub.folder(pretrained.MODEL)


@needs_newer_torch
def test_muon_gets_the_hidden_matrices_and_adamw_the_rest(tasks):
    model = tasks["cnn"].model()
    optimizer = METHODS["muon"].variants[""](model, 1e-3, tasks["cnn"])
    assert [p.ndim for p in optimizer.views] == [4, 4]
    before = [p.detach().clone() for p in model.parameters()]
    optimizer.step(lambda: Meter(tasks["cnn"], model, 1).on_batch(tasks["cnn"].read()["train"]))
    assert not any(map(torch.equal, before, model.parameters()))


def test_a_run_depends_on_its_seed_alone(tasks):
    first, other, again = (
        train(tasks["mlp"], METHODS["adamw"], Setting("", 1e-4), seed)[:4] for seed in (0, 1, 0)
    )
    assert first == again != other


def test_a_full_pass_is_the_gradient_of_the_mean_loss(tasks):
    task = tasks["mlp"]
    model = task.model()
    expected = torch.autograd.grad(task.loss(model, task.read()["train"]), list(model.parameters()))
    meter = Meter(task, model, limit=BUDGET)
    meter.on_all_data()
    torch.testing.assert_close([parameter.grad for parameter in model.parameters()], expected)
    assert meter.evaluations == 4  # 100 images in batches of 32


def test_the_schedule_follows_evaluations_not_steps(tasks):
    rates = []

    def build(model, lr, task):
        solver = torchprox.solvers.LBFGS(max_evals=2, rtol=0)
        optimizer = torchprox.SPPM(model.parameters(), lr, solver=solver)
        optimizer.register_step_pre_hook(lambda o, *_: rates.append(o.param_groups[0]["lr"]))
        return optimizer

    train(tasks["mlp"], Method("", {"": build}), Setting("", 1.0), seed=0)
    assert rates == pytest.approx([1 / 1.5] + [(30 - spent) / 28.5 for spent in range(3, 30, 3)])


def test_a_diverged_run_stops_early_and_ranks_last(tasks):
    result = train(tasks["regression"], METHODS["adamw"], Setting("", 1e10), seed=0)
    assert result.evaluations < BUDGET / 2
    assert badness([result]) == math.inf


@given(optimum=st.sampled_from(LADDER[1:-1]), variant=st.sampled_from([*METHODS["adamw"].variants]))
def test_the_search_brackets_the_validation_optimum(tasks, tmp_path_factory, optimum, variant):
    results = Results(tmp_path_factory.mktemp("search") / "r.jsonl", tasks)

    def score(run):  # Test data would pick the opposite.
        distance = abs(math.log(run.lr / optimum)) + (run.variant != variant)
        return outcome(validation=distance, test=-distance)

    search(results, "mlp", score)
    tried = [setting.lr for setting in results.by_setting("mlp", "adamw") if setting[0] == variant]
    assert results.best("mlp", "adamw") == (variant, optimum)
    assert min(tried) < optimum < max(tried)
    assert len(results.chosen("mlp", "adamw")) == 3


@pytest.mark.parametrize(
    ("needed", "found"), [(0.1, 0.125), (0.3, 0.35), (0.4, 0.5), (0.6, 0.7), (0.9, 1), (2, None)]
)
def test_the_race_times_the_least_budget_that_reaches_adamws_loss(tasks, tmp_path, needed, found):
    results, path = Results(tmp_path / "r.jsonl", tasks), tmp_path / "laps.json"
    search(results, "deep", lambda run: outcome(1 + abs(run.lr - 0.01)))
    search(results, "deep", lambda run: outcome(needed / run.share), "proxsoap")
    assert least_share(results, "deep") == found
    race.run(results, ["deep", "mlp"], lambda run: (10 * run.share, 5 * run.share), path)
    share = found or 1
    assert race.read(path) == {"deep": (share, bool(found), 10 * share, 5 * share, 10, 5)}
    table = make_tables(results, race.read(path))["race"]
    assert ("was not reached" in table) == ("| Deep MLP |" not in table) == (not found)


def test_at_the_break_even_batch_both_runs_take_equally_long():
    lap = race.Lap(0.25, True, 9.0, 2.0, 9.0, 8.0)
    multiple = lap.break_even()
    assert 7 + 2 * multiple == pytest.approx(1 + 8 * multiple)
    assert lap._replace(share=1.0).break_even() == math.inf


@pytest.mark.parametrize(("needed", "whole"), [(0.3, False), (0.9, True)])
def test_a_large_task_gets_the_whole_budget_only_if_less_fails(tasks, tmp_path, needed, whole):
    results = Results(tmp_path / "r.jsonl", tasks)
    search(results, "large-cnn", lambda run: outcome(1 + abs(run.lr - 0.01)))
    search(results, "large-cnn", lambda run: outcome(needed / run.share), "proxsoap")
    assert bool(results.chosen("large-cnn", "proxsoap")) == whole
    assert least_share(results, "large-cnn") == (1.0 if whole else 0.35)


def test_a_line_cut_short_is_trained_again(tasks, tmp_path):
    path, runs = tmp_path / "r.jsonl", [Run("mlp", "adamw", "", 0.1, seed) for seed in range(3)]
    results = Results(path, tasks)
    results.add(runs[0], outcome(80.0))
    results.add(runs[1], outcome(81.0))
    path.write_text(path.read_text()[:-9])
    Results(path, tasks).add(runs[2], outcome(82.0))
    assert Results(path, tasks).outcomes == {runs[0]: outcome(80.0), runs[2]: outcome(82.0)}


def test_the_report_gives_test_figures_at_the_validation_optimum(tasks, tmp_path):
    results = Results(tmp_path / "r.jsonl", tasks)
    for task in tasks:
        search(results, task, lambda r: outcome(1 + abs(r.lr - 0.01), 1 + r.seed + 100 * r.lr))
        search(results, task, lambda r: outcome(0.5 + abs(r.lr - 0.01), 6.0), "muon")
        search(results, task, lambda r: outcome(2.0, 1.5), "proxsoap")
    tables = make_tables(results, {})
    assert "| MLP | 1.500 ± 0.000 |  | 3.000 ± 1.000 | 6.000 ± 0.000 |" in tables["loss"]
    page = fill_in("a\n<!-- sweep:ratios -->\nstale\n<!-- /sweep -->\nb", tables)
    assert "| **Geometric mean** | 0.25 | 0.50 |  |" in page
    assert "| T5-small | 0.25 | 0.75 |  |" in tables["fine-tuning-ratios"]
    assert "DINOv2" not in page
    assert "stale" not in page
    draw(results, tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_resumes_and_quick_mode_saves_nothing(tasks, tmp_path, monkeypatch, capsys):
    path, trained = tmp_path / "r.jsonl", []
    monkeypatch.setattr(command, "RESULTS", path)
    monkeypatch.setattr(command, "train", lambda *run: trained.append(run) or outcome(1.0))
    selection = ["--tasks", "pinn", "--methods", "prodigy"]
    command.main([*selection, "--quick"])
    assert "| Stiff equation |  |  |  |  |  |  | 1.000 ± 0.000 |" in capsys.readouterr().out
    assert not path.exists()
    assert {task.evaluations for task, *_ in trained} == {command.QUICK_EVALUATIONS}

    command.main(selection)
    trained.clear()
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-2]))
    command.main(selection)
    assert len(trained) == 2


def test_the_command_runs_with_two_workers(capsys):
    command.main(["--quick", "--workers=2", "--tasks=pinn", "--methods=lbfgs"])
    assert "| torch LBFGS |" in capsys.readouterr().out


def test_missing_images_are_a_one_line_error(tmp_path):
    with pytest.raises(SystemExit, match=f"^error: {tmp_path}/train-images.* is missing[^\n]*$"):
        command.main(["--quick", "--tasks", "mlp", "--data", str(tmp_path)])
