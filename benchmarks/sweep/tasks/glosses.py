"""Tell a noun's category, such as animal or feeling, from its definition in WordNet."""

import re
import zlib
from functools import cache
from pathlib import Path

import torch
from torch import nn

from benchmarks.sweep.tasks.base import Splits, split_off
from recipes.data import read_text

_NAMES = """top act animal artifact attribute body cognition communication event feeling food group
location motive object person phenomenon plant possession process quantity relation shape state
substance time"""
CATEGORY_NAMES = _NAMES.split()
CATEGORIES = len(CATEGORY_NAMES)
_FIRST_CATEGORY = 3  # WordNet numbers those of adjectives and adverbs first.
ROWS, WORDS = 50_000, 16


@cache
def definitions(folder: Path) -> tuple[list[str], torch.Tensor]:
    entries = re.findall(r"^\d{8} (\d\d) n .*? \| (.*)", read_text(folder / "data.noun"), re.M)
    labels = torch.tensor([int(category) - _FIRST_CATEGORY for category, _ in entries])
    return [text for _, text in entries], labels


@cache
def hashed_words(folder: Path) -> Splits:
    """The first words of each definition as rows of a table, padded with row 0."""
    texts, labels = definitions(folder)
    words = (re.findall(r"\w+", text.lower())[:WORDS] for text in texts)
    rows = [[1 + zlib.crc32(word.encode()) % (ROWS - 1) for word in some] for some in words]
    padded = torch.tensor([some + [0] * (WORDS - len(some)) for some in rows])
    return split_off(padded, labels, held_out=5000)


def bag_of_words() -> nn.Module:
    return nn.Sequential(nn.EmbeddingBag(ROWS, 16, padding_idx=0), nn.Linear(16, CATEGORIES))
