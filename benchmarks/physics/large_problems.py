"""Problems for nets of the usual sizes, with uniform points and unit weights as DeepXDE has."""

from collections.abc import Callable
from math import pi, sqrt

import torch
from torch import Tensor, nn

from benchmarks.physics import problems
from benchmarks.physics.problems import Equation, Field, Net, Problem, Supervised, derivatives


class Large(Problem):
    """Four layers, of which a run on the wider ones has twice the time."""

    depth, condition_weight, is_uniform = 4, 1.0, True

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.width, self.seconds = width, 30.0 * width / 64


class Burgers(Large, problems.Burgers):
    count = 6000
    place = Problem.place


class Front(Burgers):
    """A minute on a net of any shape."""

    def __init__(self, depth: int, width: int) -> None:
        super().__init__(width)
        self.depth, self.seconds = depth, 60.0


class Helmholtz(Large, Equation):
    """Δu + k²u = −k² sin kx sin ky for k = 4π, with u = 0 on the edges."""

    title, count, wavenumber = "Helmholtz", 2500, 4 * pi

    def solution(self, points: Tensor) -> Tensor:
        return (self.wavenumber * points).sin().prod(dim=1, keepdim=True)

    def residual(self, u: Tensor, points: Tensor) -> Tensor:
        return laplacian(u, points) + self.wavenumber**2 * (u + self.solution(points.detach()))

    def conditions(self, u: Field, points: Tensor) -> list[Tensor]:
        return [u(torch.cat([self.edges(points, 0), self.edges(points, 1)]))]


class FiveDimensions(Large, Equation):
    """−Δu = π² Σ cos πxᵢ on the unit cube, with u = Σ cos πxᵢ on its faces."""

    title, low, high, count = "Poisson in 5D", (0.0,) * 5, (1.0,) * 5, 3000
    inner_per_edge = 8

    def solution(self, points: Tensor) -> Tensor:
        return (pi * points).cos().sum(dim=1, keepdim=True)

    def residual(self, u: Tensor, points: Tensor) -> Tensor:
        return laplacian(u, points) + pi**2 * self.solution(points.detach())

    def conditions(self, u: Field, points: Tensor) -> list[Tensor]:
        faces = torch.cat([self.edges(part, a) for a, part in enumerate(points.tensor_split(5))])
        return [u(faces) - self.solution(faces)]


class Kovasznay(Large, Equation):
    """Steady Navier-Stokes flow at Re = 20, as u, v and p. The error is that of the velocity."""

    title, low, high, count, outputs = "Kovasznay flow", (-0.5, -0.5), (1.0, 1.5), 2601, 3
    residuals_per_point, viscosity = 3, 0.05

    def solution(self, points: Tensor) -> Tensor:
        x, y = points.split(1, dim=1)
        rate = 1 / (2 * self.viscosity) - sqrt(1 / (4 * self.viscosity**2) + 4 * pi**2)
        wake, angle = (rate * x).exp(), 2 * pi * y
        parts = 1 - wake * angle.cos(), rate / (2 * pi) * wake * angle.sin(), (1 - wake**2) / 2
        return torch.cat(parts, dim=1)

    def compared(self, values: Tensor) -> Tensor:
        return values[:, :2]

    def residual(self, u: Tensor, points: Tensor) -> Tensor:
        return navier_stokes(u, points, self.viscosity)

    def conditions(self, u: Field, points: Tensor) -> list[Tensor]:
        edges = torch.cat([self.edges(points, 0), self.edges(points, 1)])
        misses = u(edges) - self.solution(edges)
        return [misses[:, 0], misses[:, 1], misses[len(points) : 2 * len(points), 2]]


class InverseFlow(Kovasznay):
    """The same flow and its viscosity, from noisy velocities at 256 points and no conditions."""

    title, noise, observations = "Inverse flow", 0.02, 256

    def __init__(self) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        shape = self.observations, 2
        self._sites = self.place(torch.rand(shape, dtype=torch.float64, generator=generator))
        noise = self.noise * torch.randn(shape, dtype=torch.float64, generator=generator)
        self._observed = self.compared(self.solution(self._sites)) + noise

    def net(self) -> nn.Module:
        net = super().net()
        net.viscosity = nn.Parameter(torch.tensor(4 * self.viscosity, dtype=torch.float64))
        return net

    def inner_residual(self, u: Field, points: Tensor) -> Tensor:
        inner = points.clone().requires_grad_()
        return navier_stokes(u(inner), inner, u.viscosity)  # type: ignore[attr-defined]

    def conditions(self, u: Field, points: Tensor) -> list[Tensor]:
        misses = self.compared(u(self._sites.to(points))) - self._observed.to(points)
        return list(misses.unbind(1))


class Antiderivative(Large, Supervised):
    """A DeepONet for ∫₀ʸ f. A point is y, and then the coefficients of f's cosine series."""

    title, modes, count = "DeepONet", 10, 10_000
    low, high = (0.0, *(-1.0,) * modes), (1.0,) * (1 + modes)

    def net(self) -> nn.Module:
        return DeepONet(self.width, self.modes)

    def solution(self, points: Tensor) -> Tensor:
        y, orders = points[:, :1], torch.arange(self.modes).to(points)
        return (points[:, 1:] / (1 + orders) * y * (orders * y).sinc()).sum(dim=1, keepdim=True)


class DeepONet(nn.Module):
    """Its branch sees f at 50 sensors."""

    series: Tensor

    def __init__(self, width: int, modes: int, sensors: int = 50) -> None:
        super().__init__()
        orders = torch.arange(modes, dtype=torch.float64)[:, None]
        sites = torch.linspace(0, 1, sensors, dtype=torch.float64)
        self.register_buffer("series", (pi * orders * sites).cos() / (1 + orders))
        self.branch = Net(lambda points: points[:, 1:] @ self.series, sensors, width, 2, width)
        self.trunk = Net(lambda points: 2 * points[:, :1] - 1, 1, width, 2, width)

    def forward(self, points: Tensor) -> Tensor:
        return (self.branch(points) * self.trunk(points)).sum(dim=1, keepdim=True)


class Pendulum(Large, Supervised):
    """A neural ODE for θ″ = −sin θ − θ′/10. A point is a start, and its values are eight states."""

    title, low, high, count = "Neural ODE", (-2.0, -2.0), (2.0, 2.0), 512
    residuals_per_point = 16

    def net(self) -> nn.Module:
        return NeuralODE(Net(self.features, 2, self.width, 2, 2))

    def solution(self, points: Tensor) -> Tensor:
        """By the net's own scheme, so that the true field has no loss."""

        def field(state: Tensor) -> Tensor:
            angle, speed = state.split(1, dim=1)
            return torch.cat([speed, -angle.sin() - speed / 10], dim=1)

        return trajectory(field, points)


class NeuralODE(nn.Module):
    def __init__(self, field: nn.Module) -> None:
        super().__init__()
        self.field = field

    def forward(self, starts: Tensor) -> Tensor:
        return trajectory(self.field, starts)


def trajectory(field: Field, state: Tensor, steps: int = 8, h: float = 0.25) -> Tensor:
    """The states after each step of the midpoint rule, side by side."""
    states = []
    for _ in range(steps):
        states.append(state := state + h * field(state + h / 2 * field(state)))
    return torch.cat(states, dim=1)


def laplacian(u: Tensor, points: Tensor) -> Tensor:
    slopes = enumerate(derivatives(u, points))
    return torch.stack([derivatives(slope, points)[axis] for axis, slope in slopes]).sum(dim=0)


def navier_stokes(fields: Tensor, points: Tensor, viscosity: Tensor | float) -> Tensor:
    """The residuals of both momenta and of continuity."""
    u, v, p = fields.split(1, dim=1)
    (u_x, u_y), (v_x, v_y), (p_x, p_y) = (derivatives(f, points) for f in (u, v, p))
    along = viscosity * (derivatives(u_x, points)[0] + derivatives(u_y, points)[1])
    across = viscosity * (derivatives(v_x, points)[0] + derivatives(v_y, points)[1])
    momenta = u * u_x + v * u_y + p_x - along, u * v_x + v * v_y + p_y - across
    return torch.cat([*momenta, u_x + v_y], dim=1)


_KINDS: dict[str, Callable[[int], Problem]] = {
    "burgers": Burgers,
    "kovasznay": Kovasznay,
    "helmholtz": Helmholtz,
    "poisson-5d": FiveDimensions,
}
EQUATIONS = {f"{name}-{width}": kind(width) for width in (64, 128) for name, kind in _KINDS.items()}
OTHERS: dict[str, Problem] = {
    "inverse": InverseFlow(),
    "deeponet": Antiderivative(),
    "neural-ode": Pendulum(),
}
LARGE = EQUATIONS | OTHERS
FRONTS = {f"front-{d}x{w}": Front(d, w) for d, w in ((3, 20), (4, 32), (4, 64))}
SET_ASIDE = Helmholtz, FiveDimensions
"""Their results had no part in choosing the solver's rules."""
