"""A Trainer's checkpoint from a release must resume in every later one. Never edit the fixtures.

A new release adds its own, with `python -m tests.huggingface.test_released_checkpoints FOLDER`.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import pytest
import torch

from tests.huggingface.harness import language_model, make_trainer, optimizer_for, weights

CHECKPOINTS = sorted((Path(__file__).parents[1] / "fixtures").glob("*/trainer"))


def train(folder, checkpoint=None):
    model = language_model()
    optimizer = optimizer_for("ProxAdam", model, average=True)
    make_trainer(model, optimizer, folder, save_strategy="steps", save_steps=8).train(checkpoint)
    return weights(model)


@pytest.mark.parametrize("checkpoint", CHECKPOINTS, ids=lambda folder: folder.parent.name)
def test_it_goes_on_as_it_did(checkpoint, tmp_path):
    expected = torch.load(checkpoint.with_suffix(".final"), weights_only=True)
    torch.testing.assert_close(train(tmp_path, str(checkpoint)), expected, rtol=1e-3, atol=1e-4)


if __name__ == "__main__":
    target = Path(sys.argv[1]) / "trainer"
    with tempfile.TemporaryDirectory() as scratch:
        torch.save(train(scratch), target.with_suffix(".final"))
        paths = shutil.ignore_patterns("training_args.bin")  # which resuming does not read
        shutil.copytree(Path(scratch) / "checkpoint-8", target, ignore=paths)
