import pytest
import torch
from peft import AutoPeftModelForCausalLM
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import AutoModelForCausalLM, GPT2Config, GPT2LMHeadModel, PreTrainedTokenizerFast

from recipes import finetune

WORDS = ["to", "be", "or", "not", "that", "is", "the", "question"]


@pytest.fixture
def options(tmp_path):
    """A tiny model in a folder stands in for one from the Hub."""
    tokenizer = Tokenizer(models.WordLevel({word: i for i, word in enumerate(WORDS)}, "to"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    PreTrainedTokenizerFast(tokenizer_object=tokenizer).save_pretrained(tmp_path / "model")
    sizes = dict(vocab_size=8, n_positions=8, n_embd=16, n_layer=1, n_head=2, initializer_range=0.3)
    GPT2LMHeadModel(GPT2Config(**sizes, eos_token_id=0)).save_pretrained(tmp_path / "model")
    (tmp_path / "text").write_text(" ".join(WORDS * 30))
    paths = dict(model=str(tmp_path / "model"), text=tmp_path / "text", folder=tmp_path / "run")
    return dict(paths, steps=40, context=7)


@pytest.mark.parametrize(
    ("prune", "kind"), [(0.0, AutoPeftModelForCausalLM), (0.75, AutoModelForCausalLM)]
)
def test_what_it_saves_opens_with_the_loss_that_it_reports(prune, kind, options):
    losses = finetune.main(**options, prune=prune)
    assert losses["after"] < losses["before"] / 2
    assert list(options["folder"].rglob("events.*"))
    model = kind.from_pretrained(options["folder"] / "final").eval()
    assert model.config.n_inner == (16 if prune else None)
    test = finetune.read_windows(options["text"], finetune.load(options["model"])[1], 7)[2]
    codes = torch.stack([row["input_ids"] for row in test])
    assert model(codes, labels=codes).loss.item() == pytest.approx(losses["after"], rel=1e-4)


def test_bad_input_ends_it_with_one_line(options, tmp_path):
    with pytest.raises(SystemExit, match="does not load as a causal language model"):
        finetune.main(**options | {"model": str(tmp_path)})
    with pytest.raises(SystemExit, match="too short to split"):
        finetune.main(**options | {"context": 20})
