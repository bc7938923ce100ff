"""The ways to train a sparse net, and the options over which the peers are tuned."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

import torchprox
from benchmarks import tuning
from benchmarks.sparsity.magnitude import RAMPS, SCORES, MagnitudePruning
from benchmarks.sparsity.tasks import DENSE, LEVELS, Level
from benchmarks.tuning import Axes

RAMP_END = 0.6
"""The share of the run by which the target is reached, as the manual advises."""


@dataclass(frozen=True)
class Job:
    pruned: list[Tensor]
    others: list[Tensor]
    level: Level
    steps: int


def ours(kind: Callable[..., Optimizer], job: Job) -> Optimizer:
    steps, fraction = round(RAMP_END * job.steps), job.level.fraction
    prox: Any = torchprox.prox.Sparsity(fraction, steps=steps) if fraction else None
    if job.level.two_of_four:
        prox = torchprox.prox.NofM(steps=steps)
    return kind([{"params": job.pruned, "prox": prox}, {"params": job.others}])


def adamw(job: Job, lr: float, decay: float, **pruning: Any) -> Optimizer:
    groups = [{"params": job.pruned, "weight_decay": decay, **pruning}, {"params": job.others}]
    return torch.optim.AdamW(groups, lr, (0.9, 0.99), weight_decay=0, fused=True)


def magnitude(job: Job, lr: float, decay: float, end: float, ramp: str, layers: str) -> Optimizer:
    optimizer = adamw(job, lr, decay)
    if job.level.fraction:
        hook = MagnitudePruning(job.pruned, job.level, round(end * job.steps), ramp, layers)
        optimizer.register_step_post_hook(hook)
    return optimizer


def torchao(job: Job, lr: float, decay: float, end: float, layers: str) -> Optimizer:
    """Its pruned weights train on, unseen, until the masks are frozen at ``end``."""
    from torchao.prototype.pat.optim import PruneOptimizer  # which takes seconds

    pruning: dict[str, Any] = dict(
        prox_type="GlobalMinSparsityConstraint" if layers == "global" else "MinSparsityConstraint",
        min_sparsity=job.level.fraction,
        min_sparsity_schedule=True,
        k=1,
    )
    if job.level.two_of_four:
        pruning = dict(prox_type="NMSparseConstraint", n_nonzero=2, k=4)
    base = adamw(job, lr, decay, group_type="KElementGrouper", **pruning)
    return PruneOptimizer(
        base, warmup_steps=job.steps // 20, healing_start_step=round(end * job.steps)
    )


@dataclass(frozen=True)
class Method(tuning.Method):
    levels: tuple[str, ...] = tuple(LEVELS)

    def axes_at(self, level: Level) -> Axes:
        """Those that make a difference there."""
        idle = {"layers", "ramp"} if level.two_of_four else set()
        idle |= set() if level.fraction else {"layers", "ramp", "end"}
        return {option: values for option, values in self.axes.items() if option not in idle}


_START = dict(lr=0.01, decay=0.1, end=RAMP_END)
_AXES: dict[str, Any] = dict(
    lr=(0.001, 0.0025, 0.005, 0.01, 0.02, 0.04, 0.08, 0.16, 0.32),
    decay=(0.0, 0.02, 0.1, 0.3, 1.0),
    end=(0.2, 0.4, RAMP_END, 0.8, 0.95),
)
METHODS = {
    "prox-soap": Method("ProxSOAP", partial(ours, torchprox.ProxSOAP)),
    "prox-adam": Method("ProxAdam", partial(ours, torchprox.ProxAdam)),
    "magnitude": Method(
        "Magnitude pruning",
        magnitude,
        dict(_START, ramp="cubic", layers="LAMP"),
        dict(_AXES, layers=tuple(SCORES), ramp=tuple(RAMPS)),
        finalists=3,
    ),
    "torchao": Method(
        "torchao",
        torchao,
        dict(_START, layers="global"),
        dict(_AXES, layers=("uniform", "global")),
        tuple(level for level in LEVELS if level != DENSE),
        finalists=3,
    ),
}
PEERS = ("magnitude", "torchao")
