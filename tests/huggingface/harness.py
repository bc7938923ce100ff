"""A tiny language model, a quiet Trainer, and the same training written out as a plain loop."""

import tempfile

import torch
from peft import LoraConfig, get_peft_model
from torch.nn import functional as F
from transformers import (
    GPT2Config,
    GPT2LMHeadModel,
    PrinterCallback,
    Trainer,
    TrainerCallback,
    TrainingArguments,
    default_data_collator,
)

import torchprox
from tests.family import WITH_FULL_GRADIENT, build
from torchprox.huggingface import attach

SAMPLES, BATCH = 22, 4
SETTINGS = {
    "SPPM": {},
    "SPPMInexact": {},
    "LSVRP": {},
    "ProxSkip": {"prox": torchprox.prox.L1(0.01)},
    "ProxSkipVR": {},
    # The keys' bias has no gradient but its rounding errors, which a tiny eps would magnify.
    "ProxAdam": {"lr": 1.0, "eps": 1e-8},
    "ProxSOAP": {"lr": 1.0, "average": True},
}


def examples(count=SAMPLES):
    """Their numbers of labels differ, so a mean over batches is not the mean over labels."""
    tokens = (torch.arange(count)[:, None] * 3 + torch.arange(6)) % 11
    labels = tokens.masked_fill(torch.arange(6) <= torch.arange(count)[:, None] % 5, -100)
    return [{"input_ids": x, "labels": y} for x, y in zip(tokens, labels, strict=True)]


def language_model(dropout=0.0, lora=False):
    torch.manual_seed(0)
    dropouts = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), dropout)
    sizes = dict(vocab_size=11, n_positions=6, n_embd=8, n_layer=1, n_head=2, initializer_range=0.3)
    config = GPT2Config(bos_token_id=0, eos_token_id=0, use_cache=False, **sizes, **dropouts)
    model = GPT2LMHeadModel(config).double()
    # Its own loss is in float32, and a line search would magnify that rounding.
    model.loss_function = _loss
    adapters = LoraConfig(r=2, fan_in_fan_out=True, task_type="CAUSAL_LM")
    return get_peft_model(model, adapters).double() if lora else model


def _loss(logits, labels, num_items_in_batch=None, **_):
    labels = labels[:, 1:].flatten()
    total = F.cross_entropy(logits[:, :-1].flatten(0, 1), labels, reduction="sum")
    return total / ((labels >= 0).sum() if num_items_in_batch is None else num_items_in_batch)


def optimizer_for(name, model, **options):
    params = (param for param in model.parameters() if param.requires_grad)
    return build(name, params, **{**SETTINGS.get(name, {}), **options})


class SeedEachStep(TrainerCallback):
    """Gives dropout the masks that it has in `plain_loop`."""

    def on_step_begin(self, args, state, control, **_):
        torch.manual_seed(state.global_step)


def make_trainer(model, optimizer, folder=None, *callbacks, kind=Trainer, attached=True, **options):
    scratch = None if folder else tempfile.TemporaryDirectory()
    defaults = dict(
        num_train_epochs=2,
        per_device_train_batch_size=BATCH,
        max_grad_norm=0.0,
        lr_scheduler_type="constant",
        train_sampling_strategy="sequential",
        save_strategy="no",
        report_to="none",
        disable_tqdm=True,
        use_cpu=True,
    )
    data = options.pop("data", None) or examples()
    arguments = TrainingArguments(str(folder or scratch.name), **defaults | options)
    trainer = kind(
        model,
        arguments,
        train_dataset=data,
        eval_dataset=examples(8),
        optimizers=(optimizer, None),
        callbacks=list(callbacks),
    )
    trainer.remove_callback(PrinterCallback)
    trainer.scratch = scratch
    if attached:
        attach(trainer)
    return trainer


def plain_loop(name, model, window, clip=None, data=None, **options):
    """Two epochs, in which each step's loss is the mean over the labels of `window` batches."""
    data = data or examples()
    options = {"calibrate": True, **options} if name in ("ProxAdam", "ProxSOAP") else options
    optimizer = optimizer_for(name, model, module=model, **options)

    def closure(rows, size=BATCH):
        optimizer.zero_grad()
        items = sum((row["labels"][1:] >= 0).sum() for row in rows)
        batches = (default_data_collator(rows[i : i + size]) for i in range(0, len(rows), size))
        loss = sum(model(**batch, num_items_in_batch=items).loss for batch in batches)
        loss.backward()
        if clip:
            torch.nn.utils.clip_grad_norm_(model.parameters(), clip)
        return loss

    model.train()
    for step, start in enumerate([*range(0, len(data), window * BATCH)] * 2):
        torch.manual_seed(step)
        rows = data[start : start + window * BATCH]
        full = [lambda: closure(data)] * (name in WITH_FULL_GRADIENT)
        optimizer.step(lambda rows=rows: closure(rows), *full)
    if options.get("average", SETTINGS[name].get("average")):
        optimizer.apply_average()
    elif hasattr(optimizer, "apply_prox") and optimizer.last_step.prox_applied is False:
        optimizer.apply_prox()
    return optimizer


def weights(model):
    return {name: param.detach().clone() for name, param in model.named_parameters()}
