"""The operations that one step sends to a GPU at GPT-2's shapes, counted on fake CUDA tensors."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.optim import Optimizer
from torch.utils._python_dispatch import TorchDispatchMode

import torchprox
from benchmarks.large.models import gpt2
from benchmarks.steps.timing import Row

STEPS = {"A usual step": 34, "With the covariances": 35, "With a refresh": 64}
_OPTIMIZERS: dict[str, Callable[..., Optimizer]] = {
    "ProxSOAP": partial(torchprox.ProxSOAP, capturable=True),
    "ProxAdam": partial(torchprox.ProxAdam, capturable=True),
}


class _Counter(TorchDispatchMode):
    """Views and empty tensors launch nothing, and are left out."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += func.namespace == "aten" and not (func.is_view or "empty" in func.__name__)
        return func(*args, **(kwargs or {}))


def _counts(make: Callable[..., Optimizer], layers: int, steps: int) -> list[int]:
    counts = []
    with FakeTensorMode():
        params = [torch.ones(shape, device="cuda").requires_grad_() for shape in gpt2(layers)]
        optimizer = make(params)
        for param in params:
            param.grad = torch.ones_like(param)
        for _ in range(steps):
            with _Counter() as counter:
                optimizer.step()
            counts.append(counter.count)
    return counts


def run(quick: bool) -> list[Row]:
    rows = []
    for name, make in _OPTIMIZERS.items():
        for layers in (2,) if quick else (6, 12):
            counts = _counts(make, layers, 1 if quick else max(STEPS.values()))
            picked = {title: counts[(step - 1) % len(counts)] for title, step in STEPS.items()}
            rows.append({"Optimizer": name, "Layers": layers, **picked})
    return rows
