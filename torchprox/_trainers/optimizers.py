"""What a trainer's optimizers are, on the inside."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from torch import Tensor
from torch.optim import Optimizer

from torchprox.optim.base import ProxOptimizer, runner_of
from torchprox.optim.model_averager import ModelAverager
from torchprox.optim.operators import GroupOperators
from torchprox.optim.proximal.adaptive import AdaptiveOptimizer
from torchprox.optim.proximal.averaging import keeps_average
from torchprox.optim.skipping.template import ProxSkipping
from torchprox.optim.with_prox import WithProx


def params_of(optimizer: Optimizer) -> list[Tensor]:
    return [param for group in optimizer.param_groups for param in group["params"]]


def class_names(*objects: object) -> set[str]:
    """By name, since ``pytorch_lightning`` has classes of its own."""
    return {base.__name__ for instance in objects for base in type(instance).__mro__}


def reevaluates(optimizer: Any) -> bool:
    return runner_of(optimizer).algorithm.reevaluates


def probes(optimizer: ProxOptimizer) -> bool:
    algorithm = runner_of(optimizer).algorithm
    return algorithm.probes(optimizer.param_groups, optimizer.state, default=True)


def skipping(optimizer: Any) -> ProxSkipping | None:
    algorithm = runner_of(optimizer).algorithm if isinstance(optimizer, ProxOptimizer) else None
    return algorithm if isinstance(algorithm, ProxSkipping) else None


def model_averager(optimizer: Any) -> ModelAverager | None:
    """The part that runs this optimizer's rounds, if it has any."""
    if not isinstance(optimizer, ProxOptimizer):
        return None
    algorithm = runner_of(optimizer).algorithm
    is_local = algorithm.is_local(optimizer.param_groups)
    return algorithm.parts_of(ModelAverager)[0] if is_local else None


def is_ramping(optimizer: ProxOptimizer) -> bool:
    """Whether pruning has yet to reach its target."""
    parts = runner_of(optimizer).algorithm.parts_of(GroupOperators)
    return any(part.is_ramping(optimizer.param_groups) for part in parts)


def moving_params(optimizer: ProxOptimizer) -> list[Tensor]:
    """Those that a step or a final prox may change."""
    owed = runner_of(optimizer).algorithm.frozen_params_needing_prox(optimizer.param_groups)
    return [param for param in params_of(optimizer) if param.requires_grad or param in owed]


class Finish(NamedTuple):
    """What turns an optimizer's working weights into those to use: a prox, or an average."""

    optimizer: Optimizer
    preview: Callable[[], AbstractContextManager[None]]
    apply: Callable[[], None]


def finishes(optimizers: Iterable[Optimizer]) -> list[Finish]:
    """The final proxes and averages that would change the model now."""
    found = []
    for each in optimizers:
        groups = each.param_groups
        if isinstance(each, AdaptiveOptimizer) and keeps_average(groups):
            found.append(Finish(each, each.preview_average, each.apply_average))
        if isinstance(each, WithProx) and runner_of(each).algorithm.prox_is_pending(groups):
            found.append(Finish(each, each.preview_prox, each.apply_prox))
    return found
