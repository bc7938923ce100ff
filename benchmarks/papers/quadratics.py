"""Sums of quadratics, on which the prox and the papers' constants have closed forms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchprox


def closure_of(params: Sequence[Tensor], loss: Callable[[], Tensor]) -> Callable[[], Tensor]:
    def closure() -> Tensor:
        for param in params:
            param.grad = None
        value = loss()
        value.backward()
        return value

    return closure


@dataclass
class Quadratics:
    """f_i(x) = xᵀA_i x/2 + g_i·x, drawn with probability ``chances[i]``. The optimum is 0."""

    hessians: Tensor
    gradients: Tensor
    chances: Tensor

    @classmethod
    def centered(cls, hessians: Tensor, gradients: Tensor) -> "Quadratics":
        """The uniform mean of such terms, with the origin moved to its minimiser."""
        optimum = -torch.linalg.solve(hessians.mean(0), gradients.mean(0))
        chances = hessians.new_full([len(hessians)], 1 / len(hessians))
        return cls(hessians, gradients + hessians @ optimum, chances)

    def sampled(self, sets: Sequence[Sequence[int]], odds: Any = None) -> "Quadratics":
        """The terms f_S = Σ_{i∈S} f_i/(n p_i), for sets S drawn in proportion to ``odds``."""
        n = len(self.chances)
        chances = torch.as_tensor([1] * len(sets) if odds is None else odds).to(self.chances)
        chances = chances / chances.sum()
        holds = chances.new_tensor([[i in members for i in range(n)] for members in sets])
        weights = holds / (n * chances @ holds)
        hessians = torch.tensordot(weights, self.hessians, 1)
        return Quadratics(hessians, weights @ self.gradients, chances)

    def mean(self, values: Tensor) -> Tensor:
        return torch.tensordot(self.chances, values, 1)

    @property
    def similarity(self) -> float:
        deviations = self.hessians - self.mean(self.hessians)
        return float(torch.linalg.eigvalsh(self.mean(deviations @ deviations))[-1].sqrt())

    @property
    def max_smoothness(self) -> float:
        return float(torch.linalg.eigvalsh(self.hessians).max())

    def sppm_floor(self, lr: float) -> float:
        """The exact limit of E‖x‖² under SPPM, whose step is x ↦ M_i x + c_i."""
        M = self._resolvents(lr)
        c = -lr * (M @ self.gradients[..., None])[..., 0]
        d = c.shape[1]
        center = torch.linalg.solve(torch.eye(d).to(M) - self.mean(M), self.mean(c))
        cross = (M @ center)[:, :, None] * c[:, None]
        source = self.mean(cross + cross.mT + c[:, :, None] * c[:, None])
        moments = torch.linalg.solve(torch.eye(d * d).to(M) - self._square(M), source.flatten())
        return float(moments.view(d, d).trace())

    def gc_factor(self, lr: float) -> float:
        """The exact factor by which SPPM-GC multiplies E‖x‖² in the long run."""
        identity = torch.eye(self.hessians.shape[1]).to(self.hessians)
        steps = identity - lr * self._resolvents(lr) @ self.mean(self.hessians)
        return float(torch.linalg.eigvals(self._square(steps)).abs().max())

    def _resolvents(self, lr: float) -> Tensor:
        return (torch.eye(self.hessians.shape[1]).to(self.hessians) + lr * self.hessians).inverse()

    def _square(self, maps: Tensor) -> Tensor:
        """E[M ⊗ M], which carries the second moments through a random linear map."""
        d = maps.shape[1]
        return torch.einsum("n,nij,nkl->ikjl", self.chances, maps, maps).reshape(d * d, d * d)


def run(
    method: Callable[..., torchprox.ProxOptimizer],
    problems: Sequence[Quadratics],
    start: Tensor,
    *,
    steps: int,
    runs: int = 1,
    seed: int = 0,
    until: float = 0.0,
    **options: Any,
) -> np.ndarray:
    """‖x_k‖² for each (step, problem, run) of a proximal point method; exact by default.

    The runs are rows of one parameter. They draw their own terms, but share the optimizer's coins.
    ``seed`` decides both. The loop ends early once all errors are below ``until``.
    """
    generator = torch.Generator().manual_seed(seed)
    draws, offset = [], 0
    for problem in problems:
        drawn = torch.multinomial(problem.chances, steps * runs, True, generator=generator)
        draws.append(offset + drawn.view(steps, runs))
        offset += len(problem.chances)
    hessians = torch.cat([problem.hessians for problem in problems])
    gradients = torch.cat([problem.gradients for problem in problems])
    full = torch.stack([p.mean(p.hessians) for p in problems]).repeat_interleave(runs, dim=0)
    x = start.repeat(len(problems) * runs, 1).requires_grad_()
    identity = torch.eye(len(start)).to(start)

    def loss(A: Tensor, g: Tensor | float) -> Tensor:
        return (((A * x[:, None]).sum(-1) / 2 + g) * x).sum()

    def prox(centers: list[Tensor], lrs: list[float]) -> list[Tensor]:
        return [torch.linalg.solve(identity + lrs[0] * A, centers[0] - lrs[0] * g)]

    if method is torchprox.SPPMStar:
        options["optimum"] = [torch.zeros_like(x)]
    if method is torchprox.LSVRP:
        options["seed"] = seed
    if method is torchprox.PointSAGA:
        if len(x) > 1:
            raise ValueError("Point SAGA's runs cannot be stacked: a step has only one index.")
        options["num_components"] = offset
    options.setdefault("solver", torchprox.solvers.Exact(prox))
    optimizer: Any = method([x], **options)

    errors = [x.detach().square().sum(1)]
    for terms in torch.cat(draws, dim=1):
        A, g = hessians[terms], gradients[terms]
        closure = closure_of([x], partial(loss, A, g))
        if method in (torchprox.LSVRP, torchprox.SPPMGC):
            optimizer.step(closure, closure_of([x], partial(loss, full, 0.0)))
        elif method is torchprox.PointSAGA:
            optimizer.step(closure, index=int(terms))
        else:
            optimizer.step(closure)
        errors.append(x.detach().square().sum(1))
        if until and errors[-1].max() < until:
            break
    return torch.stack(errors).view(-1, len(problems), runs).numpy()
