"""Solve a Helmholtz equation in two dimensions with a physics-informed net and Gauss-Newton.

The problem is Δu + u = f on [−1, 1]², with u = 0 on the edges. Each step fits a few hundred fresh
points. TensorBoard's Images tab shows the net's solution and its error at each validation.

    python -m recipes.pinn
"""

from math import inf, pi

import lightning
import torch
from jsonargparse import auto_cli
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.quasirandom import SobolEngine
from torch.utils.data import DataLoader, TensorDataset

import torchprox
from torchprox import mean_square
from torchprox.lightning import ProxCallback
from torchprox.sampling import ResidualAdaptive

PIXELS, STEPS_PER_ROUND = 128, 12


def solution(points: Tensor) -> Tensor:
    """Return the exact u."""
    x, y = points.split(1, dim=1)
    return (pi * x).sin() * (2 * pi * y).sin()


def source(points: Tensor) -> Tensor:
    """Return f = Δu + u."""
    return (1 - 5 * pi**2) * solution(points)


def tanh_net(width: int = 48) -> nn.Sequential:
    """Return a smooth net from a point to u, in float64: in float32 rounding ends a solve early."""
    hidden = (layer for size in (2, width, width) for layer in (nn.Linear(size, width), nn.Tanh()))
    return nn.Sequential(*hidden, nn.Linear(width, 1)).double()


def collocation_points(count: int = 1024) -> Tensor:
    """Spread points evenly over the square."""
    return 2 * SobolEngine(2, scramble=True).draw(count, dtype=torch.float64) - 1


def gradient(values: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def residual(net: nn.Module, points: Tensor) -> Tensor:
    """Return Δu + u − f at each point."""
    inner = points.clone().requires_grad_()
    u = net(inner)
    u_x, u_y = gradient(u, inner).split(1, dim=1)
    return gradient(u_x, inner)[:, :1] + gradient(u_y, inner)[:, 1:] + u - source(points)


def physics_loss(net: nn.Module, points: Tensor) -> Tensor:
    """Return the mean squared residual of the equation, plus that of the boundary values."""
    some = points[: len(points) // 4]
    edges = some / some.abs().amax(dim=1, keepdim=True)  # pushed outwards from the centre
    return mean_square(residual(net, points)) + 100 * mean_square(net(edges))


def solution_error(net: nn.Module, points: Tensor) -> Tensor:
    """Return the relative L2 distance from the exact solution."""
    return (net(points) - solution(points)).norm() / solution(points).norm()


def picture(values: Tensor) -> Tensor:
    """Colour the grid's values from blue through white to red, at full colour for the largest."""
    level = (values / values.abs().max()).view(PIXELS, PIXELS).T.flip(0)
    return 1 - torch.stack([(-level).relu(), level.abs(), level.relu()])


class PhysicsInformedNet(lightning.LightningModule):
    """Train on the equation alone, and validate against the exact solution."""

    def __init__(self, lr: float, max_evals: int) -> None:
        super().__init__()
        self.net, self.lr, self.max_evals = tanh_net(), lr, max_evals

    def residual_at(self, points: Tensor) -> Tensor:
        return residual(self.net, points.to(self.device))

    def training_step(self, points: Tensor) -> Tensor:
        loss = physics_loss(self.net, points)
        self.log("train/loss", loss)
        return loss

    def validation_step(self, batch: list[Tensor]) -> None:
        (grid,) = batch
        u = self.net(grid)
        error = u - solution(grid)
        self.log("validation/error", solution_error(self.net, grid), prog_bar=True)
        self.log("validation/largest_error", error.abs().max())
        if isinstance(self.logger, TensorBoardLogger):
            self.logger.experiment.add_image("pictures/solution", picture(u), self.global_step)
            self.logger.experiment.add_image("pictures/error", picture(error), self.global_step)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        solver = torchprox.solvers.GaussNewton(max_evals=self.max_evals)
        return torchprox.SPPM(self.parameters(), self.lr, solver=solver)


def main(
    steps: int = 6, max_evals: int = 100, lr: float = inf, points: int = 2**16
) -> lightning.Trainer:
    """Solve a Helmholtz equation in two dimensions with a physics-informed net.

    Args:
        steps: Rounds of twelve proximal steps, each of which ends with a validation.
        max_evals: Gradient evaluations allowed in a step.
        lr: SPPM's step size γ. An infinite one leaves the proximal term out.
        points: Collocation points inside the square, from which each step draws its own.
    """
    lightning.seed_everything(0)
    model = PhysicsInformedNet(lr, max_evals)
    sampler = ResidualAdaptive(collocation_points(points), model.residual_at, steps=STEPS_PER_ROUND)
    axis = torch.linspace(-1, 1, PIXELS, dtype=torch.float64)
    grid_loader = DataLoader(TensorDataset(torch.cartesian_prod(axis, axis)), batch_size=PIXELS**2)
    trainer = lightning.Trainer(
        callbacks=[ProxCallback()],
        default_root_dir="runs/pinn",
        devices=1,
        log_every_n_steps=1,
        max_epochs=steps,
    )
    trainer.fit(model, sampler.loader(), grid_loader)
    print(f"Relative L2 error: {trainer.callback_metrics['validation/error']:.1e}")
    return trainer


if __name__ == "__main__":
    auto_cli(main)
