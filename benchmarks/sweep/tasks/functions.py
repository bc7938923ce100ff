"""Problems whose data come from a formula."""

from collections.abc import Iterator
from functools import cache

import torch
from sklearn.datasets import make_friedman1
from torch import Tensor, nn

from benchmarks.sweep.tasks.base import Batch, Split, Splits, Task, split_off
from recipes import pinn


@cache
def unscaled_friedman() -> Splits:
    """Friedman's first function with noise, times 20: targets of 290 ± 100."""
    inputs, targets = map(torch.tensor, make_friedman1(30_000, noise=0.5, random_state=0))
    inputs = (inputs - inputs.mean(0)) / inputs.std(0)
    return split_off(inputs.float(), 20 * targets.float()[:, None], held_out=5000)


@cache
def taught_by_a_net() -> Splits:
    """The outputs of a random 16-32-32-4 tanh net, with a little noise."""
    generator = torch.Generator().manual_seed(0)
    inputs = features = torch.randn(60_000, 16, generator=generator)
    for width in (32, 32, 4):
        weights = torch.randn(features.shape[1], width, generator=generator)
        targets = features @ weights / len(weights) ** 0.5
        features = (1.5 * targets).tanh()
    noise = 0.02 * torch.randn(targets.shape, generator=generator)
    return split_off(inputs, targets + noise, held_out=5000)


def student() -> nn.Module:
    layers = nn.Linear(16, 128), nn.GELU(), nn.Linear(128, 128), nn.GELU(), nn.Linear(128, 4)
    return nn.Sequential(*layers)


@cache
def fixed_points() -> Splits:
    generator = torch.Generator().manual_seed(1234)
    splits: list[Split] = ["train", "validation", "test"]
    return {split: (pinn.collocation_points(1024, generator),) for split in splits}


class StiffFront(Task):
    """Solve the stiff equation. Each batch is a fresh draw of collocation points."""

    def batches(self, seed: int) -> Iterator[Batch]:
        generator = torch.Generator().manual_seed(seed)
        while True:
            yield (pinn.collocation_points(self.batch_size, generator),)

    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        return pinn.physics_loss(model, *batch)

    def measure(self, model: nn.Module, split: Split) -> tuple[float, float]:
        points = self.read()[split]
        return self.loss(model, points).item(), pinn.solution_error(model, *points).item()
