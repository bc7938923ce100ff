import os
import re
from pathlib import Path

import pytest

from recipes import parallel
from recipes.data import python_manual
from tests.distributed.launch import launch
from tests.distributed.ranks import run
from tests.versions import OLD_TORCH

SMALL = {"text": Path("text.txt"), "width": 16, "depth": 1}
LAST = Path("runs/parallel/last.ckpt")


@pytest.fixture
def folder(tmp_path):
    """With six batches of training windows, which any number of ranks shares evenly."""
    (tmp_path / "text.txt").write_text(python_manual()[: 640 * 32 + 1], "utf-8")
    return tmp_path


def train(rank, size, folder, options):
    os.chdir(folder)
    trainer = parallel.main(devices=size, **SMALL, **options)
    return trainer.global_step, trainer.callback_metrics["validation/loss"].item()


@pytest.mark.parametrize("strategy", ["ddp", "fsdp2"])
def test_a_run_resumed_on_other_ranks_ends_as_an_unbroken_one(strategy, folder):
    if OLD_TORCH and strategy == "fsdp2":
        pytest.skip("on a CPU this torch sums the ranks' float32 gradients, and does not average")
    unbroken = run(2, train, folder, {"strategy": strategy, "epochs": 2})[0]
    halfway = run(4, train, folder, {"strategy": strategy, "epochs": 1})[0]
    resumed = run(2, train, folder, {"strategy": strategy, "epochs": 2, "resume": LAST})[0]
    assert (halfway[0], resumed[0]) == (6, 12)
    assert resumed[1] == pytest.approx(unbroken[1], rel=0.01)
    assert resumed[1] < 0.95 * halfway[1]


def test_the_command_starts_its_own_ranks(folder):
    flags = "--strategy fsdp2 --epochs 1 --text text.txt --width 16 --depth 1"
    assert re.search(
        r"loss \d.\d+ on 2 ranks, at step 6", launch(f"-m recipes.parallel {flags}", folder)
    )
    assert (folder / LAST).is_dir()


def test_a_missing_checkpoint_gives_one_line_that_names_it(tmp_path):
    with pytest.raises(SystemExit, match=r"^error: .*gone.ckpt does not exist"):
        parallel.main(resume=tmp_path / "gone.ckpt")
