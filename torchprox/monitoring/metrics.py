"""The scalars that are logged under ``prox/``."""

from collections.abc import Iterable
from dataclasses import fields

import torch
from torch import Tensor, nn

from torchprox._core import Space, tensors
from torchprox.monitoring.zeros import shares_of_zeros
from torchprox.optim.base import ProxOptimizer, runner_of
from torchprox.optim.report import StepReport

Reference = nn.Module | Iterable[Tensor]

_UNLOGGED = ("loss", "evaluations", "stop_reason", "prox_applied", "step_sizes", "group_step_sizes")
_SELDOM = ("consensus_distance", "gradient_change")
"""Metrics of rounds and of probes, which seldom fall on a logged step. The latest are logged."""
_REPORTED = ("converged", *(f.name for f in fields(StepReport) if f.name not in _UNLOGGED))


class StepMetrics:
    """Follows one optimizer, and computes the costly metrics only for steps that are logged."""

    def __init__(self, optimizer: ProxOptimizer, reference: dict[Tensor, Tensor] | None) -> None:
        self.optimizer = optimizer
        self._runner = runner_of(optimizer)
        self._reference = reference
        self._start: dict[Tensor, Tensor] = {}
        self._seen = optimizer.last_step
        self._latest: dict[str, float] = {}
        self._zeros: dict[str, float] = {}

    def before_step(self, logged: bool) -> None:
        self._runner.watched, self._runner.logs_next_step = True, logged
        for param in self._params():
            if param not in self._start:
                self._start[param] = tensors.plain(param).detach().clone()

    def new_report(self) -> StepReport | None:
        """The optimizer's latest report, unless it was returned before."""
        report = self.optimizer.last_step
        if report is self._seen:
            return None
        # The weights may lose their zeros between two proxes, and a logged step may fall there.
        if self._runner.watched and report.prox_applied and not self._seen.prox_applied:
            self.count_zeros()
        self._seen = report
        self._latest |= {name: v for name in _SELDOM if (v := getattr(report, name)) is not None}
        return report

    def free(self) -> dict[str, float]:
        """The metrics that the latest report holds anyway."""
        values = {name: getattr(self._seen, name) for name in _REPORTED} | self._latest
        for number, size in enumerate(self._seen.group_step_sizes or ()):
            values[f"step_size_group_{number}"] = size
        return {name: float(value) for name, value in values.items() if value is not None}

    def step_sizes(self) -> dict[str, float]:
        """Each trainable tensor's, under its name in the groups or else its place there."""
        sizes: dict[str, float] = {}
        groups = zip(self.optimizer.param_groups, self._seen.step_sizes or (), strict=False)
        for number, (group, own) in enumerate(groups):
            names = group.get("param_names") or [f"group_{number}.{i}" for i in range(len(own))]
            rows = zip(names, group["params"], own, strict=False)
            sizes |= {name: size for name, param, size in rows if param.requires_grad}
        return sizes

    def count_zeros(self) -> None:
        groups = self.optimizer.param_groups
        self._zeros = shares_of_zeros(groups, self._runner.loss_ranks(groups))

    def costly(self) -> dict[str, float]:
        """The metrics that cost a pass over the weights."""
        groups = self.optimizer.param_groups
        if self._seen.prox_applied or not self._runner.algorithm.prox_is_pending(groups):
            self.count_zeros()
        return {**self._distances(), **self._zeros}

    @torch.no_grad()
    def _distances(self) -> dict[str, float]:
        params = [param for param in self._params() if param in self._start]
        if not params:
            return {}
        weights = [x.to(tensors.working_dtype(x)) for x in map(tensors.plain, params)]
        origins = {"distance_to_start": self._start}
        if self._reference is not None and all(param in self._reference for param in params):
            origins["distance_to_reference"] = self._reference
        differences = {
            name: [x - tensors.plain(origin[p]).to(x) for x, p in zip(weights, params, strict=True)]
            for name, origin in origins.items()
        }
        ranks = self._runner.loss_ranks(self.optimizer.param_groups)
        return Space([ranks.share(param) for param in params], ranks).norms(differences)

    def close(self) -> None:
        self._runner.watched = self._runner.logs_next_step = False
        self._start = {}

    def _params(self) -> list[Tensor]:
        return [
            p for group in self.optimizer.param_groups for p in group["params"] if p.requires_grad
        ]


def copy_reference(reference: Reference | None) -> list[Tensor] | None:
    if reference is None:
        return None
    if isinstance(reference, nn.Module):
        reference = reference.parameters()
    return tensors.clone([reference] if isinstance(reference, Tensor) else list(reference))


def pair_reference(
    params: Iterable[Tensor], reference: list[Tensor] | None
) -> dict[Tensor, Tensor] | None:
    if reference is None:
        return None
    params = list(params)
    layouts = [
        [(tuple(t.shape), tensors.is_sharded(t)) for t in side] for side in (params, reference)
    ]
    if layouts[0] != layouts[1]:
        shapes = [[shape for shape, _ in side] for side in layouts]
        raise ValueError(
            f"reference must hold one tensor for each parameter, sharded alike, of the shapes "
            f"{shapes[0]}. It has {shapes[1]}."
        )
    return dict(zip(params, reference, strict=True))
