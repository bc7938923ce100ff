"""Applies each group's prox operator, with all ``Consensus`` groups in one all-reduce."""

import gc
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchprox._core import tensors
from torchprox._core.tensors import Vector
from torchprox._core.weights import Group, Weights
from torchprox.optim.report import StepReport
from torchprox.prox import Consensus, Function, Inexact, ProxOperator
from torchprox.solvers import Solution

Prox = ProxOperator | Callable[[Tensor, float], Tensor] | None


@dataclass(frozen=True)
class ProxResult:
    """New weights and buffers, none of them installed yet, and what they cost."""

    point: Vector
    buffers: Vector
    buffer_means: Vector
    solves: list[Solution] = field(default_factory=list)
    bytes_sent: int = 0
    stop: bool = False
    consensus_distance: float | None = None

    def added_to(self, report: StepReport) -> StepReport:
        report = replace(report, consensus_distance=self.consensus_distance)
        if not self.solves:
            return report
        iterations = sum(solve.iterations for solve in self.solves) + (report.inner_iterations or 0)
        reasons = [solve.reason for solve in self.solves]
        reasons += [report.stop_reason] if report.stop_reason else []
        worst = min(reasons, key=lambda reason: bool(reason.converged))
        return replace(report, inner_iterations=iterations, stop_reason=worst)


def apply(
    weights: Weights,
    centers: Vector,
    taus: list[float],
    buffers: Vector,
    *,
    tag: int,
    stop: bool = False,
) -> ProxResult:
    point, solves = list(centers), []
    shared: list[int] = []
    for (group, block), tau in zip(weights.blocks, taus, strict=True):
        prox = group["prox"]
        if isinstance(prox, Consensus):
            shared += range(block.start, block.stop)
        elif isinstance(prox, Inexact):
            point[block], solve = prox._solve(centers[block], tau)
            solves.append(solve)
        elif prox is not None:
            operator = prox if isinstance(prox, ProxOperator) else Function(prox)
            point[block] = tensors.conform(operator(centers[block], tau), centers[block], "prox")

    consensus = consensus_of([group for group, _ in weights.blocks])
    if consensus is None:
        return ProxResult(point, buffers, buffers, solves)
    outcome = consensus._round([centers[index] for index in shared] + buffers, tag=tag, stop=stop)
    for index, mean in zip(shared, outcome.means, strict=False):
        point[index] = mean
    buffer_means = outcome.means[len(shared) :]
    return ProxResult(point, buffers, buffer_means, solves, outcome.bytes_sent, outcome.stop)


def consensus_of(groups: list[Group]) -> Consensus | None:
    return next((g["prox"] for g in groups if isinstance(g["prox"], Consensus)), None)


def float_buffers(module: nn.Module) -> Vector:
    """The floating-point buffers that a checkpoint holds, which leaves caches out."""
    found = [
        buffer
        for owner in module.modules()
        for name, buffer in owner._buffers.items()
        if buffer is not None and name not in owner._non_persistent_buffers_set
    ]
    return [buffer for buffer in dict.fromkeys(found) if buffer.is_floating_point()]


def check_option(prox: Any) -> None:
    if prox is not None and (isinstance(prox, type) or not callable(prox)):
        raise TypeError(
            f"prox must be an operator such as prox.L1(0.1), a function or None, but got {prox!r}."
        )


def check_params(group: Group, groups: list[Group]) -> None:
    prox, params = group["prox"], group["params"]
    if prox is None:
        return
    if any(map(tensors.is_sharded, params)) and not getattr(prox, "elementwise", False):
        raise ValueError(
            f"{type(prox).__name__} needs whole tensors, but these parameters are sharded. Use an "
            "elementwise operator (L1, ElasticNet, Box), or do not shard the model."
        )
    if isinstance(prox, ProxOperator):
        prox.check([param for param in params if param.requires_grad])
    first = consensus_of(groups)
    if isinstance(prox, Consensus) and first is not None and prox._ranks != first._ranks:
        raise ValueError("All Consensus groups of one optimizer must use the same process group.")


def refuse_gradient_averaging(params: list[Tensor]) -> None:
    """Raise if DDP holds these parameters. It leaves no mark on them, so this has to search."""
    ours = set(params)
    for candidate in gc.get_objects():
        if issubclass(type(candidate), DistributedDataParallel) and _averages(candidate, ours):
            raise RuntimeError(
                "Consensus saves nothing under DistributedDataParallel, which averages the "
                "gradients in every step. Pass the bare model's parameters and do not wrap it; "
                "in Lightning, use Trainer(strategy=torchprox.lightning.LocalStrategy())."
            )


def _averages(wrapper: DistributedDataParallel, params: set[Tensor]) -> bool:
    return hasattr(wrapper, "reducer") and not params.isdisjoint(wrapper.parameters())
