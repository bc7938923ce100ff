"""Rebuilds a training loader so that it visits every sample exactly once."""

import copy
from collections.abc import Iterable
from typing import Any

import torch
from torch.utils import data

from torchprox._core.ranks import Ranks


def single_pass(loader: Iterable[Any], ranks: Ranks) -> tuple[Iterable[Any], bool]:
    """This rank's part of one pass, and whether it counts.

    A rank that is left without samples gets a stand-in batch, which does not count. Loaders
    whose samples cannot be listed are taken as they are.
    """
    if not isinstance(loader, data.DataLoader):
        return loader, True
    if isinstance(loader.sampler, data.WeightedRandomSampler):
        raise ValueError(
            "A WeightedRandomSampler gives no exact full gradient. Use a loader that visits each "
            "sample once and weight the loss, or see torchprox.sampling."
        )
    if hasattr(loader.dataset, "full_loader"):
        return _pass_over_sampling(loader, ranks)
    indices = listed_samples(loader, ranks)
    if indices is None:
        return loader, True

    # Iterating the original would restart its persistent workers in the middle of an epoch.
    fresh = copy.copy(loader)
    visited = indices or [0]
    vars(fresh).update(
        sampler=visited,
        batch_sampler=_batched(visited, loader.batch_size) if loader.batch_size else None,
        generator=torch.Generator(),
        persistent_workers=False,
        _iterator=None,
    )
    return fresh, bool(indices)


def listed_samples(loader: data.DataLoader[Any], ranks: Ranks) -> list[int] | None:
    """The samples that are this rank's to visit, or None if the sampler is not one we know."""
    sampler: Any = loader.sampler
    if loader.batch_size is None and loader.batch_sampler is not None:
        return None
    if isinstance(sampler, data.DistributedSampler) and sampler.dataset is loader.dataset:
        if ranks.size == 1:  # local training: the objective is this rank's own shard
            return sorted(sampler)
        return list(range(sampler.rank, len(loader.dataset), sampler.num_replicas))  # type: ignore[arg-type]
    if type(sampler) in (data.SequentialSampler, data.RandomSampler):
        return list(range(len(sampler.data_source)))
    if type(sampler) is data.SubsetRandomSampler:
        return [int(index) for index in sampler.indices]
    return None


def _pass_over_sampling(loader: Any, ranks: Ranks) -> tuple[Iterable[Any], bool]:
    options = {"num_workers": loader.num_workers, "worker_init_fn": loader.worker_init_fn}
    if ranks.size > 1 and isinstance(loader.sampler, data.DistributedSampler):
        part = loader.dataset.full_loader(rank=ranks.rank, world_size=ranks.size, **options)
        return (part, True) if len(part) else (loader.dataset.full_loader(**options), False)
    return loader.dataset.full_loader(**options), True


def _batched(indices: list[int], size: int) -> list[list[int]]:
    batches = [indices[start : start + size] for start in range(0, len(indices), size)]
    if size > 1 and len(batches) > 1 and len(batches[-1]) == 1:  # BatchNorm refuses one sample
        batches[-2:] = [batches[-2] + batches[-1]]
    return batches
