"""Five standard equations and a regression, each with its net, its points and its solution."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import pairwise
from math import pi

import torch
from torch import Tensor, nn
from torch.quasirandom import SobolEngine

from benchmarks.physics import references
from torchprox import mean_square

Field = Callable[[Tensor], Tensor]
_FIXED_POINTS = 1000
"""Added to a seed, so that no run trains on the points at which errors are measured."""


class Net(nn.Module):
    """Tanh layers in float64, with Glorot's initialisation."""

    def __init__(self, features: Field, inputs: int, width: int, depth: int, outputs: int) -> None:
        super().__init__()
        self.features = features
        sizes = pairwise([inputs, *[width] * depth, outputs])
        self.layers = nn.ModuleList(nn.Linear(*size, dtype=torch.float64) for size in sizes)
        for weight in self.parameters():
            (nn.init.xavier_normal_ if weight.ndim == 2 else nn.init.zeros_)(weight)

    def forward(self, points: Tensor) -> Tensor:
        *hidden, head = self.layers
        values = self.features(points)
        for layer in hidden:
            values = layer(values).tanh()
        return head(values)


class Problem(ABC):
    """A function to find on a box."""

    title: str
    low: tuple[float, ...] = (0.0, 0.0)
    high: tuple[float, ...] = (1.0, 1.0)
    count = 2048
    """The size of the fixed set of points."""
    is_uniform = False
    """Whether points are independent and uniform. Otherwise they follow Sobol's even pattern."""
    width, depth, outputs, residuals_per_point = 20, 3, 1, 1
    seconds = 60.0

    def __init__(self) -> None:
        self._low = torch.tensor(self.low, dtype=torch.float64)
        self._span = torch.tensor(self.high, dtype=torch.float64) - self._low

    @abstractmethod
    def loss(self, u: Field, points: Tensor) -> Tensor: ...

    @abstractmethod
    def solution(self, points: Tensor) -> Tensor: ...

    @abstractmethod
    def inner_residual(self, u: Field, points: Tensor) -> Tensor:
        """Return the residuals at these points, with a row for each."""

    def net(self) -> nn.Module:
        return Net(self.features, len(self.low), self.width, self.depth, self.outputs)

    def compared(self, values: Tensor) -> Tensor:
        """Return the columns that count towards the error."""
        return values

    def features(self, points: Tensor) -> Tensor:
        return 2 * (points - self._low.to(points)) / self._span.to(points) - 1

    def unit_points(self, seed: int) -> Tensor:
        """Return the fixed set in the unit box, for `place`."""
        if self.is_uniform:
            generator = torch.Generator().manual_seed(_FIXED_POINTS + seed)
            return torch.rand(self.count, len(self.low), dtype=torch.float64, generator=generator)
        engine = SobolEngine(len(self.low), scramble=True, seed=seed)
        return engine.draw(self.count, dtype=torch.float64)

    def place(self, unit: Tensor) -> Tensor:
        return self._low + self._span * unit

    @torch.no_grad()
    def error(self, u: Field, seed: int, count: int = 20_000) -> float:
        """Return the relative L2 error on uniformly random points."""
        generator = torch.Generator().manual_seed(seed)
        unit = torch.rand(count, len(self.low), dtype=torch.float64, generator=generator)
        points = self._low + self._span * unit
        exact = self.compared(self.solution(points))
        return float((self.compared(u(points)) - exact).norm() / exact.norm())


class Equation(Problem):
    """The columns of a point are x and t, or x and y."""

    condition_weight = 100.0
    """On every initial and boundary condition, against 1 on the equation."""
    inner_per_edge = 16
    """Each edge has one point for so many inside."""

    @abstractmethod
    def residual(self, u: Tensor, points: Tensor) -> Tensor: ...

    @abstractmethod
    def conditions(self, u: Field, points: Tensor) -> list[Tensor]:
        """Return the residuals on the edges, where these points are to be projected."""

    def loss(self, u: Field, points: Tensor) -> Tensor:
        conditions = self.conditions(u, points[: len(points) // self.inner_per_edge])
        terms = [self.condition_weight * mean_square(each) for each in conditions]
        terms += map(mean_square, self.inner_residual(u, points).unbind(1))
        return torch.stack(terms).sum()

    def inner_residual(self, u: Field, points: Tensor) -> Tensor:
        inner = points.clone().requires_grad_()
        return self.residual(u(inner), inner)

    def edges(self, points: Tensor, axis: int) -> Tensor:
        """Return the points moved to the low end of an axis, and then to its high end."""
        moved = points.repeat(2, 1, 1)
        moved[0, :, axis], moved[1, :, axis] = self.low[axis], self.high[axis]
        return moved.flatten(0, 1)

    def start(self, points: Tensor) -> Tensor:
        return self.edges(points, axis=1)[: len(points)]


def derivatives(values: Tensor, points: Tensor) -> tuple[Tensor, ...]:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0].split(1, dim=1)


class Poisson(Equation):
    """−Δu = 2π² sin πx sin πy, with u = 0 on the edges."""

    title = "Poisson"

    def solution(self, points: Tensor) -> Tensor:
        return (pi * points).sin().prod(dim=1, keepdim=True)

    def residual(self, u: Tensor, points: Tensor) -> Tensor:
        u_x, u_y = derivatives(u, points)
        laplacian = derivatives(u_x, points)[0] + derivatives(u_y, points)[1]
        return laplacian + 2 * pi**2 * self.solution(points.detach())

    def conditions(self, u: Field, points: Tensor) -> list[Tensor]:
        return [u(torch.cat([self.edges(points, 0), self.edges(points, 1)]))]


class Burgers(Equation):
    """u_t + u u_x = (0.01/π) u_xx from −sin πx, with u = 0 at both ends."""

    title = "Burgers"
    low, count = (-1.0, 0.0), 4096

    def place(self, unit: Tensor) -> Tensor:
        """Four times as densely at the shock, which is a hundredth of the box wide."""
        x, t = super().place(unit).unbind(dim=1)
        return torch.stack([(x + 3 * x**3) / 4, t], dim=1)

    def solution(self, points: Tensor) -> Tensor:
        return references.burgers(points)

    def residual(self, u: Tensor, points: Tensor) -> Tensor:
        u_x, u_t = derivatives(u, points)
        return u_t + u * u_x - references.VISCOSITY * derivatives(u_x, points)[0]

    def conditions(self, u: Field, points: Tensor) -> list[Tensor]:
        start = self.start(points)
        return [u(start) + (pi * start[:, :1]).sin(), u(self.edges(points, 0))]


class AllenCahn(Equation):
    """u_t = 0.0001 u_xx + 5(u − u³) from x² cos πx. The net's inputs make it periodic."""

    title = "Allen-Cahn"
    low, count = (-1.0, 0.0), 4096

    def net(self) -> nn.Module:
        return Net(self.features, 3, self.width, self.depth, self.outputs)

    def features(self, points: Tensor) -> Tensor:
        x, t = points.split(1, dim=1)
        return torch.cat([(pi * x).cos(), (pi * x).sin(), 2 * t - 1], dim=1)

    def solution(self, points: Tensor) -> Tensor:
        return references.allen_cahn(points)

    def residual(self, u: Tensor, points: Tensor) -> Tensor:
        u_x, u_t = derivatives(u, points)
        diffusion = references.DIFFUSION * derivatives(u_x, points)[0]
        return u_t - diffusion - references.REACTION * (u - u**3)

    def conditions(self, u: Field, points: Tensor) -> list[Tensor]:
        x = points[:, :1]
        return [u(self.start(points)) - x**2 * (pi * x).cos()]


class Convection(Equation):
    """u_t + 40 u_x = 0 from sin x, periodic."""

    title = "Convection"
    high, speed = (2 * pi, 1.0), 40

    def solution(self, points: Tensor) -> Tensor:
        x, t = points.split(1, dim=1)
        return (x - self.speed * t).sin()

    def residual(self, u: Tensor, points: Tensor) -> Tensor:
        u_x, u_t = derivatives(u, points)
        return u_t + self.speed * u_x

    def conditions(self, u: Field, points: Tensor) -> list[Tensor]:
        left, right = u(self.edges(points, 0)).chunk(2)
        return [u(self.start(points)) - points[:, :1].sin(), left - right]


class Wave(Equation):
    """u_tt = 4 u_xx from sin πx + ½ sin 4πx at rest, with u = 0 at both ends."""

    title = "Wave"

    def solution(self, points: Tensor) -> Tensor:
        x, t = (pi * points).split(1, dim=1)
        return x.sin() * (2 * t).cos() + (4 * x).sin() * (8 * t).cos() / 2

    def residual(self, u: Tensor, points: Tensor) -> Tensor:
        u_x, u_t = derivatives(u, points)
        return derivatives(u_t, points)[1] - 4 * derivatives(u_x, points)[0]

    def conditions(self, u: Field, points: Tensor) -> list[Tensor]:
        start = self.start(points).requires_grad_()
        values = u(start)
        displacement = values - self.solution(start.detach())
        return [displacement, derivatives(values, start)[1], u(self.edges(points, 0))]


class Supervised(Problem):
    def inner_residual(self, u: Field, points: Tensor) -> Tensor:
        return u(points) - self.solution(points)

    def loss(self, u: Field, points: Tensor) -> Tensor:
        return mean_square(self.inner_residual(u, points))


class Regression(Supervised):
    """Friedman's first function of five variables, over 10, with no noise."""

    title = "Regression"
    low, high, count, seconds = (0.0,) * 5, (1.0,) * 5, 4096, 15.0

    def solution(self, points: Tensor) -> Tensor:
        a, b, c, d, e = points.split(1, dim=1)
        return (pi * a * b).sin() + 2 * (c - 0.5) ** 2 + d + e / 2


SMALL: dict[str, Problem] = {
    "poisson": Poisson(),
    "burgers": Burgers(),
    "allen-cahn": AllenCahn(),
    "convection": Convection(),
    "wave": Wave(),
    "regression": Regression(),
}
