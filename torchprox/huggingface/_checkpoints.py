"""What a Trainer's checkpoint needs beyond the optimizer's state to resume exactly.

Its model is for use: sparse, feasible or averaged. Where training goes on from other weights,
``torchprox.pt`` beside it holds ``{"format_version", "iterate"}``, with each tensor under its place
among the optimizer's parameters.
"""

from pathlib import Path
from typing import Any

import torch

from torchprox._core import tensors
from torchprox._trainers.optimizers import finishes, moving_params, params_of
from torchprox.optim.base import ProxOptimizer, runner_of
from torchprox.optim.proximal.adaptive import AdaptiveOptimizer

FILE = "torchprox.pt"
FORMAT_VERSION = 1


def save(trainer: Any, optimizer: ProxOptimizer, folder: str) -> None:
    """Called on every rank, just before the Trainer saves the optimizer."""
    if isinstance(optimizer, AdaptiveOptimizer):
        optimizer.train()  # A callback may have evaluated by itself.
    if trainer.is_fsdp_enabled:  # which saves the working weights beside the optimizer anyway
        return
    path, iterate = Path(folder) / FILE, {}
    moving = set(moving_params(optimizer)) if finishes([optimizer]) else set()
    for index, param in enumerate(params_of(optimizer)):
        if param in moving:
            whole = tensors.whole(param.detach())  # which takes every rank
            if trainer.args.should_save:
                iterate[index] = whole.to("cpu", copy=True)
    if iterate:
        torch.save({"format_version": FORMAT_VERSION, "iterate": iterate}, path)
    elif trainer.args.should_save:
        path.unlink(missing_ok=True)  # of an earlier run in the same folder
    if runner_of(optimizer).algorithm.layout.is_spread and not trainer.args.should_save:
        optimizer.state_dict()  # a collective, which the Trainer calls on the saving ranks alone


@torch.no_grad()
def load(optimizer: ProxOptimizer, folder: str) -> None:
    if not (path := Path(folder) / FILE).exists():
        return
    saved, params = torch.load(path, weights_only=True), dict(enumerate(params_of(optimizer)))
    if saved["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format {saved['format_version']}, and this torchprox reads up to "
            f"{FORMAT_VERSION}. Upgrade torchprox."
        )
    iterate = saved["iterate"].items()
    if any(index not in params or params[index].shape != x.shape for index, x in iterate):
        raise ValueError(f"{path} belongs to another model. Build the same model and groups.")
    for index, x in iterate:
        params[index].copy_(tensors.copy_like(x, params[index], params[index].dtype))
