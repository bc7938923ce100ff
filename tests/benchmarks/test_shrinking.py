import torch
from transformers import BertConfig, BertForSequenceClassification

from benchmarks import pages
from benchmarks.shrinking import __main__ as command
from benchmarks.shrinking import runs
from benchmarks.shrinking.magnitude import UnitPruning


def tiny_model():
    sizes = dict(hidden_size=8, num_hidden_layers=2, num_attention_heads=2, intermediate_size=16)
    return BertForSequenceClassification(BertConfig(vocab_size=9, num_labels=3, **sizes))


def test_magnitude_pruning_keeps_the_largest_units_of_each_layer():
    model = tiny_model()
    readers = [layer.output.dense.weight for layer in model.bert.encoder.layer]
    largest = [reader.norm(dim=0).topk(4).indices.sort().values for reader in readers]
    hook = UnitPruning(model, 0.75, steps=25, score="reader")
    assert all(reader.all() for reader in readers)
    for _ in range(25):
        hook()
    assert all(map(torch.equal, (reader.any(0).nonzero()[:, 0] for reader in readers), largest))


def test_every_method_ends_at_the_same_shape_and_opens_unchanged(monkeypatch):
    data = torch.randint(1, 9, (40, 5)), torch.randint(3, (40,))
    splits = dict.fromkeys(("train", "validation", "test"), data)
    monkeypatch.setattr(runs, "load_model", tiny_model)
    monkeypatch.setattr(runs.pretrained, "tokens", lambda _: splits)
    found = {name: runs.train(5, name, each.start, 0) for name, each in runs.METHODS.items()}
    dense = found.pop(runs.DENSE)
    assert {record["weights"] for record in found.values()} == {dense["weights"] - 2 * 12 * 17}
    assert max(record["difference"] for record in found.values()) < 1e-6


def test_the_manual_shows_the_recorded_runs(monkeypatch):
    def compare(page, tables):
        text = page.read_text("utf-8")
        assert pages.fill_in(text, tables) == text != pages.fill_in(text, dict.fromkeys(tables, ""))

    monkeypatch.setattr(runs, "train", None)  # nothing may be missing
    monkeypatch.setattr(pages, "update", compare)
    command.main(["--update-docs"])
