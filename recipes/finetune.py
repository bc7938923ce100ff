"""Fine-tune a pretrained language model on a text, with LoRA, under Hugging Face's Trainer.

python -m recipes.finetune
python -m recipes.finetune --model HuggingFaceTB/SmolLM2-135M-Instruct --text notes.txt
python -m recipes.finetune --prune 0.5
"""

from pathlib import Path
from typing import Any

import torch
from jsonargparse import auto_cli
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments, set_seed

import torchprox
from recipes.data import DataError, exit_on_bad_data, python_manual, read_text
from recipes.transformer import split_windows
from torchprox.huggingface import attach, pruning_groups, shrink

RAMP_END = 0.6  # share of the run


def load(name: str) -> tuple[Any, Any]:
    """Return the model and its tokenizer."""
    try:
        model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
        return model, AutoTokenizer.from_pretrained(name)
    except (OSError, ValueError) as error:
        reason = str(error).partition("\n")[0]
        raise DataError(f"{name} does not load as a causal language model: {reason}") from error


def read_windows(text: Path | None, tokenizer: Any, context: int) -> list[Any]:
    """Return the training, validation and test sets. The model shifts the labels itself."""
    words = read_text(text) if text else python_manual()
    codes = torch.tensor(tokenizer(words, verbose=False)["input_ids"])
    if len(codes) <= 20 * context:
        raise DataError(
            f"{text} is too short to split: it has {len(codes)} tokens "
            f"and needs more than {20 * context}"
        )
    first = torch.tensor(0)  # Nothing predicts it, so the Trainer must not count it as a label.
    return [
        [{"input_ids": row, "labels": row.index_fill(0, first, -100)} for row in windows]
        for windows in split_windows(codes, context)
    ]


def main(
    model: str = "distilbert/distilgpt2",
    text: Path | None = None,
    steps: int = 100,
    batch_size: int = 8,
    context: int = 32,
    rank: int = 8,
    prune: float = 0.0,
    folder: Path = Path("runs/finetune"),
) -> dict[str, float]:
    """Fine-tune a language model, and save it where `from_pretrained` opens it.

    Args:
        model: A name on the Hugging Face Hub, or a folder.
        text: A file in UTF-8, UTF-16 or Windows-1252. Without it, Python's language reference.
        steps: Training steps.
        batch_size: Windows of text in a step.
        context: Tokens in a window.
        rank: Of the LoRA adapters.
        prune: In place of LoRA, train all weights and cut out this share of the feed-forward units.
        folder: Gets the logs, the checkpoints and, in `final`, the adapters or the smaller model.
    """
    set_seed(0)
    with exit_on_bad_data():
        net, tokenizer = load(model)
        train, validation, test = read_windows(text, tokenizer, context)
    if prune:
        groups = pruning_groups(net, units=prune, steps=round(RAMP_END * steps))
    else:
        adapters = LoraConfig(r=rank, target_modules="all-linear", task_type="CAUSAL_LM")
        net = get_peft_model(net, adapters)
        groups = torchprox.param_groups(net)

    arguments = TrainingArguments(
        str(folder),
        max_steps=steps,
        warmup_steps=steps // 20,
        per_device_train_batch_size=batch_size,
        eval_strategy="steps",
        eval_steps=max(steps // 4, 1),
        logging_steps=max(steps // 10, 1),
        prediction_loss_only=True,
        report_to="tensorboard",
    )
    optimizer = torchprox.ProxAdam(groups)  # It measures its own step size.
    trainer = Trainer(
        net, arguments, train_dataset=train, eval_dataset=validation, optimizers=(optimizer, None)
    )
    attach(trainer)

    losses = {"before": trainer.predict(test).metrics["test_loss"]}
    trainer.train()
    losses["after"] = trainer.predict(test).metrics["test_loss"]
    final = shrink(net) if prune else net
    for part in (final, tokenizer):
        part.save_pretrained(folder / "final")
    print(f"Test loss: {losses['before']:.3f} before, and {losses['after']:.3f} after.")
    print(f"Saved in {folder / 'final'}.")
    return losses


if __name__ == "__main__":
    auto_cli(main)
