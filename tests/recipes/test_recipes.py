import math
import re
import shlex
from collections import Counter
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchprox
from recipes import classifier, demo, pinn, sparse, transformer
from recipes.data import python_manual
from tests.recipes.files import write_idx_folder

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(many workers|logging interval|command line|overridden)"
)


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """Keep the logs, and the seed that Lightning leaves in the environment, from other tests."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")
    monkeypatch.setenv("PL_SEED_WORKERS", "0")


def test_the_demo_reaches_95_percent_and_logs_to_tensorboard(capsys):
    demo.main()
    output = capsys.readouterr().out
    rows = re.findall(r"^(\w+) +([\d.]+)% +(\d+) +(\d+)$", output, re.MULTILINE)
    assert [name for name, *_ in rows] == ["ProxSOAP", "SPPM", "SPPMInexact", "LSVRP", "ProxSkip"]
    *_, option, folder = shlex.split(output.splitlines()[-1])
    assert option == "--logdir"
    own_tag = {"LSVRP": "anchor_distance", "ProxSkip": "prox_calls"}
    for name, accuracy, steps, evaluations in rows:
        assert float(accuracy) >= 95
        events = EventAccumulator(f"{folder}/{name}/version_0", {"scalars": 0}).Reload()
        totals = [event.value for event in events.Scalars("prox/gradient_evaluations")]
        assert totals[int(steps) - 1] == totals[-1] == int(evaluations)
        assert events.Scalars(f"prox/{own_tag.get(name, 'inner_iterations')}")[-1].value > 0


def test_the_classifier_defaults_to_proxsoap_on_digits():
    trainer = classifier.main(["--trainer.max_epochs=4"])
    assert type(trainer.optimizers[0]) is torchprox.ProxSOAP
    assert trainer.callback_metrics["test/accuracy"] > 0.93


def test_flags_choose_the_model_data_optimizer_and_solver(tmp_path):
    trainer = classifier.main(
        [
            "--model.architecture=cnn",
            f"--data.folder={write_idx_folder(tmp_path / 'images', gzipped=True)}",
            "--data.batch_size=10",
            "--optimizer=torchprox.SPPM",
            "--optimizer.solver=Nesterov",
            "--optimizer.solver.max_evals=3",
            "--trainer.max_epochs=2",
        ]
    )
    assert type(trainer.optimizers[0]) is torchprox.SPPM
    assert trainer.optimizers[0].defaults["lr"] == 1.0
    assert trainer.optimizers[0].solver == torchprox.solvers.Nesterov(max_evals=3)
    assert trainer.lightning_module.net[1].num_batches_tracked == trainer.global_step == 20
    assert trainer.callback_metrics["test/accuracy"] > 0.9


def test_yaml_chooses_them_too_and_the_saved_config_repeats_the_run():
    config = Path(classifier.__file__).with_name("lsvrp.yaml")
    trainer = classifier.main([f"--config={config}", "--trainer.max_epochs=2"])
    assert type(trainer.optimizers[0]) is torchprox.LSVRP
    assert trainer.optimizers[0].solver == torchprox.solvers.LBFGS(max_evals=5)
    assert trainer.callback_metrics["test/accuracy"] > 0.7
    again = classifier.main([f"--config={trainer.log_dir}/config.yaml"])
    assert again.callback_metrics == trainer.callback_metrics


def test_yaml_chooses_the_groups():
    config = Path(classifier.__file__).with_name("pruned.yaml")
    flags = ["--trainer.max_epochs=2", "--param_groups.prox.steps=20"]
    trainer = classifier.main([f"--config={config}", *flags, "--param_groups.exclude=[net.5]"])
    first, _, last = sparse.linear_layers(trainer.lightning_module.net)
    assert ((first.weight.view(-1, 4) != 0).sum(1) == 2).all()
    assert all(param.all() for param in (first.bias, last.weight))
    assert trainer.callback_metrics["test/accuracy"] > 0.9
    again = classifier.main([f"--config={trainer.log_dir}/config.yaml"])
    assert again.callback_metrics == trainer.callback_metrics
    with pytest.raises(SystemExit, match="needs an optimizer"):
        classifier.main(["--param_groups.weight_decay=0.1"])


def test_torch_optimizers_and_schedulers_can_be_chosen():
    flags = "--optimizer=AdamW --lr_scheduler=ExponentialLR --lr_scheduler.gamma=0.5"
    trainer = classifier.main([*flags.split(), "--trainer.max_epochs=1"])
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(5e-4)


def test_the_transformer_beats_letter_frequencies_on_a_utf16_file(tmp_path):
    text = python_manual()[:20_000]
    (tmp_path / "text").write_text(text, encoding="utf-16", newline="\r\n")
    trainer = transformer.main(tmp_path / "text", steps=120, width=16)
    entropy = -sum(n / len(text) * math.log(n / len(text)) for n in Counter(text).values())
    assert trainer.callback_metrics["test/loss"] < entropy - 0.2


def test_the_transformer_cannot_see_ahead():
    net, codes = transformer.Transformer(vocabulary=5), torch.tensor([[0, 1, 2, 3], [0, 1, 4, 4]])
    logits = net(codes)
    torch.testing.assert_close(logits[0, :2], logits[1, :2])


def test_held_out_characters_are_not_training_targets():
    splits = transformer.split_windows(torch.arange(20 * 32 * 3 + 1))
    targets = torch.cat([windows[:, 1:].flatten() for windows in splits])
    assert targets.sort().values.tolist() == list(range(1, 20 * 32 * 3 + 1))


def test_the_exact_solution_has_no_physics_loss():
    assert pinn.physics_loss(pinn.solution, pinn.collocation_points()) < 1e-20
    shifted = pinn.physics_loss(lambda x: pinn.solution(x) + 2, pinn.collocation_points())
    assert shifted.item() == pytest.approx(2**2 + 100 * 2**2)


def test_the_physics_informed_net_finds_the_solution_and_draws_it():
    trainer = pinn.main(steps=2, max_evals=100, points=200)
    assert trainer.callback_metrics["validation/error"] < 0.01
    events = EventAccumulator(trainer.log_dir).Reload()
    assert {"pictures/solution", "pictures/error"} <= set(events.Tags()["images"])
    assert events.Images("pictures/error")[-1].width == pinn.PIXELS


def test_the_pruned_net_is_saved_smaller_with_the_same_outputs(capsys):
    trainer = sparse.main(epochs=10, target=0.75)
    small = torch.load(f"{trainer.log_dir}/small.pt", weights_only=False)
    assert sum(layer.in_features for layer in sparse.linear_layers(small)[1:]) == 64
    images = torch.randn(50, 1, 8, 8)
    torch.testing.assert_close(
        small(images), trainer.lightning_module.net(images), atol=1e-4, rtol=0
    )
    assert trainer.callback_metrics["test/accuracy"] > 0.93
    assert f"After: {sum(p.numel() for p in small.parameters()):,} param" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="--lr is for a penalty"):
        sparse.main(lr=0.1, target=0.5)


def test_the_sparse_net_has_exactly_zero_columns():
    trainer = sparse.main(epochs=20, penalty=0.01)
    for layer in trainer.lightning_module.layers[1:]:
        assert layer.weight.any(0).sum() < 64
    assert trainer.callback_metrics["test/accuracy"] > 0.93


def assert_exits_naming(path, recipe):
    with pytest.raises(SystemExit) as stop:
        recipe()
    assert stop.value.code.startswith(f"error: {path} ")
    assert "\n" not in stop.value.code


@pytest.mark.parametrize("kept_bytes", [None, 0, 101], ids=["missing", "empty", "truncated"])
def test_a_bad_file_ends_each_recipe_with_one_line(tmp_path, kept_bytes):
    images, text = write_idx_folder(tmp_path) / "t10k-images-idx3-ubyte", tmp_path / "text"
    text.write_text("To be, or not to be. " * 100)
    for path in images, text:
        if kept_bytes is None:
            path.unlink()
        else:
            path.write_bytes(path.read_bytes()[:kept_bytes])
    assert_exits_naming(images, lambda: classifier.main([f"--data.folder={tmp_path}"]))
    assert_exits_naming(images, lambda: sparse.main(tmp_path))
    assert_exits_naming(text, lambda: transformer.main(text))
