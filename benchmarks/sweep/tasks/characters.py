"""Models that predict the next character of Python's language reference."""

from functools import cache

from torch import Tensor, nn

from benchmarks.sweep.tasks.base import Batch, Splits, Task
from recipes import transformer
from recipes.data import python_manual


class NextCharacter(Task):
    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        return transformer.next_character_loss(model, *batch)


@cache
def windows() -> Splits:
    codes, _ = transformer.encode(python_manual())
    train, validation, test = transformer.split_windows(codes)
    return {"train": (train,), "validation": (validation,), "test": (test,)}


def make_transformer(width: int, heads: int, depth: int = 2) -> nn.Module:
    vocabulary = len(set(python_manual()))
    return transformer.Transformer(vocabulary, width=width, depth=depth, heads=heads)


class Recurrent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        vocabulary = len(set(python_manual()))
        self.characters = nn.Embedding(vocabulary, 32)
        self.lstm = nn.LSTM(32, 64, batch_first=True)
        self.head = nn.Linear(64, vocabulary)

    def forward(self, codes: Tensor) -> Tensor:
        return self.head(self.lstm(self.characters(codes))[0])
