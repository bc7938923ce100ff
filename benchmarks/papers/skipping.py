"""Experiments 9-11: ProxSkip's family on Nesterov's worst function (Hu, Huang).

ψ forces the first coordinate to 0, so x* = 0 and only the first coordinate of h ever moves.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchprox
from benchmarks.papers.quadratics import closure_of
from benchmarks.papers.results import Panel, Result, decrease_per_step, falls
from torchprox import theory

D, L, MU = 10, 1.0, 0.1
NOISE = 0.1
HESSIAN = (L - MU) / 4 * (2 * np.eye(D) - np.eye(D, k=1) - np.eye(D, k=-1)) + MU * np.eye(D)
H_STAR = -(L - MU) / 4 * np.eye(D)[0]


def pin_first(x: Tensor, step: float) -> Tensor:
    x[..., 0] = 0
    return x


def iterate(
    method: Any, *, steps: int, runs: int = 1, noise: float = 0.0, seed: int = 0, **options: Any
) -> Iterator[tuple[Tensor, Any]]:
    """Yield x and the optimizer after each step from x = e_1. Rows of x differ in noise only."""
    hessian, h_star = torch.tensor(HESSIAN), torch.tensor(H_STAR)
    x = torch.eye(1, D, dtype=torch.float64).repeat(runs, 1).requires_grad_()
    optimizer = method([x], prox=pin_first, seed=seed, **options)
    generator = torch.Generator().manual_seed(seed)

    def loss() -> Tensor:
        linear = h_star
        if noise:
            linear = linear + noise * torch.randn(x.shape, generator=generator)
        return (torch.addmm(linear, x, hessian, alpha=0.5) * x).sum()

    for _ in range(steps):
        optimizer.step(closure_of([x], loss))
        yield x, optimizer


def lyapunov(x: Tensor, optimizer: Any, horizon: float, coupling: float = 0.0) -> float:
    """The mean of Ψ over the rows of x."""
    total = theory.proxskip_lyapunov(
        x=x,
        x_star=torch.zeros_like(x),
        h=optimizer.state[x]["control_variate"],
        h_star=torch.tensor(H_STAR).expand_as(x),
        horizon=horizon,
        coupling=coupling,
    )
    return total / len(x)


def exact_rate(lr: float, p: float) -> float:
    """ProxSkip's true decrease of the mean squared error per step, in the long run."""
    flow, jump = _dynamics(lr / p)
    step = np.eye(D + 1) + lr * flow
    return 1 - np.abs(np.linalg.eigvals(_mixture(jump, p) @ np.kron(step, step))).max()


def exact_floor(lr: float, p: float) -> float:
    """SProxSkip's true limit of E‖x‖²."""
    flow, jump = _dynamics(lr / p)
    step, mixture = np.eye(D + 1) + lr * flow, _mixture(jump, p)
    source = mixture @ np.diag([(lr * NOISE) ** 2] * D + [0]).ravel()
    moments = np.linalg.solve(np.eye(len(source)) - mixture @ np.kron(step, step), source)
    return moments.reshape(D + 1, D + 1)[:D, :D].trace()


def exact_exponent(horizon: float) -> float:
    """ODEProx's true decay exponent of the mean squared error, per unit of time."""
    (flow, jump), one = _dynamics(horizon), np.eye(D + 1)
    jumps = (np.kron(jump, jump) - np.kron(one, one)) / horizon
    return -np.linalg.eigvals(np.kron(flow, one) + np.kron(one, flow) + jumps).real.max()


def best_step(runs: int = 15, proxes: int = 25, ps: Sequence[float] = (0.1, 0.01)) -> Result:
    """ProxSkip at γ = 1/L and at the step that the new analysis prefers."""
    guarantees = Panel("Guaranteed: new (solid), old (dashed)", "γ", "decrease per step", "log")
    grid = np.geomspace(1e-4, 1 / L, 80)
    for number, p in enumerate((0.5, 0.1, 0.01)):
        new = [theory.proxskip_bound(lr=lr, L=L, mu=MU, p=p).rate for lr in grid]
        old = [theory.proxskip_old_bound(lr=lr, L=L, mu=MU, p=p).rate for lr in grid]
        guarantees.add(new, f"p = {p}", f"C{number}-", grid)
        guarantees.add(old, "", f"C{number}--", grid)

    panels, claims, figures = [guarantees], {}, {}
    for p in ps:
        panels.append(Panel(f"p = {p}, five runs each", ylabel="Ψ/Ψ₀ (old)"))
        lrs, medians = (1 / L, theory.proxskip_lr(L=L, mu=MU, p=p)), []
        for number, lr in enumerate(lrs):
            rates = []
            for seed in range(runs):
                states = iterate(torchprox.ProxSkip, lr=lr, p=p, steps=round(proxes / p), seed=seed)
                # Ψ, unlike ‖x‖², does not dip at each prox, so a line fits it well.
                curve = np.array([lyapunov(x, optimizer, lr / p) for x, optimizer in states])
                rates.append(decrease_per_step(curve))
                if seed < 5:
                    label = "" if seed else f"γ = {lr:.3g}"
                    panels[-1].add(curve / curve[0], label, f"C{number + 3}-")
            medians.append(float(np.median(rates)))
        gain, expected = medians[1] / medians[0], 0.2 / p
        claims[f"about {expected:g}× at p = {p}"] = 1 / 1.5 < gain / expected < 1.5
        figures[f"p = {p}"] = {
            "γ": lrs,
            "median rate": medians,
            "gain": gain,
            "exact mean-square rate": [exact_rate(lr, p) for lr in lrs],
        }
    return Result(claims, figures, panels)


def ode_prox(runs: int = 30, proxes: int = 25) -> Result:
    """ODEProx at its best horizon."""
    horizon = theory.odeprox_horizon(L=L, mu=MU)
    rate = theory.odeprox_rate(horizon=horizon, L=L, mu=MU)
    coupling, h_norm = rate * horizon, -H_STAR[0]
    initial = 1 + (horizon * h_norm) ** 2 - 2 * coupling * horizon * h_norm
    panel = Panel("Ten runs, seen at each prox", "time", "Ψ")
    exponents = []
    for seed in range(runs):
        states = iterate(torchprox.ODEProx, lr=horizon, rtol=1e-3, steps=proxes, seed=seed)
        history = [(opt.time, lyapunov(x, opt, horizon, coupling)) for x, opt in states]
        times, values = np.array([(0, initial), *history]).T
        exponents.append(-np.polyfit(times, np.log(values), 1)[0])
        if seed < 10:
            panel.add(values, "" if seed else "ODEProx", "C0-", times)
    ends, exact = np.array([0, proxes * horizon]), exact_exponent(horizon)
    panel.add(initial * np.exp(-rate * ends), "guarantee", "k--", ends)
    panel.add(initial * np.exp(-exact * ends), "exact mean-square rate", "C1--", ends)
    return Result(
        {"every run decays faster than guaranteed": min(exponents) > rate},
        {
            "horizon": horizon,
            "guaranteed exponent": rate,
            "exact mean-square exponent": exact,
            "least and median exponent of a run": [min(exponents), np.median(exponents)],
        },
        [panel],
    )


def noisy_gradients(
    ps: Sequence[float] = (0.1, 0.01, 0.001), seeds: int = 2, runs: int = 250, proxes: int = 25
) -> Result:
    """SProxSkip with γ = τp, at ODEProx's best horizon τ."""
    horizon = theory.odeprox_horizon(L=L, mu=MU)
    panel = Panel("Mean error, and exact floors", "expected prox calls")
    measured, exact, guaranteed = [], [], []
    for number, p in enumerate(ps):
        steps, lr = round(proxes / p), horizon * p
        errors = np.ones((seeds, steps + 1))
        for seed in range(seeds):
            states = iterate(
                torchprox.ProxSkip, lr=lr, p=p, steps=steps, runs=runs, noise=NOISE, seed=seed
            )
            errors[seed, 1:] = [float(x.detach().square().sum()) / runs for x, _ in states]
        measured.append(errors[:, -steps // 4 :].mean())
        exact.append(exact_floor(lr, p))
        guaranteed.append(theory.proxskip_bound(lr=lr, L=L, mu=MU, p=p, C=D * NOISE**2).floor)
        panel.add(errors.mean(axis=0), f"p = {p}", f"C{number}-", p * np.arange(steps + 1))
        panel.add([exact[-1]] * 2, "", f"C{number}:", [0, proxes])
    slopes = np.divide(measured, ps)
    return Result(
        {"the floor is proportional to p": falls(measured) and slopes.max() < 1.25 * slopes.min()},
        {"p": ps, "floor": measured, "exact floor": exact, "guaranteed floor of Ψ": guaranteed},
        [panel],
    )


def _dynamics(horizon: float) -> tuple[np.ndarray, np.ndarray]:
    """The velocity of the flow and the map of the prox, on the error (x, h_1 − h_1*)."""
    flow, jump = np.zeros((D + 1, D + 1)), np.eye(D + 1)
    flow[:D, :D], flow[0, D] = -HESSIAN, 1
    jump[0, 0], jump[D, 0] = 0, -1 / horizon
    return flow, jump


def _mixture(jump: np.ndarray, p: float) -> np.ndarray:
    """What a prox of probability p does to the second moments."""
    return (1 - p) * np.eye(len(jump) ** 2) + p * np.kron(jump, jump)
