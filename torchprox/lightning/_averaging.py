"""Keeps the models of weight-averaging callbacks feasible, and equal on all ranks."""

import torch
from lightning.pytorch import Trainer
from torch import nn

from torchprox._core import Group, Vector, tensors
from torchprox._trainers.optimizers import class_names
from torchprox.lightning._optimizers import prox_optimizers
from torchprox.optim.model_averager import consensus_ranks, float_buffers
from torchprox.prox import Box, Consensus, L2Ball, Simplex
from torchprox.prox._consensus import average

_CALLBACKS = {"WeightAveraging", "StochasticWeightAveraging"}


def refuse_what_averaging_undoes(trainer: Trainer, groups: list[Group]) -> None:
    """A mean of points that meet a convex constraint meets it too. Zeros do not survive a mean."""
    if not _CALLBACKS & class_names(*trainer.callbacks):  # type: ignore[attr-defined]
        return
    if consensus_ranks(groups):
        survives = all(isinstance(group["prox"], Consensus) for group in groups)
    else:
        survives = all(isinstance(g.get("prox"), Box | L2Ball | Simplex | None) for g in groups)
    if not survives:
        raise ValueError(
            f"A weight-averaging callback would replace {groups[0]['optimizer']}'s sparse, "
            "low-rank or personal weights by a mean that is none of these. Leave it out, and decay "
            "the learning rate instead. It does work with Box, L2Ball, Simplex and Consensus."
        )


@torch.inference_mode(False)
@torch.no_grad()
def projection(trainer: Trainer, with_module: bool) -> tuple[Vector, Vector]:
    """The averages' tensors, and the nearest ones that are feasible and equal on all ranks.

    The callbacks also average the steps between proxes, which stray a little.
    """
    live: Vector = []
    projected: Vector = []
    for model in models(trainer) + [trainer.lightning_module] * with_module:
        twins = dict(zip(trainer.lightning_module.parameters(), model.parameters(), strict=False))
        for optimizer in prox_optimizers(trainer):
            for group in optimizer.param_groups:
                x = [
                    tensors.plain(twins[p])
                    for p in group["params"]
                    if p.requires_grad and p in twins
                ]
                if x and group.get("prox") is not None:
                    live, projected = live + x, [*projected, *group["prox"](_wide(x), 0.0)]
            if (ranks := consensus_ranks(optimizer.param_groups)) and (
                buffers := float_buffers(model)
            ):
                live, projected = live + buffers, projected + average(buffers, ranks).means
    return live, projected


def models(trainer: Trainer) -> list[nn.Module]:
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    held = (each._average_model for each in callbacks if _CALLBACKS & class_names(each))
    return [model for model in held if model is not None]


def _wide(x: Vector) -> Vector:
    return [tensor.to(tensors.working_dtype(tensor)) for tensor in x]
