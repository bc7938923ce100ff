"""The time of one update of a transformer's matrices, against the other matrix optimizers."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from itertools import cycle

import torch
from torch import Tensor
from torch.optim import Optimizer

import torchprox
from benchmarks.muon import float32_muon
from benchmarks.steps.timing import Row, median_seconds

SETTLED = 256
"""The step from which ProxSOAP refreshes its bases no more often than it ever will."""
CYCLE = 64
"""Steps that hold one of ProxSOAP's refreshes, and six or seven of SOAP's."""


def run(quick: bool) -> list[Row]:
    from pytorch_optimizer import SOAP  # which takes seconds

    width = 8 if quick else 384
    shapes = [(3 * width, width), (width, width), (4 * width, width), (width, 4 * width)]
    params = [(torch.randn(shape) / shape[1] ** 0.5).requires_grad_() for shape in shapes]
    gradients = cycle([[torch.randn(shape) for shape in shapes] for _ in range(7)])

    def step(optimizer: Optimizer) -> None:
        own = optimizer.param_groups[0]["params"]
        for param, gradient in zip(own, next(gradients), strict=True):
            param.grad = gradient
        optimizer.step()

    optimizers: dict[str, Optimizer] = {
        "ProxSOAP": torchprox.ProxSOAP(params, 1e-4),
        # It would notice the others' steps, and drop its outer momentum.
        "LocalProxSOAP, one rank": torchprox.LocalProxSOAP(deepcopy(params), 1e-4),
        "SOAP": SOAP(params, 1e-4),
        "SOAP, no factor over 1,200": SOAP(params, 1e-4, max_precondition_dim=1200),
        "Muon, in float32": float32_muon(params, 1e-4),
        "AdamW, fused": torch.optim.AdamW(params, 1e-4, fused=True),
    }
    jobs: dict[str, Callable[[], None]] = {k: partial(step, v) for k, v in optimizers.items()}
    for _ in range(0 if quick else SETTLED):
        jobs["ProxSOAP"]()
        jobs["LocalProxSOAP, one rank"]()
    seconds = median_seconds(jobs, rounds=1 if quick else 3, calls=CYCLE)
    return [
        {
            "Step": name,
            "ms": float(f"{1e3 * seconds[name]:.3g}"),
            "ProxSOAP's time ÷ this": float(f"{seconds['ProxSOAP'] / seconds[name]:.3g}"),
            "State ÷ weights": round(_numbers(optimizer) / sum(map(torch.numel, params)), 1),
        }
        for name, optimizer in optimizers.items()
    ]


def _numbers(optimizer: Optimizer) -> int:
    values = (value for state in optimizer.state.values() for value in state.values())
    flat = (each for value in values for each in (value if isinstance(value, list) else [value]))
    return sum(tensor.numel() for tensor in flat if isinstance(tensor, Tensor))
