"""Fine-tunes under the Trainer, and measures the model that ``from_pretrained`` opens."""

import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from transformers import PrinterCallback, Trainer, TrainingArguments

import torchprox
from benchmarks.records import Record, Records
from benchmarks.shrinking.magnitude import SCORES, UnitPruning
from benchmarks.sparsity.methods import RAMP_END
from benchmarks.sweep.tasks import WORDNET, glosses, hub, pretrained
from benchmarks.tuning import TUNING_SEED, Method, Setting, walk
from torchprox.huggingface import attach, pruning_groups, shrink

STEPS, BATCH, FRACTION = 200, 32, 0.75
DENSE = "dense"


def ours(model: Any, steps: int) -> Optimizer:
    return torchprox.ProxAdam(pruning_groups(model, units=FRACTION, steps=round(RAMP_END * steps)))


def dense(model: Any, steps: int) -> Optimizer:
    return torchprox.ProxAdam(torchprox.param_groups(model))


def magnitude(
    kind: Callable[..., Optimizer], model: Any, steps: int, end: float, score: str, **options: Any
) -> Optimizer:
    optimizer = kind(torchprox.param_groups(model), **options)
    optimizer.register_step_post_hook(UnitPruning(model, FRACTION, round(end * steps), score))
    return optimizer


_START = dict(end=RAMP_END, score="product")
_AXES: dict[str, Any] = dict(end=(0.0, 0.3, RAMP_END, 0.8), score=tuple(SCORES))
METHODS = {
    "ours": Method("`pruning_groups`, ProxAdam", ours),
    "magnitude": Method(
        "Magnitude, ProxAdam", partial(magnitude, torchprox.ProxAdam), _START, _AXES
    ),
    "magnitude-adamw": Method(
        "Magnitude, AdamW",
        partial(magnitude, partial(torch.optim.AdamW, fused=True)),
        dict(_START, lr=4e-4),
        dict(lr=(5e-5, 1e-4, 2e-4, 4e-4, 8e-4, 1.6e-3), **_AXES),
    ),
    DENSE: Method("Not pruned, ProxAdam", dense),
}


@dataclass(frozen=True)
class Runs(Records):
    steps: int = STEPS

    def get(self, method: str, setting: Setting, seed: int) -> Record:
        """Return a run's record, after training if the file lacks it."""
        record: Record = dict(method=method, setting=setting, seed=seed)
        if known := self.records(**record):
            return known[0]
        record |= train(self.steps, **record)
        self.add(record)
        return record

    def tune(self, method: str) -> Setting:
        def error(setting: Setting) -> float:
            return self.get(method, setting, TUNING_SEED)["validation_loss"]

        return walk(METHODS[method].start, METHODS[method].axes, error)


def load_model() -> Any:
    model = hub.load(
        "BertForSequenceClassification", pretrained.MODEL, num_labels=glosses.CATEGORIES
    )
    model.resize_token_embeddings(pretrained.VOCABULARY)
    return model


def train(steps: int, method: str, setting: Setting, seed: int) -> Record:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(seed)
    model, splits = load_model(), pretrained.tokens(WORDNET)
    optimizer = METHODS[method].apply(model, steps, **setting)
    with tempfile.TemporaryDirectory() as folder:
        arguments = TrainingArguments(
            folder,
            max_steps=steps,
            per_device_train_batch_size=BATCH,
            warmup_steps=steps // 20,
            seed=seed,
            save_strategy="no",
            logging_strategy="no",
            disable_tqdm=True,
            use_cpu=True,
        )
        data = torch.utils.data.StackDataset(**_inputs(*splits["train"]))
        trainer = Trainer(model, arguments, train_dataset=data, optimizers=(optimizer, None))
        trainer.remove_callback(PrinterCallback)
        if isinstance(optimizer, torchprox.ProxOptimizer):
            attach(trainer)
        trainer.train()
        (model if method == DENSE else shrink(model)).save_pretrained(folder)
        opened = type(model).from_pretrained(folder)
        return _measure(model.eval(), opened, splits)


def _inputs(codes: Tensor, labels: Tensor) -> dict[str, Any]:
    return {"input_ids": codes, "attention_mask": codes != 0, "labels": labels}


@torch.no_grad()
def _measure(trained: Any, opened: Any, splits: Any) -> Record:
    test = _inputs(*splits["test"])
    outputs, batch = opened(**test), {name: column[:BATCH] for name, column in test.items()}
    # The two take turns, so that a slow spell of the machine hits both.
    turns = [[_seconds(model, batch) for model in (trained, opened)] for _ in range(10)]
    before, after = map(min, zip(*turns, strict=True))
    return {
        "validation_loss": round(opened(**_inputs(*splits["validation"])).loss.item(), 5),
        "test_loss": round(outputs.loss.item(), 5),
        "accuracy": round(
            100 * (outputs.logits.argmax(1) == test["labels"]).double().mean().item(), 2
        ),
        "difference": (outputs.logits - trained(**test).logits).abs().max().item(),
        "weights": opened.num_parameters(exclude_embeddings=True),
        "speed": round(before / after, 3),
    }


def _seconds(model: Any, batch: dict[str, Tensor]) -> float:
    start = time.process_time()
    model(**batch)
    return time.process_time() - start
