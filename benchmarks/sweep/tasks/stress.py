"""Small problems, each with a case that one of the trust radius's rules is there for."""

from collections.abc import Iterator
from functools import cache

import torch
from torch import Tensor, nn

from benchmarks.sweep.tasks.base import Batch, Regression, Split, Splits, Task, split_off
from recipes.classifier import mlp

INPUTS = 16
_ENTROPY = -4.0
"""The policy's target, in nats, for two actions."""


def zero_layer() -> nn.Module:
    layer = nn.Linear(INPUTS, 1, bias=False)
    nn.init.zeros_(layer.weight)
    return layer


@cache
def linear_targets(size: float) -> Splits:
    """A random linear function of about that size, with a tenth as much noise."""
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(50_000, INPUTS, generator=generator)
    targets = inputs @ torch.randn(INPUTS, 1, generator=generator) / INPUTS**0.5
    targets += 0.1 * torch.randn(targets.shape, generator=generator)
    return split_off(inputs, size * targets, held_out=5000)


class LateTargets(Regression):
    """Until the last tenth of the run the targets are a thousandth of their size."""

    def batches(self, seed: int) -> Iterator[Batch]:
        for step, (inputs, targets) in enumerate(super().batches(seed)):
            yield inputs, targets if step >= 0.9 * self.evaluations else targets / 1000


@cache
def states_and_noise() -> Splits:
    draws = torch.randn(50_000, INPUTS + 2, generator=torch.Generator().manual_seed(0))
    return split_off(draws[:, :INPUTS], draws[:, INPUTS:], held_out=2000)


class GaussianPolicy(nn.Module):
    mean_entropy: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.net = mlp(INPUTS, 32, 4)
        self.log_temperature = nn.Parameter(torch.zeros(1))
        self.register_buffer("mean_entropy", torch.zeros(()))

    def forward(self, states: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The squared error of the actions, and their entropy up to a constant."""
        mean, log_std = self.net(states).chunk(2, 1)
        log_std = log_std.clamp(-20, 2)
        errors = mean + log_std.exp() * noise - states[:, :2].tanh()
        return errors.square().sum(1).mean(), log_std.sum(1).mean()


class Temperature(Task):
    """As in SAC, a learnt temperature holds a policy's entropy at a target, but sees it late."""

    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        assert isinstance(model, GaussianPolicy)
        error, entropy = model(*batch)
        log_temperature = model.log_temperature[0]
        policy_loss = error - log_temperature.detach().exp() * entropy
        model.mean_entropy.lerp_(entropy.detach(), 0.1)
        return policy_loss + log_temperature * (model.mean_entropy - _ENTROPY)

    @torch.no_grad()
    def measure(self, model: nn.Module, split: Split) -> tuple[float, float]:
        """The actions' error, plus the squared miss of the entropy's target."""
        error, entropy = model(*self.read()[split])
        loss = (error + (entropy - _ENTROPY).square()).item()
        return loss, loss
