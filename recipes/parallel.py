"""Train a transformer with ProxSOAP on several ranks, under DDP or FSDP2, and resume it.

python -m recipes.parallel --devices 4
python -m recipes.parallel --devices 4 --strategy fsdp2 --epochs 2
python -m recipes.parallel --devices 2 --strategy fsdp2 --epochs 4 --resume runs/parallel/last.ckpt
"""

import os
from pathlib import Path
from typing import Literal

import lightning
from jsonargparse import auto_cli
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import ModelParallelStrategy
from torch import Tensor
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader, TensorDataset

import torchprox
from recipes.transformer import Transformer, next_character_loss, read_corpus, split_windows
from torchprox.lightning import ProxCallback

BATCH_SIZE = 96  # windows over all ranks, so that their number does not change the run


class ParallelLanguageModel(lightning.LightningModule):
    """Predict each character from those before it."""

    def __init__(self, vocabulary: int, width: int, depth: int) -> None:
        super().__init__()
        self.net = Transformer(vocabulary, width=width, depth=depth)

    def configure_model(self) -> None:
        """Shard each block, and then the rest. Only FSDP2's strategy has a mesh."""
        if self.device_mesh is not None:
            for module in (*self.net.blocks, self.net):
                fully_shard(module, mesh=self.device_mesh["data_parallel"])

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return next_character_loss(self.net, *batch)

    def validation_step(self, batch: list[Tensor]) -> None:
        loss = next_character_loss(self.net, *batch)
        self.log("validation/loss", loss, prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> torchprox.ProxSOAP:
        # An average needs no schedule, so a resumed run may go on for any number of epochs.
        return torchprox.ProxSOAP(self.parameters(), average=True, distribute=True)


def main(
    text: Path | None = None,
    strategy: Literal["ddp", "fsdp2"] = "ddp",
    devices: int | None = None,
    accelerator: str = "cpu",
    epochs: int = 2,
    width: int = 64,
    depth: int = 4,
    resume: Path | None = None,
) -> lightning.Trainer:
    """Train a character-level transformer, and save `runs/parallel/last.ckpt` after each epoch.

    Args:
        text: A file in UTF-8, UTF-16 or Windows-1252. Without it, Python's language reference.
        strategy: Whether each rank holds all the weights, or a shard of them.
        devices: Processes on this machine. Without it, as many as torchrun started, or else 2.
        accelerator: Lightning's name for the kind of device.
        epochs: Passes over the text, with those that a resumed run has made.
        width: Features a character; an even number.
        depth: Blocks.
        resume: A checkpoint of the same strategy, from any number of ranks.
    """
    if resume is not None and not resume.exists():
        raise SystemExit(f"error: {resume} does not exist. Leave out --resume to start anew")
    lightning.seed_everything(0)
    codes, alphabet = read_corpus(text)
    train, validation, _ = map(TensorDataset, split_windows(codes))
    devices = int(os.getenv("LOCAL_WORLD_SIZE", "2")) if devices is None else devices
    nodes = int(os.getenv("GROUP_WORLD_SIZE", "1"))
    ranks = devices * nodes
    saver = ModelCheckpoint("runs/parallel", "last", enable_version_counter=False)
    trainer = lightning.Trainer(
        strategy=ModelParallelStrategy(ranks, 1) if strategy == "fsdp2" else "ddp",
        accelerator=accelerator,
        devices=devices,
        num_nodes=nodes,
        callbacks=[ProxCallback(), saver],
        max_epochs=epochs,
        default_root_dir="runs/parallel",
        log_every_n_steps=10,
    )
    model, each = ParallelLanguageModel(len(alphabet), width, depth), max(BATCH_SIZE // ranks, 1)
    loaders = DataLoader(train, each, shuffle=True), DataLoader(validation, 256)
    trainer.fit(model, *loaders, ckpt_path=resume)
    if (loss := trainer.callback_metrics.get("validation/loss")) is not None:
        trainer.print(f"Validation loss {loss:.3f} on {ranks} ranks, at step {trainer.global_step}")
    return trainer


if __name__ == "__main__":
    auto_cli(main)
