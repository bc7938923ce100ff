"""SPRING (Goldshlager et al., 2024), as Guzmán-Cordero et al. (2025) use it on such nets.

It takes its Jacobians from torchprox, so that they cost it no more than they cost ours.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchprox._core.squares import SquaresCollector
from torchprox._jacobian.builder import Builder
from torchprox._jacobian.matrix import Jacobian


class Spring:
    """φ ← μφ + Jᵀ(JJᵀ + λ)⁻¹(r − μJφ), and a step against φ/√(1 − μ²ᵏ) of bounded length."""

    def __init__(self, params: list[Tensor], damping: float, momentum: float) -> None:
        self._params, self._damping, self._momentum = params, damping, momentum
        self._direction = params[0].new_zeros(sum(param.numel() for param in params))
        self.steps = 0

    def step(self, closure: Callable[[], Tensor], lr: float, radius: float) -> bool:
        """Return whether the system could be solved."""
        residuals, jacobian = self._linearise(closure)
        with torch.no_grad():
            kernel = jacobian.kernel(torch.ones_like(self._direction))
            kernel.diagonal().add_(self._damping)
            factor, failed = torch.linalg.cholesky_ex(kernel)
            if failed:
                return False
            self.steps += 1
            left_over = residuals - jacobian.jvp(self._direction.mul_(self._momentum))
            self._direction += jacobian.vjp(torch.cholesky_solve(left_over[:, None], factor)[:, 0])
            step = self._direction / math.sqrt(1 - self._momentum ** (2 * self.steps))
            step *= min(lr, radius / float(step.norm()))
            parts = step.split([param.numel() for param in self._params])
            for param, part in zip(self._params, parts, strict=True):
                param -= part.view_as(param)
        return True

    def _linearise(self, closure: Callable[[], Tensor]) -> tuple[Tensor, Jacobian]:
        builder = Builder(self._params, torch.finfo(self._direction.dtype).eps, math.inf)

        def differentiate(residuals: list[Tensor]) -> bool:
            for residual in residuals:
                builder.add(residual)
            return True  # The gradient itself is not needed.

        collector = SquaresCollector(self._params, differentiate)
        collector.call(closure)
        terms = [(square.values.flatten(), square.weight) for square in collector.found]
        scales = torch.cat([(weight / len(r)).sqrt().expand_as(r) for r, weight in terms])
        return torch.cat([r for r, _ in terms]) * scales, builder.finish(scales)
