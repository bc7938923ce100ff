"""Softmax regression on label-sorted digits: rounds until the optimum is reached."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

import torchprox
from benchmarks.communication.processes import collectives_so_far
from benchmarks.communication.results import Record

EASY_SCALE = 0.05


@dataclass(frozen=True)
class Regression:
    """The mean over workers of cross-entropy + μ‖x‖²/2. Tensors have one row a worker."""

    features: Tensor
    targets: Tensor
    mu: float

    @classmethod
    def on_digits(cls, workers: int, mu: float, uneven: bool = False) -> Self:
        """If `uneven`, all workers but the first have small features, and so an easy problem."""
        from sklearn.datasets import load_digits  # A slow import that the ranks do not need.

        pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
        shards = labels.argsort(stable=True)[: len(labels) // workers * workers].view(workers, -1)
        features = F.pad(pixels / 16, (0, 1), value=1.0)[shards]
        if uneven:
            features[1:] *= EASY_SCALE
        return cls(features, F.one_hot(labels).double()[shards], mu)

    def smoothness(self, worker: int | None = None) -> float:
        """Return the usual bound ‖A‖²/2m + μ, for one worker's loss or for their mean."""
        rows = self.features.flatten(0, 1) if worker is None else self.features[worker]
        return float(torch.linalg.matrix_norm(rows, 2)) ** 2 / (2 * len(rows)) + self.mu

    def gradient(self, x: Tensor, worker: int) -> Tensor:
        """Return the gradient of one worker's cross-entropy."""
        rows = self.features[worker]
        return ((x @ rows.T).softmax(0) - self.targets[worker].T) @ rows / len(rows)

    @cached_property
    def optimum(self) -> Tensor:
        """The minimiser, by Newton's method in a trust region."""
        rows, targets = self.features.flatten(0, 1), self.targets.flatten(0, 1)
        x = rows.new_zeros(targets.shape[1], rows.shape[1])
        for _ in range(100):
            chances = (rows @ x.T).softmax(1)
            gradient = (chances - targets).T @ rows / len(rows) + self.mu * x
            if gradient.norm() < 1e-12:
                return x
            weighted = chances[:, :, None] * rows[:, None]
            hessian = torch.block_diag(*(weighted.permute(1, 2, 0) @ rows))
            hessian = (hessian - weighted.flatten(1).T @ weighted.flatten(1)) / len(rows)
            hessian.diagonal().add_(self.mu)
            step = torch.linalg.solve(hessian, gradient.flatten()).view_as(x)
            x = x - step / max(1.0, float(step.norm()))  # Long steps overshoot on uneven data.
        raise RuntimeError("Newton's method did not converge. Raise the weight decay.")


def solve(
    problem: Regression, optimum: Tensor, method: str, boost: float, seed: int, tolerance: float
) -> Record:
    """Run on every rank until ‖x − x*‖² ≤ `tolerance`·‖x*‖², from x = 0.

    Each method takes the parameters that its theory gives for a smoothness of L/`boost`.
    """
    x = torch.nn.Parameter(torch.zeros_like(optimum))
    optimizer = _optimizer(x, problem, method, boost, seed)
    rank, start, gradients = dist.get_rank(), collectives_so_far(), 0

    def closure() -> Tensor:
        nonlocal gradients
        gradients += 1
        x.grad = problem.gradient(x.detach(), rank)
        if isinstance(optimizer, torch.optim.SGD):
            dist.all_reduce(x.grad)
            x.grad /= dist.get_world_size()
        return x.new_zeros(())  # No method here reads the loss.

    # Twice the steps that gradient descent's bound asks for at this learning rate.
    limit = math.ceil(math.log(1 / tolerance) / (optimizer.defaults["lr"] * problem.mu))
    rounds, distance = 0, 1.0
    for _ in range(limit):
        optimizer.step(closure)  # type: ignore[arg-type]
        # Only after a round do the ranks hold the same x, and so agree on when to stop.
        if rounds < (rounds := collectives_so_far() - start):
            distance = float((x.detach() - optimum).square().sum() / optimum.square().sum())
            if distance <= tolerance:
                break
    return {"rounds": rounds, "gradients": gradients, "distance": distance}


def _optimizer(
    x: Tensor, problem: Regression, method: str, boost: float, seed: int
) -> torch.optim.Optimizer:
    mu = problem.mu
    # The mean loss is smoother than the worst worker's, and these two methods may profit by it.
    L = problem.smoothness() / boost
    if method == "Gradient descent":
        return torch.optim.SGD([x], 1 / L, weight_decay=mu)
    if method == "Nesterov":
        momentum = (math.sqrt(L / mu) - 1) / (math.sqrt(L / mu) + 1)
        return torch.optim.SGD([x], 1 / L, momentum, weight_decay=mu, nesterov=True)

    local = [mu + (problem.smoothness(i) - mu) / boost for i in range(len(problem.features))]
    lr, p, q = torchprox.theory.gradskip_parameters(L=local, mu=mu)
    if method == "GradSkip":
        return torchprox.GradSkip([x], lr, p=p, q=q[dist.get_rank()], seed=seed, weight_decay=mu)
    return torchprox.Scaffnew([x], lr, p=p, seed=seed, weight_decay=mu)
