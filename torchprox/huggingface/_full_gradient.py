"""The gradient over all the training data, through the Trainer's own ``training_step``."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from accelerate.utils import send_to_device
from torch import Tensor
from torch.utils import data

from torchprox._core import Ranks
from torchprox._core.full_closure import FullClosure, leading_dimension
from torchprox._core.patches import original, patched
from torchprox._trainers.gradients import rescale
from torchprox._trainers.optimizers import class_names
from torchprox._trainers.window import copied

_UNIFORM = {"RandomSampler", "SequentialSampler", "LengthGroupedSampler", "DistributedSampler"}
_UNIFORM |= {"BatchRebalanceSampler"}
"""The samplers that visit each sample once an epoch."""


class _Batch(NamedTuple):
    inputs: Any
    items: Tensor | None
    """The number of labels, if the Trainer's loss is a mean over those."""

    @property
    def size(self) -> int:
        if self.items is not None:
            return int(self.items.flatten()[0])
        is_mapping = isinstance(self.inputs, Mapping)  # A tokenizer's is no pytree.
        return leading_dimension(dict(self.inputs) if is_mapping else self.inputs)


class TrainerFullClosure(FullClosure):
    """Shows each batch as one of a window of equal ones, so that it is scaled as in training."""

    def __init__(self, trainer: Any, loader: Any, given: Iterable[Any] | None) -> None:
        super().__init__(trainer.model_wrapped, (), lambda _: None, count=lambda batch: batch.size)
        self._trainer, self._training_step = trainer, trainer.training_step
        self._train_loader, self._given = loader, given

    def _run(self, ranks: Ranks, optimized: Iterable[Tensor] = ()) -> Tensor:
        trainer, count = self._trainer, self._trainer.args.gradient_accumulation_steps
        self._loader = self._derived_loader(ranks) if self._given is None else self._given
        # FullClosure weighs the ranks' batches itself, each by its own labels.
        with (
            patched(trainer.args, average_tokens_across_devices=False),
            patched(trainer, current_gradient_accumulation_steps=count),
        ):
            loss = super()._run(ranks, optimized)
        if scaler := trainer.accelerator.scaler:
            params = dict.fromkeys([*self._module.parameters(), *optimized])
            rescale(scaler, (param.grad for param in params), -1)
        self.evaluations = math.ceil(self.evaluations / count)
        return loss

    def _derived_loader(self, ranks: Ranks) -> Iterable[Any]:
        """Accelerate's own pads the ranks with repeated samples."""
        loader = self._train_loader
        if not _is_uniform(loader):
            raise ValueError(
                "This optimizer needs one pass over all the training data, which cannot be derived "
                "from an iterable data set or a custom sampler. Pass a loader that yields each "
                "sample once: attach(trainer, full_loader=...)."
            )
        return data.DataLoader(
            loader.dataset,
            original(self._trainer, "_train_batch_size"),  # which auto_find_batch_size lowers
            sampler=data.DistributedSampler(loader.dataset, ranks.size, ranks.rank, shuffle=False),
            num_workers=loader.num_workers,
            collate_fn=loader.collate_fn,
        )

    def _batches(self, loader: Iterable[Any]) -> Iterator[_Batch]:
        trainer, device = self._trainer, self._trainer.args.device
        for batch in loader:
            (inputs,), items = trainer.get_batch_samples(iter([batch]), 1, device)
            # A batch with no label has a loss of 0/1, and no weight to speak of.
            items = None if items is None else items.clamp(min=1)
            yield _Batch(send_to_device(inputs, device), items)

    def _evaluate(self, batch: _Batch, weight: float) -> Tensor:
        accelerator, count = (
            self._trainer.accelerator,
            self._trainer.args.gradient_accumulation_steps,
        )
        backward, passes = accelerator.backward, []

        def weighted(loss: Tensor, **options: Any) -> None:
            passes.append(backward(loss * (weight * count), **options))

        items = None if batch.items is None else batch.items * count
        with patched(accelerator, backward=weighted):
            loss = self._training_step(self._module, copied(batch.inputs), items)
        if not passes:
            raise RuntimeError(
                "A full gradient weighs each batch in accelerator.backward, which this "
                "training_step has not called. Call self.accelerator.backward(loss) in it."
            )
        return loss * count


def _is_uniform(loader: Any) -> bool:
    if not hasattr(loader, "dataset") or isinstance(loader.dataset, data.IterableDataset):
        return False
    sampler = loader.batch_sampler
    while not _UNIFORM & class_names(sampler):  # through Accelerate's and torch's batching
        if not {"BatchSampler", "BatchSamplerShard"} & {type(sampler).__name__}:
            return False
        sampler = getattr(sampler, "batch_sampler", None) or sampler.sampler
    return True
