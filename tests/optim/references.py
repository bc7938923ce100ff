"""A small problem on which to compare ProxAdam and ProxSOAP with docs/reference.py."""

from functools import partial

import torch
from torch import nn
from torch.optim import lr_scheduler

from tests.family import regression_data
from tests.problems import closure_of, flat


def net():
    torch.manual_seed(0)
    layers = [nn.Linear(3, 16), nn.LayerNorm(16), nn.Tanh(), nn.Linear(16, 24), nn.Tanh()]
    return nn.Sequential(*layers, nn.Linear(24, 2)).double()


def train(build, steps, *, model=None, schedule=lambda _: 1.0, transform=lambda loss: loss):
    """Returns the weights after so many steps of a small regression."""
    model = net() if model is None else model
    inputs, targets = regression_data(dtype=next(model.parameters()).dtype)
    optimizer = build(model.parameters())
    scheduler = lr_scheduler.LambdaLR(optimizer, schedule)

    def loss(step):
        rows = slice(step % 4, None, 4)
        return transform((model(inputs[rows]) - targets[rows]).square().mean())

    for step in range(steps):
        optimizer.step(closure_of(partial(loss, step)))
        optimizer.zero_grad()
        scheduler.step()
    return flat(model.parameters())


def take_steps(optimizer, gradient_of, steps):
    for _ in range(steps):
        for x in (x for group in optimizer.param_groups for x in group["params"]):
            x.grad = gradient_of(x.detach())
        optimizer.step()
