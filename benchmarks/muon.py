"""torch's Muon, in float32 where bfloat16 is slow."""

from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.overrides import TorchFunctionMode


class _NoBfloat16(TorchFunctionMode):
    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        return (Tensor.clone if func is Tensor.bfloat16 else func)(*args, **(kwargs or {}))


def float32_muon(params: list[Tensor], lr: float, **options: Any) -> Optimizer:
    """torch's multiplies in bfloat16, which many CPUs only emulate, tens of times more slowly."""

    class Float32Muon(torch.optim.Muon):  # not at the top, since older torch has no Muon
        def step(self, closure: Any = None) -> Any:
            with _NoBfloat16():
                return super().step(closure)

    return Float32Muon(params, lr, **options)


def quickest_muon(params: list[Tensor], lr: float, **options: Any) -> Optimizer:
    """torch's own where the CPU multiplies in bfloat16, and else the same in float32."""
    is_native = torch.cpu.get_capabilities().get("avx512_bf16")
    return (torch.optim.Muon if is_native else float32_muon)(params, lr, **options)
