"""Solve a stiff boundary-value problem with a physics-informed net and deep inner solves.

The problem is −u″ = f on [−1, 1] with u(±1) given. The loss has little noise and is badly
conditioned, so hundreds of L-BFGS iterations on one batch beat as many steps of Adam.

    python -m recipes.pinn
"""

import lightning
import torch
from jsonargparse import auto_cli
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchprox
from torchprox.lightning import ProxCallback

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


class PhysicsInformedNet(lightning.LightningModule):
    """Train on the equation alone, and validate against the exact solution."""

    def __init__(self, lr: float, max_evals: int) -> None:
        super().__init__()
        self.net, self.lr, self.max_evals = tanh_net(), lr, max_evals

    def training_step(self, batch: list[Tensor]) -> Tensor:
        loss = physics_loss(self.net, *batch)
        self.log("train/loss", loss)
        return loss

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("validation/error", solution_error(self.net, *batch), prog_bar=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        solver = torchprox.solvers.LBFGS(max_evals=self.max_evals, history=100)
        return torchprox.SPPM(self.parameters(), self.lr, solver=solver)


def main(steps: int = 2, max_evals: int = 1000, lr: float = 1e6) -> lightning.Trainer:
    """Solve a stiff boundary-value problem with a physics-informed net.

    Args:
        steps: Proximal steps, each on a fresh draw of collocation points.
        max_evals: Gradient evaluations allowed in a step.
        lr: SPPM's step size γ.
    """
    lightning.seed_everything(0)
    draws = TensorDataset(torch.stack([collocation_points() for _ in range(steps)]))
    grid = TensorDataset(collocation_points(1024))
    trainer = lightning.Trainer(
        callbacks=[ProxCallback()],
        default_root_dir="runs/pinn",
        log_every_n_steps=1,
        max_epochs=1,
        val_check_interval=1,
    )
    model = PhysicsInformedNet(lr, max_evals)
    trainer.fit(model, DataLoader(draws, batch_size=None), DataLoader(grid, len(grid)))
    print(f"Relative L2 error: {trainer.callback_metrics['validation/error']:.1e}")
    return trainer


if __name__ == "__main__":
    auto_cli(main)
