"""Pretrained language models, with their vocabularies cut to the tokens that the data use most."""

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from benchmarks.sweep.tasks import glosses, hub
from benchmarks.sweep.tasks.base import Batch, Split, Splits, Task, split_off
from recipes.data import python_manual

GPT2, T5 = "distilbert/distilgpt2", "google-t5/t5-small"
SMOLLM = "HuggingFaceTB/SmolLM2-135M-Instruct"
VOCABULARY, CONTEXT, HELD_OUT = 4096, 16, 200
_T5_PAD, _T5_END, _T5_UNKNOWN = 0, 1, 2


class Corpus(NamedTuple):
    """Data whose codes are places in ``tokens``, the model's own codes that are kept."""

    tokens: Tensor
    splits: Splits


def _tokenizer(model: str) -> Any:
    from tokenizers import Tokenizer

    return Tokenizer.from_file(str(hub.folder(model) / "tokenizer.json"))


def _most_frequent(codes: Tensor) -> tuple[Tensor, Tensor]:
    """Return the tokens to keep, in their own order, and each code's place there or -1."""
    counts = codes.flatten().bincount()
    tokens = counts.argsort(descending=True, stable=True)[:VOCABULARY].sort().values
    places = torch.full_like(counts, -1)
    places[tokens] = torch.arange(len(tokens))
    return tokens, places


@cache
def manual_and_english(model: str, wordnet: Path) -> Corpus:
    """Windows of Python's reference. Held-out ones come with as many of WordNet's examples."""
    examples = re.findall(r'"([^"]+)"', " ".join(glosses.definitions(wordnet)[0]))
    texts = " ".join(python_manual().split()), ". ".join(examples[: 10 * HELD_OUT])
    streams = [torch.tensor(_tokenizer(model).encode(text).ids) for text in texts]
    tokens, places = _most_frequent(torch.cat(streams))
    cut = (places[codes].unfold(0, CONTEXT + 1, CONTEXT + 1) for codes in streams)
    manual, english = (windows[(windows >= 0).all(1)] for windows in cut)
    splits = split_off(manual, held_out=HELD_OUT)
    splits["test"] = *splits["test"], english[:HELD_OUT]
    return Corpus(tokens, splits)


@cache
def definitions_and_categories(wordnet: Path) -> Corpus:
    """A definition's first tokens, and the name of its noun's category."""
    texts, labels = glosses.definitions(wordnet)

    def encoded(lines: Sequence[str], length: int) -> Tensor:
        tokenizer = _tokenizer(T5)
        tokenizer.enable_truncation(length)
        tokenizer.enable_padding(length=length, pad_id=_T5_PAD)
        return torch.tensor([encoding.ids for encoding in tokenizer.encode_batch(list(lines))])

    inputs, targets = encoded(texts, 10), encoded(glosses.CATEGORY_NAMES, 2)[labels]
    # The special tokens come first, so they keep their codes.
    special = torch.tensor([_T5_PAD, _T5_END, _T5_UNKNOWN]).expand(len(inputs), -1)
    tokens, places = _most_frequent(torch.cat([inputs, targets, special], 1))
    places[places < 0] = _T5_UNKNOWN
    return Corpus(tokens, split_off(places[inputs], places[targets], held_out=HELD_OUT * 2))


def _with_vocabulary(model: Any, tokens: Tensor) -> Any:
    """The three models tie their heads to their tables."""
    rows = model.get_input_embeddings().weight.detach()[tokens]
    model.resize_token_embeddings(len(tokens), mean_resizing=False)
    model.get_input_embeddings().weight.data.copy_(rows)
    return model


def causal_model(name: str, wordnet: Path) -> nn.Module:
    model = hub.load("AutoModelForCausalLM", name, use_cache=False)
    return _with_vocabulary(model, manual_and_english(name, wordnet).tokens)


def with_lora(name: str, rank: int, wordnet: Path) -> nn.Module:
    """peft's defaults: α = 8, on the queries and values, or on GPT-2's joint projection."""
    from peft import LoraConfig, get_peft_model

    config = LoraConfig(r=rank, fan_in_fan_out=name == GPT2)
    return get_peft_model(causal_model(name, wordnet), config).train()


def t5(wordnet: Path) -> nn.Module:
    model = hub.load("T5ForConditionalGeneration", T5, use_cache=False)
    return _with_vocabulary(model, definitions_and_categories(wordnet).tokens)


class NextToken(Task):
    """Its metric shows forgetting: the loss on plain English, which the training text is not."""

    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        windows = batch[0]
        logits = model(windows[:, :-1]).logits
        return nn.functional.cross_entropy(logits.flatten(0, 1), windows[:, 1:].flatten())

    @torch.no_grad()
    def measure(self, model: nn.Module, split: Split) -> tuple[float, float]:
        losses = [self.loss(model, (windows,)).item() for windows in self.read()[split]]
        return losses[0], losses[-1]


class TextToText(Task):
    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        inputs, targets = batch
        return model(inputs, attention_mask=inputs != _T5_PAD, labels=targets).loss
