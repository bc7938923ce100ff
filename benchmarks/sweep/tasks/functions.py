"""Problems whose data come from a formula."""

from functools import cache

import torch
from sklearn.datasets import make_friedman1
from torch import nn

from benchmarks.sweep.tasks.base import Splits, split_off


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
