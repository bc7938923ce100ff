"""Train a character-level transformer with ProxSOAP, and let it write a few lines.

python -m recipes.transformer
python -m recipes.transformer --text novel.txt --steps 5000 --width 128
"""

from pathlib import Path

import lightning
import torch
from jsonargparse import auto_cli
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

import torchprox
from recipes.data import DataError, exit_on_bad_data, python_manual, read_text
from recipes.schedule import with_schedule
from torchprox.lightning import ProxCallback

CONTEXT = 32  # characters


class Block(nn.Module):
    """Pre-norm causal self-attention, then a feed-forward layer."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.qkv = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.merge = nn.Linear(width, width)
        self.feed_forward = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = self.qkv(x).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        attended = F.scaled_dot_product_attention(q, k, v, is_causal=True)
        x = x + self.merge(attended.transpose(1, 2).flatten(2))
        return x + self.feed_forward(x)


class Transformer(nn.Module):
    """Map characters to the logits of the characters that follow them."""

    def __init__(
        self,
        vocabulary: int,
        context: int = CONTEXT,
        width: int = 32,
        depth: int = 2,
        heads: int = 2,
    ) -> None:
        super().__init__()
        self.characters = nn.Embedding(vocabulary, width)
        self.positions = nn.Embedding(context, width)
        self.blocks = nn.Sequential(*(Block(width, heads) for _ in range(depth)))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, vocabulary))

    def forward(self, codes: Tensor) -> Tensor:
        x = self.characters(codes) + self.positions.weight[: codes.shape[1]]
        return self.head(self.blocks(x))


def next_character_loss(net: nn.Module, windows: Tensor) -> Tensor:
    """Return the cross-entropy, in nats a character."""
    return F.cross_entropy(net(windows[:, :-1]).flatten(0, 1), windows[:, 1:].flatten())


def encode(text: str) -> tuple[Tensor, list[str]]:
    """Return the text as indices into its alphabet, and the alphabet."""
    alphabet = sorted(set(text))
    index = {character: i for i, character in enumerate(alphabet)}
    return torch.tensor([index[character] for character in text]), alphabet


def split_windows(codes: Tensor, context: int = CONTEXT) -> tuple[Tensor, Tensor, Tensor]:
    """Return training, validation and test windows of `context` + 1 characters.

    Of each twenty windows in a row one goes to validation and one to test, so the three sets
    cover the same subjects and share no target.
    """
    windows = codes.unfold(0, context + 1, context)
    place = torch.arange(len(windows)) % 20
    return windows[place < 18], windows[place == 18], windows[place == 19]


def read_corpus(text: Path | None, encoding: str | None = None) -> tuple[Tensor, list[str]]:
    """Return a file, or else Python's language reference, as `encode` does."""
    with exit_on_bad_data():
        codes, alphabet = encode(read_text(text, encoding) if text else python_manual())
        if len(codes) <= 20 * CONTEXT:
            raise DataError(
                f"{text} is too short to split: it has {len(codes)} characters "
                f"and needs more than {20 * CONTEXT}"
            )
    return codes, alphabet


class LanguageModel(lightning.LightningModule):
    """Predict each character from those before it."""

    def __init__(self, net: Transformer, lr: float) -> None:
        super().__init__()
        self.net, self.lr = net, lr

    def training_step(self, batch: list[Tensor]) -> Tensor:
        loss = next_character_loss(self.net, *batch)
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("validation/loss", next_character_loss(self.net, *batch), prog_bar=True)

    def test_step(self, batch: list[Tensor]) -> None:
        self.log("test/loss", next_character_loss(self.net, *batch))

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        optimizer = torchprox.ProxSOAP(self.parameters(), self.lr)
        return with_schedule(optimizer, self.trainer.max_steps)

    @torch.no_grad()
    def write(self, codes: Tensor, length: int) -> Tensor:
        """Append `length` sampled characters to a prompt."""
        for _ in range(length):
            logits = self.net(codes[None, -CONTEXT:])[0, -1]
            codes = torch.cat([codes, logits.softmax(0).multinomial(1)])
        return codes


def main(
    text: Path | None = None,
    encoding: str | None = None,
    steps: int = 2000,
    width: int = 64,
    lr: float = 1.0,
) -> lightning.Trainer:
    """Train a character-level transformer.

    Args:
        text: A file in UTF-8, UTF-16 or Windows-1252. Without it, Python's language reference.
        encoding: The file's encoding, if it is another.
        steps: Training steps, of 16 windows each.
        width: Features a character; an even number.
        lr: ProxSOAP's learning rate. From 0.1 up, it finds its own.
    """
    lightning.seed_everything(0)
    codes, alphabet = read_corpus(text, encoding)
    train, validation, test = map(TensorDataset, split_windows(codes))
    model = LanguageModel(Transformer(len(alphabet), width=width), lr)
    trainer = lightning.Trainer(
        callbacks=[ProxCallback()], default_root_dir="runs/transformer", max_steps=steps
    )
    trainer.fit(model, DataLoader(train, 16, shuffle=True), DataLoader(validation, 256))
    trainer.test(model, DataLoader(test, 256))
    print("".join(alphabet[code] for code in model.write(codes[:CONTEXT], 200).tolist()))
    return trainer


if __name__ == "__main__":
    auto_cli(main)
