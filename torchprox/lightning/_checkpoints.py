"""What a Lightning checkpoint needs beyond the optimizer's state to resume exactly.

A checkpoint's ``state_dict`` is for use: sparse, feasible or averaged. What training goes on from
is under ``"torchprox"``: ``{"format_version", "local", "ranks"}``, and for each rank its
``"generators"``, its ``"iterate"`` and the callbacks' ``"averages"`` where those differ, and in
local training its ``"optimizers"`` and any usable ``"personal"`` weights. Checkpoints of weights
only have the last alone.
"""

import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchprox._core import Ranks, tensors
from torchprox._core.snapshot import Generators
from torchprox._trainers.optimizers import moving_params
from torchprox.lightning import _averaging as averaging
from torchprox.lightning import _personal as personal
from torchprox.lightning._optimizers import prox_optimizers
from torchprox.optim.base import runner_of
from torchprox.optim.saved_state import describe

KEY = "torchprox"
FORMAT_VERSION = 1

Checkpoint = dict[str, Any]


def trains_locally(trainer: Trainer) -> bool:
    return getattr(trainer.strategy, "_trains_locally", False)


def out_of_step(trainer: Trainer) -> bool:
    """Whether this rank is handling an error that the other ranks may know nothing of."""
    agreed = trains_locally(trainer) and isinstance(sys.exception(), SIGTERMException)
    return trainer.world_size > 1 and trainer.interrupted and not agreed


def dump(
    trainer: Trainer,
    dump_plain: Callable[[], Checkpoint],
    previewed: Callable[[], AbstractContextManager[bool]],
) -> Checkpoint:
    """A checkpoint with usable weights and every rank's own state. A collective."""
    if not prox_optimizers(trainer):
        return dump_plain()
    own: dict[str, Any] = {}
    local = trains_locally(trainer)
    with previewed() as differs:
        checkpoint = dump_plain()
        if differs:  # so far these tensors are the model's own
            state = checkpoint["state_dict"]
            state.update({k: v.clone() for k, v in state.items() if isinstance(v, Tensor)})
        if local and (weights := personal.of(trainer.lightning_module)):
            own["personal"] = _on_cpu(weights)
    if "optimizer_states" in checkpoint:
        own["generators"] = Generators.capture([_device(trainer)]).to_primitives()
        if local or differs:
            is_kept = local or trainer.is_global_zero
            for name, value in _moving_parts(trainer).items():
                whole = tensors.whole(value.detach())  # which takes every rank
                if is_kept:
                    own.setdefault("iterate", {})[name] = _on_cpu(whole)
        if differs and (averages := averaging.models(trainer)):
            own["averages"] = _on_cpu([dict(model.state_dict()) for model in averages])
        if local and not trainer.is_global_zero:  # the first rank's are in their usual place
            own["optimizers"] = _on_cpu(checkpoint["optimizer_states"])
    if own:
        ranks = _gathered(trainer, own)
        checkpoint[KEY] = {"format_version": FORMAT_VERSION, "local": local, "ranks": ranks}
    return checkpoint


def without_operators(checkpoint: Checkpoint) -> Checkpoint:
    """Finetuning callbacks save the optimizer's groups as they are, with our code in them."""
    for state in checkpoint.get("callbacks", {}).values():
        if isinstance(state, dict) and "internal_optimizer_metadata" in state:
            state["internal_optimizer_metadata"] = {
                number: [
                    g | {"prox": describe(g["prox"])} if callable(g.get("prox")) else g
                    for g in groups
                ]
                for number, groups in state["internal_optimizer_metadata"].items()
            }
    return checkpoint


@torch.no_grad()
def restore_personal(trainer: Trainer, checkpoint: Mapping[str, Any]) -> None:
    """For a test or a prediction: ``state_dict`` has the first rank's personal weights."""
    ranks, module = checkpoint.get(KEY, {}).get("ranks", []), trainer.lightning_module
    if len(ranks) == trainer.world_size:
        own = ranks[trainer.global_rank]
        if "personal" in own:
            personal.remember(module, own["personal"])
        saved = own.get("personal", own.get("iterate", {}))
        for name, param in personal.of(module).items():
            param.copy_(saved.get(name, param))


class Resume:
    """This rank's part of a loaded checkpoint."""

    def __init__(self, trainer: Trainer, checkpoint: Checkpoint) -> None:
        saved = checkpoint.get(KEY, {"format_version": FORMAT_VERSION, "local": False, "ranks": []})
        if saved["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"This checkpoint has torchprox format {saved['format_version']}, and this "
                f"torchprox reads up to {FORMAT_VERSION}. Upgrade torchprox."
            )
        ranks, self._trainer = saved["ranks"], trainer
        same_size = len(ranks) == trainer.world_size
        self._restarts = not same_size and (saved["local"] or trains_locally(trainer))
        self._own = ranks[trainer.global_rank] if same_size else {}
        self._iterate = {}
        if self._restarts:
            warnings.warn(
                f"This checkpoint holds the local state of {len(ranks)} ranks, and this run has "
                f"{trainer.world_size}. Training restarts from the averaged weights, with the "
                "control variates and local momentum at zero.",
                stacklevel=2,
            )
        elif ranks:
            self._iterate = self._own.get("iterate", ranks[0].get("iterate", {}))
        if "optimizers" in self._own:
            checkpoint["optimizer_states"] = self._own["optimizers"]

    @torch.no_grad()
    def restore(self) -> None:
        """Put back the iterate and the generators."""
        state = self._trainer.lightning_module.state_dict(keep_vars=True) if self._iterate else {}
        for name in self._iterate.keys() & state.keys():
            state[name].copy_(
                tensors.copy_like(self._iterate[name], state[name], state[name].dtype)
            )
        averages = zip(averaging.models(self._trainer), self._own.get("averages", ()), strict=False)
        for model, saved in averages:
            model.load_state_dict(saved)
        self.restore_generators()

    def restore_generators(self) -> None:
        if "generators" in self._own:
            Generators.from_primitives(self._own["generators"], _device(self._trainer)).restore()

    def adapt_optimizers(self) -> None:
        for optimizer in prox_optimizers(self._trainer) if self._restarts else ():
            runner_of(optimizer).algorithm.reset_local_state(
                optimizer.param_groups, optimizer.state.values()
            )


def _moving_parts(trainer: Trainer) -> dict[str, Tensor]:
    state = trainer.lightning_module.state_dict(keep_vars=True)
    moving = {param for each in prox_optimizers(trainer) for param in moving_params(each)}
    return {
        name: value
        for name, value in state.items()
        if isinstance(value, Tensor)
        and (value.requires_grad or value in moving or not isinstance(value, torch.nn.Parameter))
    }


def _device(trainer: Trainer) -> torch.device:
    return trainer.strategy.root_device


def _on_cpu(values: Any) -> Any:
    return tree_map_only(Tensor, lambda tensor: tensor.detach().to("cpu", copy=True), values)


def _gathered(trainer: Trainer, own: dict[str, Any]) -> list[dict[str, Any]]:
    """Every rank's entry, on the first. By gloo, since NCCL would put them all on its GPU."""
    ranks = [own] * trainer.world_size
    if trainer.world_size > 1:
        group = None if Ranks().takes_cpu_tensors else _gloo_beside(dist.group.WORLD)
        dist.gather_object(own, ranks if trainer.is_global_zero else None, dst=0, group=group)
    return ranks


@lru_cache(maxsize=1)
def _gloo_beside(world: Any) -> Any:
    return dist.new_group(backend="gloo")
