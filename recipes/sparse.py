"""Prune a net's hidden units while it trains, with ProxSkip and the group lasso.

python -m recipes.sparse
python -m recipes.sparse --folder path/to/fashion-mnist --epochs 3 --penalty 0.002 --lr 0.03
"""

from pathlib import Path
from typing import Any

import lightning
from jsonargparse import auto_cli
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import nn

import torchprox
from recipes.classifier import Classifier, Images
from recipes.data import exit_on_bad_data
from recipes.schedule import with_schedule
from torchprox.lightning import ProxCallback


class SparseClassifier(Classifier):
    """The MLP, with a penalty on each column of weights. A zero column ignores one input."""

    def __init__(self, data: Images, penalty: float, lr: float, p: float) -> None:
        super().__init__("mlp", data.image_size, data.classes)
        self.layers = [layer for layer in self.net if isinstance(layer, nn.Linear)]
        self.penalty, self.lr, self.p = penalty, lr, p

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        lasso = torchprox.prox.GroupLasso(self.penalty, dim=1)
        groups: list[dict[str, Any]] = [
            {"params": [layer.weight for layer in self.layers], "prox": lasso},
            {"params": [layer.bias for layer in self.layers]},
        ]
        optimizer = torchprox.ProxSkip(groups, self.lr, p=self.p, momentum=0.9)
        return with_schedule(optimizer, self.trainer.estimated_stepping_batches)


def main(
    folder: Path | None = None,
    epochs: int = 40,
    penalty: float = 0.01,
    lr: float = 0.1,
    p: float = 0.1,
) -> lightning.Trainer:
    """Train a sparse classifier.

    Args:
        folder: Holds the IDX files of MNIST or Fashion-MNIST. Without it, scikit-learn's digits.
        epochs: Passes over the data.
        penalty: The weight of the group lasso. More prunes more.
        lr: ProxSkip's learning rate.
        p: The share of steps that apply the prox.
    """
    lightning.seed_everything(0)
    with exit_on_bad_data():
        data = Images(folder)
    model = SparseClassifier(data, penalty, lr, p)
    trainer = lightning.Trainer(
        callbacks=[ProxCallback()],  # It ends with a prox, which makes the zeros exact.
        default_root_dir="runs/sparse",
        log_every_n_steps=10,
        max_epochs=epochs,
    )
    trainer.fit(model, data)
    trainer.test(model, data)
    for depth, layer in enumerate(model.layers[1:], start=1):
        print(f"Hidden layer {depth}: {layer.weight.any(0).sum()} of {layer.in_features} units")
    return trainer


if __name__ == "__main__":
    auto_cli(main)
