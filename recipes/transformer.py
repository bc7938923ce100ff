"""Train a character-level transformer."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F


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
        self, vocabulary: int, context: int = 32, width: int = 32, depth: int = 2, heads: int = 2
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


def split_windows(codes: Tensor, context: int = 32) -> tuple[Tensor, Tensor, Tensor]:
    """Return training, validation and test windows of `context` + 1 characters.

    Of each twenty windows in a row one goes to validation and one to test, so the three sets
    cover the same subjects and share no target.
    """
    windows = codes.unfold(0, context + 1, context)
    place = torch.arange(len(windows)) % 20
    return windows[place < 18], windows[place == 18], windows[place == 19]
