"""A GAN on a ring of Gaussians. Both players step at once, under one optimizer."""

import math
from functools import cache

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from benchmarks.sweep.tasks.base import Batch, Split, Splits, Task, split_off
from recipes.classifier import mlp

MODES, RADIUS, SPREAD, LATENT = 8, 2.0, 0.3, 4
_BANDWIDTH = 0.2


@cache
def ring_and_noise() -> Splits:
    generator, count = torch.Generator().manual_seed(0), 100_000
    angles = torch.randint(MODES, (count,), generator=generator) * (2 * math.pi / MODES)
    centres = RADIUS * torch.stack([angles.cos(), angles.sin()], 1)
    noise = torch.randn(count, 2 + LATENT, generator=generator)
    return split_off(centres + SPREAD * noise[:, :2], noise[:, 2:], held_out=2000)


class Players(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.generator, self.critic = mlp(LATENT, 64, 64, 2), mlp(2, 64, 64, 1)


class Adversarial(Task):
    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        """The sum of the players' non-saturating losses, each with the other player held still."""
        assert isinstance(model, Players)
        real, fake = batch[0], model.generator(batch[1])
        held = {name: weight.detach() for name, weight in model.critic.named_parameters()}
        critic = softplus(-model.critic(real)) + softplus(model.critic(fake.detach()))
        return (critic + softplus(-torch.func.functional_call(model.critic, held, fake))).mean()

    @torch.no_grad()
    def measure(self, model: nn.Module, split: Split) -> tuple[float, float]:
        """The real points' negative log-likelihood, under a Parzen window on generated ones."""
        assert isinstance(model, Players)
        real, noise = self.read()[split]
        exponents = -torch.cdist(real, model.generator(noise)).square() / (2 * _BANDWIDTH**2)
        normaliser = math.log(len(noise) * 2 * math.pi * _BANDWIDTH**2)
        loss = normaliser - exponents.logsumexp(1).mean().item()
        return loss, loss
