"""Each optimizer's memory and time at two sizes, on a loss that costs next to nothing."""

import weakref
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchprox
from benchmarks.steps.timing import Row, make_params
from torchprox import prox, solvers

_LBFGS = solvers.LBFGS(max_evals=3, rtol=0)
_SPARSE: dict[str, Any] = {"prox": prox.L1(1e-4), "lr": 0.1}
_OPTIMIZERS: dict[str, Callable[..., Any]] = {
    "AdamW (torch, foreach)": partial(torch.optim.AdamW, foreach=True),
    "ProxAdam": torchprox.ProxAdam,
    "ProxAdam, fused": partial(torchprox.ProxAdam, fused=True),
    "SPPM": partial(torchprox.SPPM, solver=_LBFGS),
    "SPPM, GradientDescent": partial(torchprox.SPPM, solver=solvers.GradientDescent(3, rtol=0)),
    "SPPM, Nesterov": partial(torchprox.SPPM, solver=solvers.Nesterov(3, rtol=0)),
    "SPPMInexact": partial(torchprox.SPPMInexact, solver=_LBFGS),
    "LSVRP": partial(torchprox.LSVRP, solver=_LBFGS, p=0.5),
    "LocalLSVRP": partial(torchprox.LocalLSVRP, solver=_LBFGS, p=0.5),
    "SPPMGC": partial(torchprox.SPPMGC, solver=_LBFGS),
    "SPPMStar": lambda params: torchprox.SPPMStar(
        params, solver=_LBFGS, optimum=[p + 1 for p in params]
    ),
    "SPPMLC": partial(torchprox.SPPMLC, solver=_LBFGS, correction=lambda batch: batch.point),
    "PointSAGA, 4 components": partial(torchprox.PointSAGA, solver=_LBFGS, num_components=4),
    "ProxSkip": partial(torchprox.ProxSkip, p=0.5, periodic=True, **_SPARSE),
    "ProxSkipVR": partial(torchprox.ProxSkipVR, p=0.5, periodic=True, q=0.5, **_SPARSE),
    "GradSkipPlus": partial(
        torchprox.GradSkipPlus, prox_compressor=torchprox.compressors.Identity(), **_SPARSE
    ),
    "ODEProx": partial(torchprox.ODEProx, max_evals=3, **_SPARSE),
    "Scaffnew": partial(torchprox.Scaffnew, p=0.5, periodic=True),
    "GradSkip": partial(torchprox.GradSkip, p=0.5, periodic=True),
}


class LiveBytes(TorchDispatchMode):
    """Adds up the storages that operations make, for as long as they live."""

    def __init__(self, existing: list[Tensor]) -> None:
        super().__init__()
        self.now = self.peak = 0
        self._known = weakref.WeakSet(tensor.untyped_storage() for tensor in existing)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for leaf in tree_leaves(result):
            if isinstance(leaf, Tensor) and (storage := leaf.untyped_storage()) not in self._known:
                self._known.add(storage)
                self._change(storage.nbytes())
                weakref.finalize(storage, self._change, -storage.nbytes())
        return result

    def _change(self, size: int) -> None:
        self.now += size
        self.peak = max(self.peak, self.now)


def _stepper(optimizer: Any, params: list[Tensor]) -> Callable[[], tuple[float, float]]:
    """Takes two steps, and returns their seconds with and without those of the closure."""
    in_closure: list[float] = []

    @torch.no_grad()
    def closure() -> Tensor:
        """Σ c·‖x − 1‖²/2, with a curvature c for each tensor."""
        loss, start = torch.zeros(()), perf_counter()
        for number, param in enumerate(params):
            param.grad = gradient = (param - 1).mul_(1 + number % 7)
            loss += gradient.flatten().dot(gradient.flatten()) / (2 + 2 * (number % 7))
        in_closure.append(perf_counter() - start)
        return loss

    extra: tuple[Any, ...] = ()
    if isinstance(optimizer, torchprox.LSVRP | torchprox.SPPMGC | torchprox.ProxSkipVR):
        extra = (closure,)
    elif isinstance(optimizer, torchprox.PointSAGA):
        extra = (0,)

    def two_steps() -> tuple[float, float]:
        in_closure.clear()
        start = perf_counter()
        for _ in range(2):
            optimizer.step(closure, *extra)
            optimizer.zero_grad()
        seconds = perf_counter() - start
        return seconds, seconds - sum(in_closure)

    return two_steps


def measure(make: Callable[..., Any], size: int) -> tuple[float, float]:
    """Memory between steps and at the peak, in multiples of the weights."""
    params = make_params(size)
    weights = sum(param.nbytes for param in params)
    with LiveBytes(params) as live:
        two_steps = _stepper(make(params), params)
        two_steps()
    return live.now / weights, live.peak / weights


def _slowdown(make: Callable[..., Any], size: int) -> list[str]:
    """How much longer ten times the size takes. The sizes take turns, and the best times count.

    Each turn times the same step numbers at both sizes, since early steps may do more work.
    """
    *small, large = (_stepper(make(p), p) for p in map(make_params, [size] * 4 + [10 * size]))
    turns = [(np.mean([each() for each in small], axis=0), large()) for _ in range(3)]
    shorter, longer = np.min(turns, axis=0)
    return [f"{ratio:.1f}×" for ratio in longer / shorter]


def run(quick: bool) -> list[Row]:
    rows, size = [], 10**3 if quick else 10**7
    for name, make in _OPTIMIZERS.items():
        (kept, peak), (_, large_peak) = measure(make, size), measure(make, 10 * size)
        whole, own = _slowdown(make, size)
        rows.append(
            {
                "Optimizer": name,
                "Kept": round(kept, 1),
                "Peak": round(peak, 1),
                "Peak at 10× the size": round(large_peak, 1),
                "Time at 10× the size": whole,
                "… without the closure": own,
            }
        )
    return rows
