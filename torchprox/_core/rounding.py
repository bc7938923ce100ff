"""How coarse the arithmetic behind a loss was, which the loss's own dtype does not show."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchprox._core import graph
from torchprox._core.backward_interceptor import Backward, BackwardInterceptor
from torchprox._core.closure_monitor import Closure

_TF32_EPSILON = 2.0**-10
_PERIOD = 32
"""Calls between two measurements. Each walks the graph, and closures seldom change precision."""


class LossPrecision(BackwardInterceptor):
    """Measures it now and then, in the first evaluation of a step that evaluates again."""

    def __init__(self) -> None:
        self.epsilon = 0.0
        """The relative rounding error of the coarsest arithmetic behind the loss."""
        self._calls = 0
        self._params: list[Tensor] = []

    def measure(self, closure: Closure, params: list[Tensor]) -> Any:
        self._calls += 1
        if self.epsilon and self._calls % _PERIOD != 1:
            return closure()
        self.epsilon, self._params = 0.0, params
        return self.call(closure)

    def allow_for(self, autocast: torch.dtype | None) -> None:
        """A trainer knows its autocast's dtype, which a compiled graph does not show."""
        if autocast is not None:
            self.epsilon = max(self.epsilon, torch.finfo(autocast).eps)

    def backward(self, asked: Backward, run: Callable[[], None]) -> None:
        self.epsilon = max(self.epsilon, of_graph(asked.roots, self._params))
        run()


def of_graph(roots: Any, params: list[Tensor]) -> float:
    """Autocast leaves its dtypes in the graph. TF32 leaves none, so that is read off the flags."""
    nodes = graph.nodes(roots)
    dtypes = {given.dtype for node in nodes for given in getattr(node, "_input_metadata", ())}
    errors = [torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point]
    if any(param.is_cuda and param.dtype is torch.float32 for param in params):
        errors.append(tf32_precision({node.name() for node in nodes}))
    return max(errors, default=0.0)


def tf32_precision(operations: set[str]) -> float:
    """What TF32 costs a float32 graph on CUDA, given the names of its nodes."""

    def uses_tf32(flags: Any, newer_flags: Any) -> bool:
        setting = getattr(newer_flags, "fp32_precision", None)  # torch refuses a mix of the two
        return flags.allow_tf32 if setting is None else setting == "tf32"

    matmul, cudnn = torch.backends.cuda.matmul, torch.backends.cudnn
    users = {"": (matmul, matmul), "Convolution": (cudnn, getattr(cudnn, "conv", None))}
    users["CudnnRnn"] = (cudnn, getattr(cudnn, "rnn", None))
    present = (flags for kind, flags in users.items() if any(kind in name for name in operations))
    return _TF32_EPSILON if any(uses_tf32(*flags) for flags in present) else 0.0
