"""Text encoders with BERT's vocabulary, to fine-tune on WordNet's definitions."""

from functools import cache
from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks.sweep.tasks import glosses, hub
from benchmarks.sweep.tasks.base import Splits, split_off

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
DISTILBERT = "distilbert/distilbert-base-uncased"
LAYERS, TOKENS, RANK = 2, 12, 8
VOCABULARY = 8192
"""The most frequent tokens, which come first. The whole table would be most of a step's cost."""


@cache
def tokens(folder: Path) -> Splits:
    from tokenizers import BertWordPieceTokenizer

    vocabulary = (hub.folder(MODEL) / "vocab.txt").read_text("utf-8").split("\n")[:VOCABULARY]
    tokenizer = BertWordPieceTokenizer({token: i for i, token in enumerate(vocabulary)})
    tokenizer.enable_truncation(TOKENS)
    tokenizer.enable_padding(length=TOKENS)
    texts, labels = glosses.definitions(folder)
    codes = torch.tensor([tokenizer.encode(text).ids for text in texts])
    return split_off(codes, labels, held_out=1000)


class Encoder(nn.Module):
    """MiniLM's first layers, with a new head on the mean of the tokens' features."""

    def __init__(self) -> None:
        super().__init__()
        self.body = hub.load("BertModel", MODEL, num_hidden_layers=LAYERS, add_pooling_layer=False)
        self.body.resize_token_embeddings(VOCABULARY)
        self.head = nn.Linear(self.body.config.hidden_size, glosses.CATEGORIES)

    def forward(self, codes: Tensor) -> Tensor:
        present = codes != 0
        features = self.body(codes, attention_mask=present).last_hidden_state
        return self.head((features * present[..., None]).sum(1) / present.sum(1, keepdim=True))


class DistilBert(nn.Module):
    """The whole model, with transformers' own new head."""

    def __init__(self) -> None:
        super().__init__()
        kind = "DistilBertForSequenceClassification"
        self.net = hub.load(kind, DISTILBERT, num_labels=glosses.CATEGORIES)
        self.net.resize_token_embeddings(VOCABULARY)

    def forward(self, codes: Tensor) -> Tensor:
        return self.net(codes, attention_mask=codes != 0).logits


class _Adapted(nn.Module):
    """LoRA, initialised as in its paper's code, with α equal to the rank."""

    def __init__(self, frozen: nn.Linear) -> None:
        super().__init__()
        self.frozen = frozen
        self.down = nn.Linear(frozen.in_features, RANK, bias=False)
        self.up = nn.Linear(RANK, frozen.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.frozen(x) + self.up(self.down(x))


def with_lora() -> nn.Module:
    model = Encoder()
    for parent in list(model.body.requires_grad_(False).modules()):
        for name, child in parent.named_children():
            if isinstance(child, nn.Linear):
                setattr(parent, name, _Adapted(child))
    return model
