"""Classify images with an MLP or a BatchNorm CNN. Flags or YAML choose the optimizer.

python -m recipes.classifier
python -m recipes.classifier --model.architecture cnn --data.folder path/to/fashion-mnist
python -m recipes.classifier --optimizer torchprox.SPPM --optimizer.solver Nesterov
python -m recipes.classifier --config recipes/lsvrp.yaml
python -m recipes.classifier --config recipes/pruned.yaml
"""

from inspect import signature
from itertools import pairwise
from operator import is_
from pathlib import Path
from typing import Any, Literal

import lightning
import torch
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, instantiate_class
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader

import torchprox
from recipes.data import exit_on_bad_data, load_images
from recipes.schedule import with_schedule
from torchprox.lightning import ProxCallback


def mlp(*widths: int) -> nn.Sequential:
    """Return a ReLU net with these widths, from the pixels to the classes."""
    layers: list[nn.Module] = [nn.Flatten()]
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.ReLU()]
    return nn.Sequential(*layers[:-1])


def cnn(height: int, width: int, classes: int) -> nn.Sequential:
    """Return two blocks of convolution, BatchNorm and downsampling, and a linear head."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise([1, 8, 16]):
        convolution = nn.Conv2d(inputs, outputs, kernel_size=3, padding=1, bias=False)
        layers += [convolution, nn.BatchNorm2d(outputs), nn.ReLU(), nn.MaxPool2d(2)]
    return nn.Sequential(
        *layers, nn.Flatten(), nn.Linear(16 * (height // 4) * (width // 4), classes)
    )


class Classifier(lightning.LightningModule):
    """An ordinary LightningModule: its steps are the same under every optimizer."""

    def __init__(
        self,
        architecture: Literal["mlp", "cnn"] = "mlp",
        image_size: tuple[int, int] = (8, 8),
        classes: int = 10,
    ) -> None:
        super().__init__()
        height, width = image_size
        if architecture == "cnn":
            self.net = cnn(height, width, classes)
        else:
            self.net = mlp(height * width, 128, 128, classes)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return self._loss(batch, "train")

    def validation_step(self, batch: list[Tensor]) -> None:
        self._loss(batch, "validation")

    def test_step(self, batch: list[Tensor]) -> None:
        self._loss(batch, "test")

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        optimizer = torchprox.ProxSOAP(self.parameters())  # `--optimizer` replaces this method.
        return with_schedule(optimizer, self.trainer.estimated_stepping_batches)

    def _loss(self, batch: list[Tensor], stage: str) -> Tensor:
        images, labels = batch
        logits = self.net(images)
        loss = F.cross_entropy(logits, labels)
        accuracy = (logits.argmax(1) == labels).float().mean()
        self.log_dict({f"{stage}/loss": loss, f"{stage}/accuracy": accuracy})
        return loss


class Images(lightning.LightningDataModule):
    """Labelled images, held in memory.

    Args:
        folder: Holds the IDX files of MNIST or Fashion-MNIST. Without it, scikit-learn's digits.
        batch_size: Images in a training batch.
    """

    def __init__(self, folder: Path | None = None, batch_size: int = 64) -> None:
        super().__init__()
        self.batch_size = batch_size
        self.train, self.validation, self.test = splits = load_images(folder)
        height, width = self.train.tensors[0].shape[2:]
        self.image_size = height, width
        self.classes = 1 + max(int(split.tensors[1].max()) for split in splits)

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.train, self.batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.validation, batch_size=512)

    def test_dataloader(self) -> DataLoader:
        return DataLoader(self.test, batch_size=512)


class CLI(LightningCLI):
    """Fit the model to the data's shape, and give `--optimizer` groups and a default schedule."""

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.link_arguments("data.image_size", "model.image_size", apply_on="instantiate")
        parser.link_arguments("data.classes", "model.classes", apply_on="instantiate")
        parser.add_function_arguments(torchprox.param_groups, "param_groups", skip={"model"})

    def before_instantiate_classes(self) -> None:
        # The default betas follow a schedule, and read back from config.yaml they would be fixed.
        if optimizer := self.config.get("optimizer"):
            kind = getattr(torchprox, optimizer.class_path.removeprefix("torchprox."), None)
            betas = kind and signature(kind).parameters.get("betas")
            if betas and all(map(is_, optimizer.init_args.betas or (), betas.default)):
                optimizer.init_args.betas = None

    def configure_optimizers(  # type: ignore[override]
        self,
        lightning_module: lightning.LightningModule,
        optimizer: torch.optim.Optimizer,
        lr_scheduler: Any = None,
    ) -> Any:
        config = self.config_init
        if config.param_groups.prox or config.param_groups.weight_decay:
            # LightningCLI has built both from model.parameters(), which tells no layers apart.
            groups = torchprox.param_groups(lightning_module, **config.param_groups)
            optimizer = instantiate_class(groups, config.optimizer)
            lr_scheduler = lr_scheduler and instantiate_class(optimizer, config.lr_scheduler)
        if lr_scheduler is not None:
            return LightningCLI.configure_optimizers(lightning_module, optimizer, lr_scheduler)
        return with_schedule(optimizer, lightning_module.trainer.estimated_stepping_batches)


def main(args: list[str] | None = None) -> lightning.Trainer:
    """Train, then test."""
    defaults = {
        "callbacks": [ProxCallback()],
        "default_root_dir": "runs/classifier",
        "log_every_n_steps": 10,
        "max_epochs": 10,
    }
    with exit_on_bad_data():
        cli = CLI(
            Classifier,
            Images,
            args=args,
            run=False,
            seed_everything_default=0,
            trainer_defaults=defaults,
        )
    groups = cli.config.param_groups
    if (groups.prox or groups.weight_decay) and not cli.config.optimizer:
        raise SystemExit("error: param_groups needs an optimizer, such as --optimizer ProxSOAP")
    cli.trainer.fit(cli.model, cli.datamodule)
    cli.trainer.test(cli.model, cli.datamodule)
    return cli.trainer


if __name__ == "__main__":
    main()
