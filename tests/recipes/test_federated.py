import re
from types import SimpleNamespace

import pytest

from benchmarks.communication import nets
from recipes import federated
from tests.distributed.launch import launch
from tests.recipes.files import write_idx_folder


@pytest.mark.parametrize(
    ("launcher", "flags", "counts"),
    [
        ("lightning", "--steps 40 --period 4 --lr 0.1", "40 steps and 10 rounds"),
        ("torchrun", "--steps 80 --period 8", "20 steps and 11 rounds"),
    ],
)
def test_two_ranks_learn_each_others_classes(launcher, flags, counts, tmp_path):
    folder = write_idx_folder(tmp_path / "images")
    command = f"-m recipes.federated {flags} --folder {folder.name}"
    output = launch(command, tmp_path, torchrun=launcher == "torchrun")
    (accuracy,) = re.findall(rf"accuracy ([\d.]+)% on 2 ranks, after {counts}", output)
    assert float(accuracy) > 90  # One rank alone has seen little more than half of the classes.


@pytest.mark.parametrize("ranks", [1, 4, 7])
def test_shards_are_equal_disjoint_and_sorted_by_label(ranks):
    data, shards = federated.SkewedImages(), []
    for rank in range(ranks):
        data.trainer = SimpleNamespace(world_size=ranks, global_rank=rank)
        shards.append(data.train_dataloader().dataset.indices)
    joined = [index for shard in shards for index in shard]
    assert {len(shard) for shard in shards} == {len(data.train) // ranks}
    assert len(set(joined)) == len(joined)
    assert (data.train.tensors[1][joined].diff() >= 0).all()


@pytest.mark.parametrize(
    ("method", "lr", "period"),
    [
        (nets.RECOMMENDED["sorted"], None, federated.MOST_LOCAL_STEPS),
        ("scaffnew", 0.1, nets.PERIOD),
    ],
)
def test_the_recipe_uses_the_settings_that_the_benchmark_measures(method, lr, period):
    model = federated.FederatedClassifier(federated.SkewedImages(), lr, period)
    model.trainer = SimpleNamespace(estimated_stepping_batches=100)
    optimizers = model.configure_optimizers()["optimizer"], nets.OURS[method].apply(model).optimizer
    ours, measured = (repr(optimizer.defaults) for optimizer in optimizers)
    assert ours == measured


def test_a_bad_file_gives_one_line_that_names_it(tmp_path, monkeypatch):
    monkeypatch.setattr(federated.lightning, "seed_everything", lambda seed: None)
    labels = write_idx_folder(tmp_path / "images") / "train-labels-idx1-ubyte"
    labels.write_bytes(labels.read_bytes()[:-5])
    with pytest.raises(SystemExit, match=r"^error: .*train-labels-idx1-ubyte is truncated.*$"):
        federated.main(labels.parent)
