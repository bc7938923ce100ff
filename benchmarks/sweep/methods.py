"""The optimizers under test, and where the search for each one's learning rate starts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from momo import MomoAdam
from prodigyopt import Prodigy
from schedulefree import AdamWScheduleFree
from torch import Tensor, nn
from torch.optim import Optimizer

import torchprox
from benchmarks.sweep.tasks import Task
from recipes.schedule import WARM_UP
from torchprox.solvers import LBFGS

NOISY = ("mlp", "cnn", "deep", "transformer")
STIFF = ("pinn",)

# Half decades, rounded as people type them.
LADDER = tuple(float(f"{digit}e{power}") for power in range(-6, 11) for digit in (1, 3))


def half_decades(low: float, high: float) -> tuple[float, ...]:
    """Return the rungs of the ladder from `low` to `high`, both included."""
    return LADDER[LADDER.index(low) : LADDER.index(high) + 1]


def decades(low: float, high: float) -> tuple[float, ...]:
    """Return every other rung."""
    return half_decades(low, high)[::2]


@dataclass(frozen=True)
class Method:
    """An optimizer, and how it is run and tuned."""

    title: str
    build: Callable[[nn.Module, float, Task], Optimizer]
    rates: tuple[float, ...]
    """The first rates to try. The search adds more until the best has both its neighbours."""
    finalists: int = 2
    """How many of the best rates get every seed. With 0 there is no search."""
    replicated: tuple[float, ...] = ()
    """Rates that get every seed whatever their rank."""
    scheduled: bool = True
    """Warm up, then decay linearly to zero."""
    tasks: tuple[str, ...] = NOISY + STIFF
    single_step: bool = False
    """The whole budget goes into one call of `step`, on one batch."""
    equal_steps: bool = False
    """The budget counts steps, however many evaluations each takes."""

    def budget(self, task: Task) -> int:
        """Return the evaluations allowed or, at equal steps, a quarter as many steps."""
        return task.evaluations // 4 if self.equal_steps else task.evaluations


class _ScaledLBFGS(torch.optim.LBFGS):
    """Magnifies the loss, since torch discards each curvature pair with ⟨y, s⟩ below 1e-10."""

    def step(self, closure: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        def magnified() -> Tensor:
            loss = closure()
            for parameter in self.param_groups[0]["params"]:
                parameter.grad *= 1e10
            return loss * 1e10

        return super().step(magnified)


def _prox_adam(model: nn.Module, lr: float, task: Task) -> Optimizer:
    return torchprox.ProxAdam(model.parameters(), lr, fused=True)


def _prox_adam_lbfgs(model: nn.Module, lr: float, task: Task) -> Optimizer:
    return torchprox.ProxAdam(model.parameters(), lr, solver=LBFGS(max_evals=3), module=model)


def _sppm(model: nn.Module, lr: float, task: Task) -> Optimizer:
    return torchprox.SPPM(model.parameters(), lr, solver=LBFGS(max_evals=3), module=model)


def _sppm_deep(model: nn.Module, lr: float, task: Task) -> Optimizer:
    # Two steps. A step's first evaluation comes on top of the solver's.
    solver = LBFGS(max_evals=task.evaluations // 2 - 1, history=100)
    return torchprox.SPPM(model.parameters(), lr, solver=solver)


def _lsvrp(model: nn.Module, lr: float, task: Task) -> Optimizer:
    p = 1 / len(task.full_pass())
    return torchprox.LSVRP(model.parameters(), lr, p=p, solver=LBFGS(max_evals=3), module=model)


def _adamw(model: nn.Module, lr: float, task: Task) -> Optimizer:
    return torch.optim.AdamW(model.parameters(), lr, weight_decay=0, fused=True)


def _sgd(model: nn.Module, lr: float, task: Task) -> Optimizer:
    return torch.optim.SGD(model.parameters(), lr, momentum=0.9, fused=True)


def _schedule_free(model: nn.Module, lr: float, task: Task) -> Optimizer:
    return AdamWScheduleFree(model.parameters(), lr, warmup_steps=int(WARM_UP * task.evaluations))


def _prodigy(model: nn.Module, lr: float, task: Task) -> Optimizer:
    # Its documentation asks for the safeguard whenever there is a warm-up.
    return Prodigy(model.parameters(), lr, safeguard_warmup=True)


def _momo(model: nn.Module, lr: float, task: Task) -> Optimizer:
    return MomoAdam(model.parameters(), lr)


def _torch_lbfgs(model: nn.Module, lr: float, task: Task, scaled: bool = False) -> Optimizer:
    return (_ScaledLBFGS if scaled else torch.optim.LBFGS)(
        model.parameters(),
        lr,
        max_iter=task.evaluations,
        max_eval=task.evaluations - 1,  # Its line search can overrun by one.
        tolerance_grad=0,
        tolerance_change=0,
        history_size=100,
        line_search_fn="strong_wolfe",
    )


_by_steps = partial(Method, tasks=NOISY, equal_steps=True)

METHODS = {
    "proxadam": Method(
        "ProxAdam", _prox_adam, decades(1e-4, 0.01), finalists=0, replicated=decades(0.1, 1e3)
    ),
    "sppm": Method("SPPM", _sppm, (*decades(0.1, 10), 1e3)),
    "sppm-deep": Method(
        "SPPM, deep solves",
        _sppm_deep,
        decades(1, 1e8)[::2],
        scheduled=False,
        tasks=STIFF,
    ),
    # On the other tasks its first full gradient alone costs 98% of the budget, or more.
    "lsvrp": Method("L-SVRP", _lsvrp, decades(0.01, 10), tasks=("mlp", "pinn")),
    "adamw": Method("AdamW", _adamw, half_decades(1e-4, 1), finalists=3),
    "schedulefree": Method(
        "Schedule-Free AdamW", _schedule_free, decades(1e-3, 1), scheduled=False
    ),
    "prodigy": Method("Prodigy", _prodigy, (1.0,), replicated=(1.0,)),
    "momo": Method("MoMo-Adam", _momo, (*decades(1e-3, 1), 1e3)),
    "sgd": Method("SGD with momentum", _sgd, decades(1e-3, 1)),
    "lbfgs": Method(
        "torch LBFGS", _torch_lbfgs, (1.0,), scheduled=False, tasks=STIFF, single_step=True
    ),
    "lbfgs-scaled": Method(
        "torch LBFGS, loss × 1e10",
        partial(_torch_lbfgs, scaled=True),
        (1.0,),
        scheduled=False,
        tasks=STIFF,
        single_step=True,
    ),
    "proxadam-steps": _by_steps("ProxAdam", _prox_adam, (), finalists=0, replicated=(1.0,)),
    "proxadam-lbfgs-steps": _by_steps(
        "ProxAdam with L-BFGS", _prox_adam_lbfgs, (), finalists=0, replicated=(1.0,)
    ),
    "sppm-steps": _by_steps("SPPM", _sppm, (1.0,), finalists=1),
    "lsvrp-steps": _by_steps("L-SVRP", _lsvrp, (0.1,), finalists=1),
    "adamw-steps": _by_steps("AdamW", _adamw, half_decades(1e-3, 0.03)),
}
