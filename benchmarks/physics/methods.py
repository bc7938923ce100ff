"""The ways to train, each until its CPU time is spent, and the settings that a search may try."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, repeat
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

import torchprox
from benchmarks import tuning
from benchmarks.physics.large_problems import FRONTS, LARGE
from benchmarks.physics.problems import Problem
from benchmarks.physics.spring import Spring
from benchmarks.tuning import Setting
from recipes.schedule import rate_factor
from torchprox import solvers
from torchprox.sampling import ResidualAdaptive

FIXED = 0
"""As a batch size: the problem's fixed set of points. Any other size means fresh points."""
_TICKS = 10**6
_POOL, _POOL_STEPS, _MANY_POINTS = 4096, 100, 200_000


class TimeIsUp(Exception):
    """Ends the single step of torch's LBFGS."""


class Training:
    """One net, its points, its clock and its counts."""

    def __init__(self, problem: Problem, seed: int, seconds: float) -> None:
        torch.manual_seed(seed)
        self.problem, self.net, self.seed = problem, problem.net(), seed
        self.params: list[Tensor] = list(self.net.parameters())
        self._unit = problem.unit_points(seed)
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
        """Return the fixed set, or fresh points: uniform, or an even pattern randomly shifted."""
        if batch == FIXED:
            unit = None
        elif self.problem.is_uniform:
            unit = torch.rand(batch, self._unit.shape[1], dtype=torch.float64)
        else:
            unit = (self._unit[:batch] + torch.rand_like(self._unit[0])) % 1
        return (self._fixed if unit is None else self.problem.place(unit)).to(self.params[0].dtype)

    def batches(self, batch: int, adaptive: bool, fresh: bool = True) -> Iterator[Tensor]:
        """With ``adaptive``, from a pool that favours large residuals and is renewed seldom.

        The weights are those of Wu et al. (2023). Scoring new points for every batch would cost a
        gradient method more than its steps. Unless ``fresh``, the pool is the fixed set.
        """
        while not adaptive and (fresh or batch == FIXED):
            yield self.points(batch)
        while True:
            pool = self.points(_POOL if fresh else FIXED)
            weights = pool.new_ones(len(pool))
            if adaptive:
                sizes = self.problem.inner_residual(self.net, pool).detach().norm(dim=1)
                weights = (1 + sizes / sizes.mean()).nan_to_num(1, 1)
            for _ in range(_POOL_STEPS):
                yield pool[weights.multinomial(batch or self.problem.count, replacement=True)]

    def adaptive_points(self, count: int = _MANY_POINTS) -> Iterator[Tensor]:
        """Those of torchprox's sampler, at its defaults."""
        unit = torch.rand(count, self._unit.shape[1], dtype=torch.float64)
        residual = partial(self.problem.inner_residual, self.net)
        sampler = ResidualAdaptive(self.problem.place(unit), residual, seed=self.seed)
        return chain.from_iterable(repeat(sampler.loader()))

    def evaluate(self, points: Tensor, magnify: float = 1.0) -> Tensor:
        self.evaluations += 1
        self.net.zero_grad()
        loss = self.problem.loss(self.net, points)
        loss = loss if magnify == 1 else magnify * loss
        loss.backward()
        return loss

    def descend(
        self,
        make: Callable[[list[Tensor]], Optimizer],
        batch: int,
        power: int = 1,
        adaptive: bool = False,
        fresh: bool = True,
        bits: int = 64,
        until: float = 1.0,
    ) -> None:
        """Warm up and then decay to zero, by the clock, along this power of a straight line."""
        self.net.to(torch.float32 if bits == 32 else torch.float64)
        optimizer, batches = make(self.params), self.batches(batch, adaptive, fresh)
        (group,) = optimizer.param_groups
        peak = group["lr"]
        while (share := self.spent / until) < 1:
            group["lr"] = peak * rate_factor(int(share * _TICKS), _TICKS) ** power
            if not self.evaluate(next(batches)).isfinite():
                return
            optimizer.step()

    def solve(self, solver: solvers.Solver, lr: float, batches: Iterator[Tensor]) -> None:
        """Once time is up the closure declines, so the last solve ends where it had come to."""

        def closure(points: Tensor) -> Tensor | None:
            return self.evaluate(points) if self.spent < 1 else None

        optimizer = torchprox.SPPM(self.params, lr, solver=solver)
        while self.spent < 1:
            optimizer.step(partial(closure, next(batches)))
        self.jacobians = optimizer.last_step.jacobian_evaluations or 0


def adam(run: Training, lr: float, **options: Any) -> None:
    run.descend(partial(torch.optim.Adam, lr=lr, fused=True), **options)


def soap(run: Training, lr: float, betas: Sequence[float], **options: Any) -> None:
    from pytorch_optimizer import SOAP  # which takes seconds

    run.descend(partial(SOAP, lr=lr, betas=(betas[0], betas[1]), weight_decay=0), **options)


def prox_soap(run: Training, lr: float, **options: Any) -> None:
    run.descend(partial(torchprox.ProxSOAP, lr=lr), **options)


def adam_then_lbfgs(run: Training, share: float, **options: Any) -> None:
    """torch discards curvature pairs below a fixed threshold, so its loss is magnified."""

    def closure() -> Tensor:
        if run.spent >= 1:
            raise TimeIsUp
        loss = run.evaluate(run.points(FIXED), magnify=1e10)
        if loss < best["loss"]:
            best.update(loss=loss.item(), weights=[p.detach().clone() for p in run.params])
        return loss

    adam(run, until=share, **options)
    best: Setting = {"loss": math.inf, "weights": run.params}
    endless: Setting = dict(max_iter=10**9, tolerance_grad=0, tolerance_change=0)
    with suppress(TimeIsUp):
        while True:  # a fresh history, whenever its line search gives up
            torch.optim.LBFGS(run.params, line_search_fn="strong_wolfe", **endless).step(closure)
    with torch.no_grad():
        torch._foreach_copy_(run.params, best["weights"])


def our_lbfgs(run: Training) -> None:
    run.solve(solvers.LBFGS(max_evals=10_000, history=100), 1e12, run.batches(FIXED, False))


def gauss_newton(run: Training, lr: float = 1e12, batch: int = FIXED) -> None:
    run.solve(solvers.GaussNewton(), lr, run.batches(batch, False))


def gauss_newton_on_fresh_points(run: Training) -> None:
    run.solve(solvers.GaussNewton(), math.inf, run.adaptive_points())


def spring(run: Training, damping: float, momentum: float, lr: float, radius: float) -> None:
    """On the same fresh points, with a rate that decays to zero by the clock."""
    optimizer, batches = Spring(run.params, damping, momentum), run.adaptive_points()
    while (left := 1 - run.spent) > 0:
        if not optimizer.step(partial(run.evaluate, next(batches)), left * lr, radius):
            break
    run.jacobians = optimizer.steps


@dataclass(frozen=True)
class Method(tuning.Method):
    builds_on: str | None = None
    """A method whose best setting this one takes over."""


RATES = (1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3)
_BATCHES = (256, 1024, FIXED)
_START = dict(lr=1e-2, batch=256, power=3)
_AXES: dict[str, Sequence[Any]] = dict(lr=RATES, power=(1, 3), batch=_BATCHES)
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
_SINGLE = dict(batch=256, adaptive=False, bits=32)
_POINTS: dict[str, Sequence[Any]] = dict(batch=(64, 256, 1024, FIXED), adaptive=(False, True))
LARGE_METHODS = {
    "fresh": Method("Gauss-Newton, fresh points", gauss_newton_on_fresh_points),
    "fixed": Method("Gauss-Newton, fixed points", partial(gauss_newton, lr=math.inf)),
    "adam": Method("Adam", adam, dict(lr=1e-2, **_SINGLE), dict(lr=RATES, **_POINTS)),
    "adam-lbfgs": Method(
        "Adam, then LBFGS",
        partial(adam_then_lbfgs, fresh=False),
        dict(share=0.4),
        dict(share=(0.1, 0.4, 0.8), bits=(32, 64)),
        "adam",
    ),
    "soap": Method(
        "SOAP",
        soap,
        dict(lr=3e-3, betas=[0.99, 0.99], **_SINGLE),
        dict(lr=RATES, betas=([0.95, 0.95], [0.99, 0.99]), **_POINTS),
    ),
    "proxsoap": Method(
        "ProxSOAP",
        prox_soap,
        dict(lr=1.0, **_SINGLE),
        dict(lr=(3e-4, 1e-3, 3e-3, 1.0), **_POINTS),
    ),
    "spring": Method(
        "SPRING",
        spring,
        dict(damping=1e-6, momentum=0.9, lr=0.3, radius=1.0),
        dict(
            damping=(1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1.0),
            lr=(0.03, 0.1, 0.3, 1.0),
            momentum=(0.0, 0.5, 0.9, 0.99),
            radius=(0.1, 0.3, 1.0, 3.0),
        ),
    ),
}
PEERS = ("adam", "adam-lbfgs", "soap")
"""The first-order and quasi-Newton methods from outside of torchprox."""


def methods_for(problem: str) -> dict[str, Method]:
    if problem in FRONTS:
        return {"fixed": LARGE_METHODS["fixed"]}
    if problem in LARGE:
        return LARGE_METHODS
    return METHODS | {"gauss-newton": BY_MINIBATCHES} if problem == "regression" else METHODS
