"""All workers in one process, as the rows of one matrix. It is what makes tuning affordable."""

from collections.abc import Callable, Iterator
from itertools import count

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchprox
from benchmarks.communication.methods import DDP, Local, PostLocal, Setting
from benchmarks.communication.task import Task
from recipes.schedule import rate_factor

Observer = Callable[[int, Tensor, Tensor, float], None]
"""Sees each round: the step, the workers' weights at its start and at its end, and τ."""


class StackedNet:
    """The task's net, evaluated at one weight vector for each worker."""

    def __init__(self, task: Task, seed: int) -> None:
        params = list(task.model(seed).parameters())
        self.start = nn.utils.parameters_to_vector(params).detach()
        self._shapes = [param.shape for param in params]
        self._sizes = [param.numel() for param in params]
        self._images, labels = task.data()
        self._targets = F.one_hot(labels).float()

    def gradients(self, x: Tensor, batches: Tensor) -> Tensor:
        """Return, in row i, the gradient at `x[i]` of the loss on the examples `batches[i]`."""
        params = [
            part.view(-1, *shape)
            for part, shape in zip(x.split(self._sizes, dim=1), self._shapes, strict=True)
        ]
        weights, biases = params[::2], params[1::2]
        inputs: list[Tensor] = []
        out = F.embedding(batches, self._images)
        for weight, bias in zip(weights, biases, strict=True):
            inputs.append(out.relu_() if inputs else out)
            out = torch.baddbmm(bias[:, None], out, weight.mT)
        # Backpropagation by hand: on a net this small, autograd's overhead is half of the time.
        error = (out.softmax(2) - F.embedding(batches, self._targets)) / batches.shape[1]
        parts: list[Tensor] = []
        for layer in reversed(range(len(weights))):
            parts[:0] = (error.mT @ inputs[layer]).flatten(1), error.sum(1)
            if layer:
                error = (error @ weights[layer]).mul_(inputs[layer].sign())
        return torch.cat(parts, dim=1)


def simulate(
    task: Task, setting: Setting, seed: int, mixed: bool = False, observe: Observer | None = None
) -> Tensor:
    """Return the weights that `real.train` would, up to rounding."""
    net = StackedNet(task, seed)
    if isinstance(setting, DDP):
        return _ddp(net, task.batches(seed, setting.merge(task), mixed), setting)
    batches = task.batches(seed, mixed=mixed)
    if isinstance(setting, PostLocal):
        return _post_local(net, batches, setting, *setting.plan(task))
    assert isinstance(setting, Local)
    return _local(net, batches, setting, task.period, seed, observe)


def _ddp(net: StackedNet, batches: Tensor, setting: DDP) -> Tensor:
    x, v = net.start[None].clone(), torch.zeros_like(net.start[None])
    for step, batch in enumerate(batches):
        g = net.gradients(x, batch.reshape(1, -1))
        v = g.add(v, alpha=setting.momentum)
        direction = g.add(v, alpha=setting.momentum) if setting.nesterov else v
        x.sub_(direction, alpha=setting.lr * rate_factor(step, len(batches)))
    return x[0]


def _post_local(
    net: StackedNet, batches: Tensor, setting: PostLocal, ddp_steps: int, averages: range
) -> Tensor:
    x = net.start.repeat(batches.shape[1], 1)
    v = torch.zeros_like(x)
    for step, batch in enumerate(batches):
        g = net.gradients(x, batch)
        torch.add(g.mean(0) if step < ddp_steps else g, v, alpha=setting.momentum, out=v)
        x.sub_(v, alpha=setting.lr * rate_factor(step, len(batches)))
        if step in averages:
            x[:] = x.mean(0)
            if not x[0].isfinite().all():
                break
    return x[0]


def _local(
    net: StackedNet, batches: Tensor, s: Local, period: int, seed: int, observe: Observer | None
) -> Tensor:
    start, u = net.start, torch.zeros_like(net.start)
    x = start.repeat(batches.shape[1], 1)
    h, v = torch.zeros_like(x), torch.zeros_like(x)
    reach, rates = period / (1 - s.momentum), []
    for (step, batch), due in zip(enumerate(batches), _rounds(s, period, seed), strict=False):
        rates.append(lr := s.lr * rate_factor(step, len(batches)))
        g = net.gradients(x, batch)
        if s.strength and not s.upfront:
            g -= h
        x.sub_(torch.add(g, v, alpha=s.momentum, out=v) if s.momentum else g, alpha=lr)
        if s.upfront and len(rates) == 1:
            x.add_(h, alpha=lr * reach)
        if not due:
            continue
        tau, mean = reach * sum(rates) / len(rates), x.mean(0)
        if observe:
            observe(step, start.expand_as(x), x, tau)
        h = (1 - s.control_decay) * h + s.strength / tau * (mean - x)
        u = s.outer_momentum * u + (mean - start)
        x[:] = start = start + s.outer_lr * (mean - start + s.outer_momentum * u)
        rates.clear()
        if not start.isfinite().all():
            break
    return x.mean(0)


def _rounds(setting: Local, period: int, seed: int) -> Iterator[bool]:
    """Yield whether each step ends in a round. The coins are those of a real optimizer."""
    x = nn.Parameter(torch.zeros(1))
    x.grad = torch.zeros(1)
    coins = torchprox.ProxSkip([x], p=1 / period, seed=seed, sync_ranks=False)
    for step in count(1):
        if setting.periodic:
            yield step % period == 0
        else:
            coins.step()
            yield bool(coins.last_step.prox_applied)
