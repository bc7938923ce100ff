"""The gradient over all the training data, through the module's own ``training_step``."""

import copy
import math
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from lightning.fabric.utilities.data import sized_len
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm
from lightning.pytorch.utilities import CombinedLoader
from lightning.pytorch.utilities.data import extract_batch_size
from torch import Tensor
from torch.utils import data
from torch.utils._pytree import tree_leaves, tree_map

from torchprox._core import Ranks
from torchprox._core.full_closure import FullClosure, leading_dimension
from torchprox._core.loaders import listed_samples, single_pass
from torchprox._trainers.optimizers import class_names
from torchprox.lightning._recording import LoaderSource, Recording


class TrainerFullClosure(FullClosure):
    """Passes each batch through the Trainer's batch hooks, behind a progress bar."""

    def __init__(self, recording: Recording, with_index: bool) -> None:
        assert recording.trainer.strategy.model is not None
        super().__init__(recording.trainer.strategy.model, (), self._forward, count=count_samples)
        self._recording = recording
        self._with_index = with_index

    def _run(self, ranks: Ranks, optimized: Iterable[Tensor] = ()) -> Tensor:
        self._loader = self._choose_loader(ranks)
        loss = super()._run(ranks, optimized)
        # One evaluation is what one step's batch costs, however many micro-batches that is.
        self.evaluations = math.ceil(
            self.evaluations / self._recording.trainer.accumulate_grad_batches
        )
        return loss

    def _choose_loader(self, ranks: Ranks) -> Iterable[Any]:
        source, trainer = self._recording.full_loader, self._recording.trainer
        if source is not None:
            loaders = source if isinstance(source, Iterable) else source()
            return _Combined(loaders, ranks) if _is_several(loaders) else loaders
        loader = trainer.train_dataloader
        if not isinstance(loader, data.DataLoader) or not (
            hasattr(loader.dataset, "full_loader") or listed_samples(loader, ranks) is not None
        ):
            raise ValueError(
                "This optimizer needs one pass over all the training data, which cannot be derived "
                "from an iterable data set, a custom sampler or several loaders. Pass a loader "
                "that yields each sample once: ProxCallback(full_loader=...)."
            )
        if self._recording.hooks_edit_batches:
            raise ValueError(
                "on_train_batch_start edits the batch, and a full gradient does not run that hook. "
                "Move the edit into on_after_batch_transfer or training_step."
            )
        sampler = loader.sampler
        in_order = type(sampler) is data.SequentialSampler or not getattr(sampler, "shuffle", True)
        if in_order and trainer.num_training_batches < len(loader):  # the rest is never trained on
            seen = int(trainer.num_training_batches) * (loader.batch_size or 1)
            loader = copy.copy(loader)
            vars(loader)["sampler"] = data.SubsetRandomSampler(list(islice(sampler, seen)))
        return loader

    def _batches(self, loader: Iterable[Any]) -> Iterator[Any]:
        trainer, module = self._recording.trainer, self._recording.module
        bar = trainer.progress_bar_callback
        visible = bar is not None and trainer.is_global_zero and getattr(bar, "is_enabled", True)
        total = sized_len(loader)
        with Tqdm(desc="Full gradient", total=total, leave=False, disable=not visible) as progress:
            for batch in loader:
                batch = trainer.precision_plugin.convert_input(batch)
                batch = module._on_before_batch_transfer(batch, dataloader_idx=0)
                yield trainer.strategy.batch_to_device(batch, dataloader_idx=0)
                progress.update()

    def _forward(self, batch: Any) -> Tensor | None:
        return self._recording.forward(
            *((batch, self.evaluations) if self._with_index else (batch,))
        )

    def _backward(self, loss: Tensor) -> None:
        self._recording.backward(loss)


class _Combined:
    """Several loaders side by side, as in training, and apart from the running epoch."""

    def __init__(self, loaders: Any, ranks: Ranks) -> None:
        if "CombinedLoader" not in class_names(loaders):
            loaders = CombinedLoader(loaders, "max_size_cycle")  # as the Trainer does
        fresh = tree_map(lambda part: single_pass(part, ranks)[0], loaders.iterables)
        self._loader = CombinedLoader(fresh, loaders._mode)
        iter(self._loader)  # which gives it a length

    def __len__(self) -> int:
        return len(self._loader)

    def __iter__(self) -> Iterator[Any]:
        return (batch for batch, *_ in self._loader)


def check_source(source: LoaderSource) -> None:
    if isinstance(source, Iterator) and not _is_several(source):
        raise TypeError("full_loader is an iterator, good for one pass. Pass a DataLoader.")


def _is_several(loaders: Any) -> bool:
    if isinstance(loaders, dict | list | tuple) and loaders:
        return all(isinstance(leaf, data.DataLoader) for leaf in tree_leaves(loaders))
    return "CombinedLoader" in class_names(loaders)


def count_samples(batch: Any) -> int:
    try:
        return leading_dimension(batch)
    except TypeError:  # Lightning also looks into dataclasses and custom mappings
        return extract_batch_size(batch)
