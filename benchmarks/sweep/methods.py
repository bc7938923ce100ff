"""The optimizers under test, and what the search may choose for each."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

import torchprox
from benchmarks.sweep import peers
from benchmarks.sweep.ablations import ABLATIONS
from benchmarks.sweep.tasks import HARD, LARGE, PRETRAINED, STRESS, WIDE, Task, make_tasks
from torchprox.solvers import LBFGS

Build = Callable[[nn.Module, float, Task], Optimizer]

LADDER = tuple(float(f"{digit}e{power}") for power in range(-6, 11) for digit in (1, 2, 5))
"""The rates that a search may try."""

COMPARED = tuple(task for task in make_tasks() if task not in (*STRESS, *LARGE))
"""The tasks on which ours meet their peers."""
USUAL = tuple(task for task in COMPARED if task not in (*HARD, *PRETRAINED))
"""Those of the main tables and of the race."""
SLOW = (WIDE, *LARGE, *PRETRAINED)
"""A run takes minutes, so the search tries one variant of each peer."""
SMALL = tuple(task for task in COMPARED if task not in SLOW)
FROM_SCRATCH = tuple(task for task in SMALL if task not in ("finetune", "lora"))
STIFF = ("pinn",)
BY_BATCH_SIZE = ("cnn", "transformer", "mlp", "short", "pinn")
IN_BFLOAT16 = ("mlp", "cnn", "transformer", "lstm", "long")
"""The long run has the slowest means, whose updates rounding could lose."""
INNER_EVALUATIONS = 3
GAN_BETAS = (0.5, 0.999)
"""The customary ones, since DCGAN."""
PEERS = ("adamw", "muon", "soap", "schedulefree", "prodigy")


@dataclass(frozen=True)
class Method:
    """An optimizer, and how it is run and tuned."""

    title: str
    variants: Mapping[str, Build]
    """The search finds a rate for the first, and then tries the others."""
    rates: tuple[float, ...] = ()
    """The first rates to try, in place of the task's."""
    tuned: bool = True
    """If not, it runs at 1."""
    tasks: tuple[str, ...] = SMALL
    scheduled: bool = True
    """Warm up, then decay linearly to zero."""
    single_step: bool = False
    """The whole budget goes into one call of `step`, on one batch."""
    context: Callable[[], AbstractContextManager[object]] = nullcontext
    """What the steps are taken in."""


def _ours(name: str, **options: Any) -> dict[str, Build]:
    def build(model: nn.Module, lr: float, task: Task) -> Optimizer:
        module = model if {"solver", "calibrate"} & options.keys() else None
        return getattr(torchprox, name)(model.parameters(), lr, module=module, **options)

    return {"": build}


_calibrated = partial(_ours, calibrate=True)


def _sppm_deep(model: nn.Module, lr: float, task: Task) -> Optimizer:
    # Two steps. A step's first evaluation comes on top of the solver's.
    solver = LBFGS(max_evals=task.evaluations // 2 - 1, history=100)
    return torchprox.SPPM(model.parameters(), lr, solver=solver)


def _lsvrp(model: nn.Module, lr: float, task: Task) -> Optimizer:
    p = 1 / len(task.full_pass())
    return torchprox.LSVRP(model.parameters(), lr, p=p, solver=_INNER, module=model)


_INNER = LBFGS(max_evals=INNER_EVALUATIONS)
_untuned = partial(Method, tuned=False)
_guessed = partial(_untuned, tasks=(*COMPARED, *STRESS))
_for_gans = partial(_untuned, tasks=("gan",))
_halved = partial(_untuned, tasks=IN_BFLOAT16)
_averaged = partial(_untuned, scheduled=False, tasks=FROM_SCRATCH)
_ADAMW: dict[str, Build] = {
    "our betas": partial(peers.adamw, betas=peers.OUR_BETAS),
    "Nesterov, our betas": peers.nesterov_adamw,
    "": peers.adamw,
}
_MUON: dict[str, Build] = {
    "": peers.MuonWithAdamW,
    "AdamW × 3": partial(peers.MuonWithAdamW, rest=3),
    "AdamW ÷ 3": partial(peers.MuonWithAdamW, rest=1 / 3),
}
_SOAP: dict[str, Build] = {
    "": partial(peers.soap, max_precondition_dim=1200),
    "our betas": partial(peers.soap, max_precondition_dim=1200, betas=peers.OUR_BETAS),
    # As in its paper, a vocabulary gets none.
    "all factors": partial(peers.soap, max_precondition_dim=2048, precondition_1d=True),
}

METHODS = {
    "proxsoap": _untuned("ProxSOAP", _calibrated("ProxSOAP"), tasks=(*COMPARED, *LARGE)),
    "proxadam": _untuned("ProxAdam", _calibrated("ProxAdam", fused=True), tasks=COMPARED),
    "proxsoap-guess": _guessed("ProxSOAP, uncalibrated", _ours("ProxSOAP")),
    "proxadam-guess": _guessed("ProxAdam, uncalibrated", _ours("ProxAdam", fused=True)),
    "proxsoap-gan": _for_gans("ProxSOAP", _calibrated("ProxSOAP", betas=GAN_BETAS)),
    "proxadam-gan": _for_gans("ProxAdam", _calibrated("ProxAdam", betas=GAN_BETAS, fused=True)),
    "adamw-gan": _for_gans("AdamW", {"": partial(peers.adamw, betas=GAN_BETAS)}, tuned=True),
    "adamw": Method("AdamW", _ADAMW, tasks=(*COMPARED, *LARGE)),
    "muon": Method("Muon", _MUON, tasks=COMPARED),
    "soap": Method("SOAP", _SOAP, tasks=(*SMALL, WIDE)),
    "schedulefree": Method("Schedule-Free AdamW", {"": peers.schedule_free}, scheduled=False),
    "prodigy": _untuned("Prodigy", {"": peers.prodigy}, tasks=(*SMALL, *PRETRAINED)),
    "adamw-usual": _untuned("AdamW, usual rate", {"": peers.usual_adamw}, tasks=PRETRAINED),
    "start": _untuned("Before", {"": peers.standstill}, tasks=PRETRAINED, single_step=True),
    "proxsoap-average": _averaged("ProxSOAP, averaged", _calibrated("ProxSOAP", average=True)),
    "proxadam-average": _averaged(
        "ProxAdam, averaged", _calibrated("ProxAdam", average=True, fused=True)
    ),
    "proxsoap-bfloat16": _halved("ProxSOAP", _calibrated("ProxSOAP", state_dtype=torch.bfloat16)),
    "proxadam-bfloat16": _halved("ProxAdam", _calibrated("ProxAdam", state_dtype=torch.bfloat16)),
    "proxsoap-lbfgs": _untuned(
        "ProxSOAP", _calibrated("ProxSOAP", solver=_INNER), tasks=BY_BATCH_SIZE
    ),
    "proxadam-lbfgs": _untuned(
        "ProxAdam", _calibrated("ProxAdam", solver=_INNER), tasks=BY_BATCH_SIZE
    ),
    "sppm": Method("SPPM", _ours("SPPM", solver=_INNER), (0.1, 10), tasks=("mlp", "cnn", "pinn")),
    # On the other tasks its first full gradient alone costs most of the budget.
    "lsvrp": Method("L-SVRP", {"": _lsvrp}, (0.1, 10), tasks=("mlp", "pinn")),
    "sppm-deep": Method(
        "SPPM, deep solves", {"": _sppm_deep}, (1e4, 1e8), tasks=STIFF, scheduled=False
    ),
    "lbfgs": Method(
        "torch LBFGS",
        {"": peers.LBFGS, "loss × 1e10": partial(peers.LBFGS, magnify=1e10)},
        (1.0,),
        tasks=STIFF,
        scheduled=False,
        single_step=True,
    ),
}
METHODS |= {
    f"{name}-no-{rule}": replace(
        METHODS[f"{name}-guess"], tasks=ablation.tasks, context=ablation.applied
    )
    for rule, ablation in ABLATIONS.items()
    for name in ablation.methods
}
