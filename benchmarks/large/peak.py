"""The bytes that an optimizer needs for each weight, beyond the weight and its gradient."""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from benchmarks.large.models import Shape, gpt2
from benchmarks.steps.memory import LiveBytes
from benchmarks.steps.timing import Row
from torchprox import ProxAdam, ProxSOAP, prox

SHAPES = gpt2(6)
HALF = torch.bfloat16


class Case(NamedTuple):
    title: str
    make: Callable[..., Any]
    dtype: torch.dtype = torch.float32
    steps: int = 4
    """ProxSOAP has then refreshed every basis."""
    has_closure: bool = False


def _cases(kind: type) -> list[Case]:
    name = kind.__name__
    return [
        Case(name, kind),
        Case(name, kind, HALF),
        Case(f"{name}, bfloat16 state", partial(kind, state_dtype=HALF), HALF),
    ]


def _logging(params: list[Tensor]) -> ProxAdam:
    (optimizer := ProxAdam(params)).enable_diagnostics()
    return optimizer


CASES = [
    Case("AdamW, fused", partial(torch.optim.AdamW, fused=True)),
    Case("AdamW, torch's default on a CPU", torch.optim.AdamW),
    *_cases(ProxAdam),
    *_cases(ProxSOAP),
    Case("ProxAdam, pruning", partial(ProxAdam, prox=prox.Sparsity(0.5)), steps=2),
    Case("ProxAdam, calibrating", partial(ProxAdam, calibrate=True), steps=2, has_closure=True),
    Case("ProxAdam, logging every step", _logging, steps=2),
    Case("ProxAdam, averaging", partial(ProxAdam, average=True), steps=2),
    Case("… with bfloat16 state", partial(ProxAdam, average=True, state_dtype=HALF), HALF, 2),
]


def measure(case: Case, shapes: list[Shape]) -> tuple[float, float, float]:
    """Tensors between steps, tensors at their peak, and the growth of the process's peak."""
    torch.set_num_threads(1)
    torch.optim.SGD([torch.zeros(1, requires_grad=True)]).step()  # torch's lazy imports
    params = [torch.empty(shape, dtype=case.dtype).uniform_(-0.03, 0.03) for shape in shapes]

    @torch.no_grad()
    def closure() -> Tensor:
        for param in params:
            param.requires_grad_().grad = (100 * param).sin_()
        return torch.ones(())

    with LiveBytes(params) as live:
        closure()
        gradients, resident = live.now, _peak_resident_bytes()
        optimizer = case.make(params)
        for _ in range(case.steps):
            optimizer.step(closure if case.has_closure else None)
    count = sum(param.numel() for param in params)
    kept, peak = (live.now - gradients) / count, (live.peak - gradients) / count
    return kept, peak, (_peak_resident_bytes() - resident) / count


def run(shapes: list[Shape] = SHAPES, cases: list[Case] = CASES) -> list[Row]:
    """Each case gets a new process, since a process's peak never falls."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        results = pool.map(partial(measure, shapes=shapes), cases, chunksize=1)
    return [
        {
            "Optimizer": case.title,
            "Weights": str(case.dtype).removeprefix("torch."),
            **{
                title: round(value, 1)
                for title, value in zip(
                    ("Kept", "Peak", "Peak of the process"), result, strict=True
                )
            },
        }
        for case, result in zip(cases, results, strict=True)
    ]


def _peak_resident_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
