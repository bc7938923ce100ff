"""The warning for a layer whose units have stopped getting gradients."""

import warnings

import pytest
import torch
from torch import nn
from torch.nn.functional import softplus

from torchprox import ProxAdam, ProxSOAP, prox


def warnings_of(train):
    with warnings.catch_warnings(record=True, action="always") as caught:
        train()
    return [str(warning.message) for warning in caught]


def train_gan(**options):
    """Return the share of the generator's units that are on, for a typical input."""
    generator = nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 2))
    critic = nn.Sequential(nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, 1))
    optimizers = [ProxAdam(net.parameters(), **options) for net in (critic, generator)]

    def step(optimizer, loss):
        optimizer.zero_grad()
        loss.mean().backward()
        optimizer.step()

    for _ in range(250):
        real, fake = torch.randn(64, 2) / 2 + 2, generator(torch.randn(64, 4))
        step(optimizers[0], softplus(-critic(real)) + softplus(critic(fake.detach())))
        step(optimizers[1], softplus(-critic(fake)))
    return (generator[:2](torch.randn(2000, 4)) > 0).float().mean()


def test_a_dying_generator_gets_a_warning_whose_advice_saves_it():
    with pytest.warns(UserWarning, match=r"For a GAN, pass betas=\(0.5, 0.999\)"):
        assert train_gan() < 0.1
    with warnings.catch_warnings(action="error"):
        assert train_gan(betas=(0.5, 0.999)) > 0.2


def switch_off(kind, is_on, **options):
    """Train 64 biases, of which ``is_on()`` selects those with a gradient after step 50."""
    bias = torch.zeros(64, requires_grad=True)
    optimizer = kind([bias], **options)
    for step in range(200):
        bias.grad = torch.randn(64) * (is_on() if step >= 50 else 1)
        optimizer.step()


@pytest.mark.parametrize("kind", [ProxAdam, ProxSOAP])
def test_it_comes_once_and_counts_the_units(kind):
    (message,) = warnings_of(lambda: switch_off(kind, lambda: torch.arange(64) < 9))
    assert "only 9 of a layer's 64 units" in message


@pytest.mark.parametrize(
    ("is_on", "options"),
    [
        pytest.param(lambda: torch.arange(64) < 32, {}, id="half are left"),
        pytest.param(lambda: torch.rand(64) < 0.2, {}, id="each batch uses a few"),
        pytest.param(lambda: 0, {}, id="the layer is switched off"),
        pytest.param(lambda: torch.arange(64) < 9, {"lr": 1e-3}, id="a rate was given"),
        pytest.param(lambda: torch.arange(64) < 9, {"prox": prox.L1(0.1)}, id="a prox"),
    ],
)
def test_what_is_no_fault_of_the_radius_gets_none(is_on, options):
    assert not warnings_of(lambda: switch_off(ProxAdam, is_on, **options))
