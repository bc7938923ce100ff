"""Stochastic proximal point and ProxSkip optimizers for PyTorch."""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from torchprox import compressors, corrections, prox, sampling, solvers, theory
from torchprox._core.full_closure import FullClosure
from torchprox._core.squares import mean_square
from torchprox.monitoring.watch import watch
from torchprox.optim.base import ProxOptimizer
from torchprox.optim.groups import param_groups
from torchprox.optim.proximal.corrected import LSVRP, SPPMGC, SPPMLC, SPPMStar
from torchprox.optim.proximal.local_lsvrp import LocalLSVRP
from torchprox.optim.proximal.local_prox_soap import LocalProxSOAP
from torchprox.optim.proximal.point_saga import PointSAGA
from torchprox.optim.proximal.prox_adam import ProxAdam
from torchprox.optim.proximal.prox_soap import ProxSOAP
from torchprox.optim.proximal.sppm import SPPM, SPPMInexact
from torchprox.optim.report import StepReport
from torchprox.optim.skipping.grad_skip import GradSkip
from torchprox.optim.skipping.grad_skip_plus import GradSkipPlus
from torchprox.optim.skipping.ode_prox import ODEProx
from torchprox.optim.skipping.prox_skip import ProxSkip, Scaffnew
from torchprox.optim.skipping.prox_skip_vr import ProxSkipVR

if TYPE_CHECKING:
    from torchprox import huggingface as huggingface
    from torchprox import lightning as lightning

__version__ = "0.3.0"
__all__ = [
    "LSVRP",
    "SPPM",
    "SPPMGC",
    "SPPMLC",
    "FullClosure",
    "GradSkip",
    "GradSkipPlus",
    "LocalLSVRP",
    "LocalProxSOAP",
    "ODEProx",
    "PointSAGA",
    "ProxAdam",
    "ProxOptimizer",
    "ProxSOAP",
    "ProxSkip",
    "ProxSkipVR",
    "SPPMInexact",
    "SPPMStar",
    "Scaffnew",
    "StepReport",
    "compressors",
    "corrections",
    "mean_square",
    "param_groups",
    "prox",
    "sampling",
    "solvers",
    "theory",
    "watch",
]

# Checkpoints of release 0.1.0 name a class in their hyperparameters by the file that it was in.
_MOVED = "corrected federated grad_skip_plus ode_prox point_saga prox_adam prox_skip sppm"
sys.modules.update({f"torchprox.optim.{name}": sys.modules[__name__] for name in _MOVED.split()})


def __getattr__(name: str) -> ModuleType:
    # The trainers take seconds to import, so they wait until they are asked for.
    if name in ("huggingface", "lightning"):
        return import_module(f"torchprox.{name}")
    raise AttributeError(f"module 'torchprox' has no attribute {name!r}")
