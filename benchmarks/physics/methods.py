"""The ways to train, each until its CPU time is spent, and the settings that a search may try."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

import torchprox
from benchmarks import tuning
from benchmarks.physics.problems import Problem
from benchmarks.tuning import Setting
from recipes.schedule import rate_factor
from torchprox import solvers

FIXED = 0
"""As a batch size: the problem's fixed set of points. Any other size means fresh points."""
_TICKS = 10**6


class TimeIsUp(Exception):
    """Ends the single step of torch's LBFGS."""


class Training:
    """One net, its points, its clock and its counts."""

    def __init__(self, problem: Problem, seed: int, seconds: float, width: int = 20) -> None:
        torch.manual_seed(seed)
        self.problem, self.net = problem, problem.net(width)
        self.params: list[Tensor] = list(self.net.parameters())
        self._unit = problem.sobol(seed)
        self._fixed = problem.place(self._unit)
        self.evaluations = self.jacobians = 0
        self._seconds, self._start = seconds, math.nan

    @property
    def spent(self) -> float:
        """The share of the time that is gone. The clock starts when it is first read."""
        if math.isnan(self._start):
            self._start = time.process_time()
        return (time.process_time() - self._start) / self._seconds

    def points(self, batch: int) -> Tensor:
        """Return the fixed set, or fresh points: an even pattern under a random shift."""
        if batch == FIXED:
            return self._fixed
        return self.problem.place((self._unit[:batch] + torch.rand_like(self._unit[0])) % 1)

    def evaluate(self, points: Tensor, magnify: float = 1.0) -> Tensor:
        self.evaluations += 1
        self.net.zero_grad()
        loss = self.problem.loss(self.net, points)
        loss = loss if magnify == 1 else magnify * loss
        loss.backward()
        return loss

    def descend(self, optimizer: Optimizer, batch: int, power: int, until: float = 1.0) -> None:
        """Warm up and then decay to zero, by the clock, along this power of a straight line."""
        (group,) = optimizer.param_groups
        peak = group["lr"]
        while (share := self.spent / until) < 1:
            group["lr"] = peak * rate_factor(int(share * _TICKS), _TICKS) ** power
            if not self.evaluate(self.points(batch)).isfinite():
                return
            optimizer.step()

    def solve(self, solver: solvers.Solver, lr: float, batch: int) -> None:
        """Once time is up the closure declines, so the last solve ends where it had come to."""

        def closure(points: Tensor) -> Tensor | None:
            return self.evaluate(points) if self.spent < 1 else None

        optimizer = torchprox.SPPM(self.params, lr, solver=solver)
        while self.spent < 1:
            optimizer.step(partial(closure, self.points(batch)))
        self.jacobians = optimizer.last_step.jacobian_evaluations or 0


def adam(run: Training, lr: float, batch: int, power: int, until: float = 1.0) -> None:
    run.descend(torch.optim.Adam(run.params, lr, fused=True), batch, power, until)


def soap(run: Training, lr: float, batch: int, power: int, betas: Sequence[float]) -> None:
    from pytorch_optimizer import SOAP  # which takes seconds

    run.descend(SOAP(run.params, lr, (betas[0], betas[1]), weight_decay=0), batch, power)


def adam_then_lbfgs(run: Training, lr: float, batch: int, power: int, share: float) -> None:
    """torch discards curvature pairs below a fixed threshold, so its loss is magnified."""

    def closure() -> Tensor:
        if run.spent >= 1:
            raise TimeIsUp
        loss = run.evaluate(run.points(FIXED), magnify=1e10)
        if loss < best["loss"]:
            best.update(loss=loss.item(), weights=[p.detach().clone() for p in run.params])
        return loss

    adam(run, lr, batch, power, until=share)
    best: Setting = {"loss": math.inf, "weights": run.params}
    endless: Setting = dict(max_iter=10**9, tolerance_grad=0, tolerance_change=0)
    with suppress(TimeIsUp):
        while True:  # a fresh history, whenever its line search gives up
            torch.optim.LBFGS(run.params, line_search_fn="strong_wolfe", **endless).step(closure)
    with torch.no_grad():
        torch._foreach_copy_(run.params, best["weights"])


def our_lbfgs(run: Training) -> None:
    run.solve(solvers.LBFGS(max_evals=10_000, history=100), 1e12, FIXED)


def gauss_newton(run: Training, lr: float = 1e12, batch: int = FIXED) -> None:
    run.solve(solvers.GaussNewton(), lr, batch)


@dataclass(frozen=True)
class Method(tuning.Method):
    builds_on: str | None = None
    """A method whose best setting this one takes over."""


_RATES = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3)
_BATCHES = (256, 1024, FIXED)
_START = dict(lr=1e-2, batch=256, power=3)
_AXES: dict[str, Sequence[Any]] = dict(lr=_RATES, power=(1, 3), batch=_BATCHES)
METHODS = {
    "gauss-newton": Method("Gauss-Newton", gauss_newton),
    "our-lbfgs": Method("Our L-BFGS", our_lbfgs),
    "adam": Method("Adam", adam, _START, _AXES),
    "adam-lbfgs": Method(
        "Adam, then LBFGS", adam_then_lbfgs, dict(share=0.1), dict(share=(0.1, 0.4, 0.8)), "adam"
    ),
    "soap": Method(
        "SOAP",
        soap,
        {**_START, "betas": [0.99, 0.99]},
        {"betas": ([0.95, 0.95], [0.99, 0.99], [0.99, 0.999]), **_AXES},
    ),
}
BY_MINIBATCHES = Method(
    "Gauss-Newton",
    gauss_newton,
    dict(lr=1e6, batch=256),
    dict(lr=(1e2, 1e4, 1e6, 1e8, 1e10, 1e12), batch=_BATCHES[:2]),
)
PEERS = ("adam", "adam-lbfgs", "soap")
"""Those from outside of torchprox."""


def method_for(problem: str, name: str) -> Method:
    return BY_MINIBATCHES if (problem, name) == ("regression", "gauss-newton") else METHODS[name]
