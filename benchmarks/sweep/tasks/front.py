"""A stiff boundary-value problem: −u″ = f on [−1, 1], with u(±1) given."""

from collections.abc import Iterator
from functools import cache

import torch
from torch import Tensor, nn

from benchmarks.sweep.tasks.base import Batch, Split, Splits, Task

STEEPNESS = 10


def solution(x: Tensor) -> Tensor:
    """Return the exact u: flat at both ends, with a sharp front at 0."""
    return torch.tanh(STEEPNESS * x)


def source(x: Tensor) -> Tensor:
    """Return f = −u″."""
    return 2 * STEEPNESS**2 * solution(x) * (1 - solution(x) ** 2)


def tanh_net(width: int = 20) -> nn.Sequential:
    """Return a smooth net from x to u(x), in float64: in float32 rounding ends a solve early."""
    return nn.Sequential(
        nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
    ).double()


def collocation_points(count: int = 128, generator: torch.Generator | None = None) -> Tensor:
    """Draw one point from each of `count` equal cells of [−1, 1]."""
    offsets = torch.rand(count, 1, generator=generator, dtype=torch.float64)
    return 2 * (torch.arange(count)[:, None] + offsets) / count - 1


def physics_loss(net: nn.Module, points: Tensor) -> Tensor:
    """Return the mean squared residual of the equation, plus that of the boundary values."""
    ends = points.new_tensor([[-1.0], [1.0]])
    x = torch.cat([ends, points]).requires_grad_()
    u = net(x)
    (du,) = torch.autograd.grad(u.sum(), x, create_graph=True)
    (d2u,) = torch.autograd.grad(du.sum(), x, create_graph=True)
    return (d2u[2:] + source(points)).square().mean() + (u[:2] - solution(ends)).square().mean()


def solution_error(net: nn.Module, points: Tensor) -> Tensor:
    """Return the relative L2 distance from the exact solution."""
    return (net(points) - solution(points)).norm() / solution(points).norm()


@cache
def fixed_points() -> Splits:
    generator = torch.Generator().manual_seed(1234)
    splits: list[Split] = ["train", "validation", "test"]
    return {split: (collocation_points(1024, generator),) for split in splits}


class StiffFront(Task):
    """Solve the stiff equation. Each batch is a fresh draw of collocation points."""

    def batches(self, seed: int) -> Iterator[Batch]:
        generator = torch.Generator().manual_seed(seed)
        while True:
            yield (collocation_points(self.batch_size, generator),)

    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        return physics_loss(model, *batch)

    def measure(self, model: nn.Module, split: Split) -> tuple[float, float]:
        points = self.read()[split]
        return self.loss(model, points).item(), solution_error(model, *points).item()
