import pytest
import torch
from torch import nn
from torch.nn.utils import prune

from benchmarks import pages
from benchmarks.records import Records
from benchmarks.sparsity import __main__ as command
from benchmarks.sparsity import runs
from benchmarks.sparsity.magnitude import SCORES, MagnitudePruning
from benchmarks.sparsity.methods import METHODS
from benchmarks.sparsity.tasks import Level
from tests.versions import methods_of


@pytest.mark.parametrize("score", ["global", "uniform"])
def test_the_peer_prunes_what_torchs_own_tools_do(score):
    layers = [nn.Linear(10, 20), nn.Linear(20, 5)]
    weights = [layer.weight.detach().clone() for layer in layers]
    MagnitudePruning(weights, Level(0.8), 1, "cubic", score)()
    for scope in [layers] if score == "global" else [[layer] for layer in layers]:
        prune.global_unstructured([(m, "weight") for m in scope], prune.L1Unstructured, amount=0.8)
    torch.testing.assert_close(weights, [layer.weight for layer in layers])


def test_lamps_scores():
    scores = SCORES["LAMP"](torch.tensor([[2.0, -3.0, 1.0]]))
    torch.testing.assert_close(scores, torch.tensor([[4 / 13, 1, 1 / 14]]))


@pytest.mark.parametrize("method", methods_of(METHODS, but="torchao"))
@pytest.mark.parametrize(("level", "share"), [("90%", 0.9), ("2:4", 0.5)])
def test_every_method_trains_to_the_level(method, level, share):
    record = runs.train(0.02, "transformer", level, method, METHODS[method].start, seed=0)
    assert abs(record["zeros"] - share * record["weights"]) < 1
    assert record["test_loss"] < 4.5  # guessing gives more


def test_a_results_file_that_was_cut_in_mid_line_goes_on(tmp_path):
    (file := tmp_path / "runs.jsonl").write_text('{"seed": 0}\n{"se')
    Records(file).add({"seed": 1})
    assert Records(file).records() == [{"seed": 0}, {"seed": 1}]


def test_the_manual_shows_the_recorded_runs(monkeypatch):
    def compare(page, tables):
        assert pages.fill_in(page.read_text("utf-8"), tables) == page.read_text("utf-8")

    monkeypatch.setattr(runs, "train", None)  # nothing may be missing
    monkeypatch.setattr(pages, "update", compare)
    command.main(["--update-docs"])
