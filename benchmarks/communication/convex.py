"""The methods for softmax regression, and a race to the optimum on one rank."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import torch
import torch.distributed as dist
from torch import Tensor

import torchprox
from benchmarks.communication.processes import collectives_so_far
from benchmarks.communication.regression import Regression
from benchmarks.records import Record
from benchmarks.tuning import Method, Setting
from torchprox import theory

MAX_COLLECTIVES = 600
PATIENCE = 20_000
"""Local steps after which a run goes on only if it is near the goal."""
SOLVER = torchprox.solvers.LBFGS(max_evals=100, rtol=0.01)
Stepper = Callable[[], object]


class _Over(Exception):
    """The optimum is reached, or the budget is spent."""


@dataclass
class Race:
    """One rank's side. It ends when ‖x − x*‖² ≤ ``tolerance``·‖x*‖², and starts from zero."""

    problem: Regression
    optimum: Tensor
    tolerance: float
    seed: int
    gradients: int = 0
    distance: float = 1.0

    def __post_init__(self) -> None:
        self.x, self.rank = torch.nn.Parameter(torch.zeros_like(self.optimum)), dist.get_rank()
        self.start = collectives_so_far()

    @property
    def collectives(self) -> int:
        return collectives_so_far() - self.start

    def own_gradient(self) -> Tensor:
        """A closure for methods that do not read the loss."""
        self.gradients += 1
        self.x.grad = self.problem.gradient(self.x.detach(), self.rank)
        return self.x.new_zeros(())

    def own_loss(self) -> Tensor:
        self.own_gradient()
        return self.problem.loss(self.x.detach(), self.rank)

    def mean_loss(self) -> Tensor:
        """With weight decay. The loss and the gradient share one all-reduce."""
        self.judge()  # so that a line search's trial points count too
        x, loss = self.x.detach(), self.own_loss()
        assert self.x.grad is not None
        dist.all_reduce(both := torch.cat([self.x.grad.flatten(), loss[None]]))
        both /= dist.get_world_size()
        self.x.grad = both[:-1].view_as(x) + self.problem.mu * x
        return both[-1] + self.problem.mu * x.square().sum() / 2

    def judge(self, steps: int = 0) -> None:
        """Call it where all ranks hold the same x, so that they agree on when to stop."""
        self.distance = float((self.x.detach() - self.optimum).square().sum())
        self.distance /= float(self.optimum.square().sum())
        # Scaffnew trades steps for rounds, so its best run must not be cut just before it arrives.
        is_slow = steps >= PATIENCE and self.distance > 10 * self.tolerance
        is_spent = self.collectives >= MAX_COLLECTIVES or is_slow
        if is_spent or not self.tolerance < self.distance < 1e6:
            raise _Over


def nesterov(race: Race, boost: float, damping: float) -> None:
    """``boost`` divides the bound on the smoothness, and ``damping`` multiplies μ."""
    L = race.problem.smoothness() / boost
    root = math.sqrt(L / (damping * race.problem.mu))
    optimizer = torch.optim.SGD([race.x], 1 / L, (root - 1) / (root + 1), nesterov=True)
    while True:
        optimizer.step(race.mean_loss)


def lbfgs(race: Race, history: int, search: str) -> None:
    optimizer = torch.optim.LBFGS(
        [race.x],
        max_iter=MAX_COLLECTIVES,
        tolerance_grad=0,
        tolerance_change=0,
        history_size=history,
        line_search_fn="strong_wolfe" if search == "Wolfe" else None,
    )
    while True:
        optimizer.step(race.mean_loss)


def skipping(
    race: Race, boost: float, rounds: float = 1, timing: str = "coin", rests: bool = False
) -> None:
    """Scaffnew or GradSkip, with their theory's parameters, and ``rounds`` times its p."""
    mu, ranks = race.problem.mu, range(dist.get_world_size())
    L = [mu + (race.problem.smoothness(rank) - mu) / boost for rank in ranks]
    lr, p, q = theory.gradskip_parameters(L=L, mu=mu)
    options: Setting = dict(p=min(1, rounds * p), seed=race.seed, weight_decay=mu)
    optimizer: torchprox.ProxOptimizer
    if rests:
        optimizer = torchprox.GradSkip([race.x], lr, q=q[race.rank], **options)
    else:
        optimizer = torchprox.Scaffnew([race.x], lr, periodic=timing == "periodic", **options)
    race.start, steps = collectives_so_far(), 0
    while steps := steps + 1:
        optimizer.step(race.own_gradient)
        if optimizer.last_step.prox_applied:
            race.judge(steps)


def local_lsvrp(race: Race, lr: float | None = None) -> None:
    """Without ``lr`` it takes the theory's, and pays for the estimate."""
    mu = race.problem.mu
    if lr is None:
        loss = partial(race.problem.loss, race.x)
        delta = theory.estimate_shard_similarity([race.x], loss, [race.rank])
        lr = theory.lsvrp_lr(mu=mu, delta=delta, p=1)
    spent = race.collectives
    optimizer = torchprox.LocalLSVRP([race.x], lr, solver=SOLVER, weight_decay=mu)
    race.start = collectives_so_far() - spent
    try:
        while True:
            optimizer.step(race.own_loss)
            race.judge()
    except _Over:
        optimizer.apply_prox()  # the check of the last step
        raise


_BOOSTS = (1, 2, 4, 8, 16, 32)
METHODS = {
    "local-lsvrp": Method(
        "`LocalLSVRP`, tuned",
        local_lsvrp,
        dict(lr=1e3),
        dict(lr=(10, 30, 100, 300, 1e3, 3e3, 1e4, 1e6)),
    ),
    "local-lsvrp-large": Method("`LocalLSVRP`, `lr=1e6`", partial(local_lsvrp, lr=1e6)),
    "local-lsvrp-theory": Method("`LocalLSVRP`, the theory's `lr`", local_lsvrp),
    "scaffnew-theory": Method(
        "`Scaffnew`, the theory's `p`", skipping, dict(boost=4), dict(boost=_BOOSTS)
    ),
    "scaffnew": Method(
        "`Scaffnew`, tuned",
        skipping,
        dict(boost=4, rounds=0.5, timing="periodic"),
        dict(
            boost=_BOOSTS, rounds=tuple(2.0**k for k in range(-7, 2)), timing=("coin", "periodic")
        ),
    ),
    "nesterov": Method(
        "Nesterov",
        nesterov,
        dict(boost=4, damping=1),
        dict(boost=_BOOSTS, damping=(0.25, 0.5, 1, 2, 4)),
    ),
    "lbfgs": Method(
        "L-BFGS",
        lbfgs,
        dict(history=100, search="Wolfe"),
        dict(history=(10, 30, 100, 300), search=("Wolfe", "no search")),
    ),
}
UNEVEN = {
    "scaffnew": Method("`Scaffnew`", partial(skipping, boost=4)),
    "gradskip": Method("`GradSkip`", partial(skipping, boost=4, rests=True)),
}


def solve(race: partial[Race], method: Method, setting: Setting) -> Record:
    """Run on every rank."""
    with suppress(_Over), warnings.catch_warnings(action="ignore"):
        method.apply(run := race(), **setting)
    distance = run.distance if math.isfinite(run.distance) else math.inf
    return {"collectives": run.collectives, "gradients": run.gradients, "distance": distance}
