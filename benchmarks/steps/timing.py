"""The time of one update against torch's own optimizers, with gradients already in place."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchprox

Row = dict[str, Any]
NEVER = 1e-12
_SKIPPING = partial(torchprox.ProxSkip, p=NEVER, prox=torchprox.prox.L1(1e-4))
_OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "AdamW, foreach": partial(torch.optim.AdamW, foreach=True),
    "AdamW, fused": partial(torch.optim.AdamW, fused=True),
    "SGD with momentum, foreach": partial(torch.optim.SGD, momentum=0.9, foreach=True),
    "ProxAdam": partial(torchprox.ProxAdam, weight_decay=0.01),
    "ProxAdam, fused": partial(torchprox.ProxAdam, weight_decay=0.01, fused=True),
    "ProxSkip, skipped step": _SKIPPING,
    "ProxSkip with momentum, skipped step": partial(_SKIPPING, momentum=0.9),
}
_PEERS = {
    "ProxAdam": "AdamW, foreach",
    "ProxAdam, fused": "AdamW, fused",
    "ProxSkip, skipped step": "SGD with momentum, foreach",
    "ProxSkip with momentum, skipped step": "SGD with momentum, foreach",
}


def make_params(size: int) -> list[Tensor]:
    """About ``size`` parameters in 160 tensors: 80 square layers and their biases."""
    width = round((size / 80) ** 0.5)
    shapes = [(width, width), (width,)] * 80
    return [(torch.randn(shape) / width**0.5).requires_grad_() for shape in shapes]


def median_seconds(jobs: dict[str, Callable[[], Any]], rounds: int, calls: int) -> dict[str, float]:
    """The jobs take turns, so that a slow spell of the machine hits them all."""
    samples: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            job()  # warms the caches that the previous job emptied
            start = time.perf_counter()
            for _ in range(calls):
                job()
            samples[name].append((time.perf_counter() - start) / calls)
    return {name: statistics.median(times) for name, times in samples.items()}


def _stepper(make: Callable[..., torch.optim.Optimizer], size: int) -> Callable[[], None]:
    """On weights of its own, past the first ten steps, in each of which ProxAdam measures them."""
    params = make_params(size)
    for param in params:
        param.grad = torch.randn_like(param)
    optimizer = make(params, lr=1e-3)
    for _ in range(10):
        optimizer.step()
    return optimizer.step


def run(quick: bool) -> list[Row]:
    size = 10**4 if quick else 10**7
    jobs = {name: _stepper(make, size) for name, make in _OPTIMIZERS.items()}
    seconds = median_seconds(jobs, rounds=1 if quick else 11, calls=10)
    return [
        {
            "Step": name,
            "ms": round(1e3 * seconds[name], 1),
            "Peer": peer,
            "Peer's ms": round(1e3 * seconds[peer], 1),
            "Ratio": round(seconds[name] / seconds[peer], 2),
        }
        for name, peer in _PEERS.items()
    ]
