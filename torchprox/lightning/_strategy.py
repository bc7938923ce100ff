"""Training across ranks with no gradient all-reduce."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.overrides.distributed import _sync_module_states
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.trainer.states import RunningStage
from torch.utils.data import DistributedSampler

from torchprox._core import tensors
from torchprox._core.coins import derive_seed
from torchprox._core.patches import original, patched
from torchprox._trainers.optimizers import model_averager
from torchprox.lightning import _checkpoints as checkpoints
from torchprox.lightning import _personal as personal
from torchprox.lightning._callback import ProxCallback
from torchprox.lightning._signals import SignalRelay


class LocalStrategy(DDPStrategy):
    """Launches ranks as DDP does, but lets them talk only in the optimizer's rounds.

    It is for ``LocalProxSOAP``, ``LocalLSVRP``, ``Scaffnew``, ``GradSkip`` and other optimizers
    with ``prox.Consensus()``, and takes ``DDPStrategy``'s arguments. Each rank keeps one shard of
    the data for the whole run. Validation and a checkpoint's weights use the average over ranks,
    and checkpoints also hold each rank's own state. After a SIGTERM, or SLURM's call to requeue,
    all ranks act together at the next round. It adds a ``ProxCallback`` if the Trainer has none.
    """

    strategy_name = "torchprox_local"
    _trains_locally = True

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self._ddp_kwargs or self._ddp_comm_hook:
            given = [*self._ddp_kwargs, *(["ddp_comm_hook"] if self._ddp_comm_hook else [])]
            raise TypeError(f"LocalStrategy builds no DistributedDataParallel. Leave out {given}.")
        self._patches = ExitStack()
        self._followed: list[tuple[Any, int]] = []

    def setup_environment(self) -> None:
        callbacks = self._trainer.callbacks  # type: ignore[attr-defined]
        if not any(isinstance(callback, ProxCallback) for callback in callbacks):
            callbacks.insert(0, ProxCallback())
        super().setup_environment()

    def configure_ddp(self) -> None:
        assert self.model is not None
        _sync_module_states(self.model)

    def setup(self, trainer: Trainer) -> None:
        # Setting up broadcasts the first rank's weights, also for a test after the fit.
        own = list(personal.of(trainer.lightning_module).values())
        saved = tensors.clone(own)
        super().setup(trainer)
        tensors.put_back_(own, saved)
        if trainer.state.fn != "fit" or self.world_size == 1:
            return
        if getattr(trainer, "_val_check_time_interval", None) is not None:
            raise ValueError(
                "Under LocalStrategy the ranks are at different steps at any time, so they would "
                "not validate together. Give val_check_interval as a number of batches."
            )
        self._vote, self._followed = SignalRelay(trainer), []
        self._follow_optimizers()
        self._patches.enter_context(self._vote.installed())
        data = trainer._data_connector  # which has no switch for dealing the shards only once
        resolve = partial(_fixed_sampler, original(data, "_resolve_sampler"))
        self._patches.enter_context(patched(data, _resolve_sampler=resolve))

    def load_model_state_dict(self, checkpoint: Mapping[str, Any], strict: bool = True) -> None:
        super().load_model_state_dict(checkpoint, strict)
        if self._trainer.state.fn != "fit":  # no callback hears of a checkpoint of weights only
            checkpoints.restore_personal(self._trainer, checkpoint)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self.world_size > 1:
            self._follow_optimizers()

    def on_train_start(self) -> None:
        sampler: Any = getattr(self._trainer.train_dataloader, "sampler", None)
        if type(sampler) is DistributedSampler and sampler.shuffle:
            warnings.warn(
                "A shuffling DistributedSampler deals new shards in each epoch, which outdates the "
                "control variates. Leave the sampler out, and LocalStrategy deals them once.",
                stacklevel=2,
            )

    def teardown(self) -> None:
        self._patches.close()
        super().teardown()

    def save_checkpoint(self, checkpoint: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        if self._failed_alone:
            warnings.warn(
                "No checkpoint is saved after an error, since the other ranks' state cannot be "
                "collected. Resume from the last one.",
                stacklevel=2,
            )
            return
        super().save_checkpoint(checkpoint, *args, **kwargs)

    def barrier(self, *args: Any, **kwargs: Any) -> None:
        if not self._failed_alone:
            super().barrier(*args, **kwargs)

    def _follow_optimizers(self) -> None:
        """Callbacks may swap them, or add groups, in the middle of a run."""
        current = [(optimizer, len(optimizer.param_groups)) for optimizer in self.optimizers]
        if current == self._followed:
            return
        for optimizer in self.optimizers:
            if (rounds := model_averager(optimizer)) is None:
                raise ValueError(
                    f"Under LocalStrategy, {type(optimizer).__name__} would train a separate model "
                    "on each rank. Use LocalProxSOAP, LocalLSVRP, Scaffnew or GradSkip, or "
                    "strategy='ddp'."
                )
            self._patches.enter_context(patched(rounds, stop_signal=self._vote))
        personal.learn(self._trainer.lightning_module, self.optimizers)
        self._followed = current

    @property
    def _trainer(self) -> Trainer:
        assert self.lightning_module is not None
        return self.lightning_module.trainer

    @property
    def _failed_alone(self) -> bool:
        trainer = getattr(self.lightning_module, "_trainer", None)
        return trainer is not None and checkpoints.out_of_step(trainer)


class _FixedShard(DistributedSampler[int]):
    """Deals the samples once, and shuffles within this rank's hand from epoch to epoch."""

    def __iter__(self) -> Iterator[int]:
        with patched(self, epoch=0):
            shard = list(super().__iter__())
        if not self.shuffle:
            return iter(shard)
        generator = torch.Generator().manual_seed(derive_seed(self.seed, self.epoch, self.rank))
        return (shard[i] for i in torch.randperm(len(shard), generator=generator).tolist())


def _fixed_sampler(resolve: Any, dataloader: Any, shuffle: bool, mode: Any = None) -> Any:
    sampler = resolve(dataloader, shuffle=shuffle, mode=mode)
    if mode != RunningStage.TRAINING or sampler is dataloader.sampler:
        return sampler
    if type(sampler) is not DistributedSampler:
        raise ValueError(
            "LocalStrategy cannot cut a custom sampler into fixed shards. Give each rank its own "
            "loader, and pass Trainer(use_distributed_sampler=False)."
        )
    return _FixedShard(
        sampler.dataset, sampler.num_replicas, sampler.rank, sampler.shuffle, sampler.seed
    )
