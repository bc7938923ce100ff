"""ProxAdam and ProxSOAP, one tensor at a time. The tests hold the library to these steps.

It covers float64 vectors and matrices with dense gradients, in one group, with the default options.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

State = dict[str, Any]


class AdamReference(torch.optim.Optimizer):
    whitened, travel_range, betas, longest_momentum = False, (0.25, 2), (0.9, 0.98), 10

    def __init__(self, params: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(params, {"lr": lr})
        self.gamma, self.decay, self.t = lr, weight_decay, 0
        self.slopes: list[Tensor] = []
        self.depth = 2.0

    @torch.no_grad()
    def step(self, closure: Callable[[], Tensor]) -> None:
        with torch.enable_grad():
            self.zero_grad()
            closure()
        params = self.param_groups[0]["params"]
        is_due = self.t < 10 or self.t % 10 == 0
        self.t += 1
        for x in params:
            self.measure_scale(x, self.state[x], is_due)
        if is_due:
            self.measure_depth(params)
        typical = torch.cat([x.grad.flatten() for x in params]).square().mean().sqrt()
        eps = 1e-12 + 16 * 2**-52 * typical
        if self.gamma >= 0.1:  # The betas follow the run.
            memory = min(max(self.t / 20, 5), 500)
            self.betas = 1 - 1 / min(memory, self.longest_momentum), 1 - 0.5 / memory
        for x in params:
            state = self.state[x]
            x -= self.step_size(x, state) * (self.direction(x.grad, state, eps) + self.decay * x)

    def direction(self, g: Tensor, s: State, eps: Tensor) -> Tensor:
        """n/D."""
        beta = self.betas[1]
        s["v"] = beta * s["v"] + (1 - beta) * g**2
        return self.momentum(g, s) / ((s["v"] / (1 - beta**self.t)).sqrt() + eps)

    def momentum(self, g: Tensor, s: State) -> Tensor:
        """Nesterov's n."""
        beta = self.betas[0]
        s["m"] = beta * s["m"] + (1 - beta) * g
        return (beta * s["m"] + (1 - beta) * g) / (1 - beta ** (self.t + 1))

    def radius(self, s: State) -> float:
        return s["scale"] / math.sqrt(s["fan_in"] * self.depth**2 / 25 + s["travel"])

    def step_size(self, x: Tensor, s: State) -> float:
        """(lr/γ)·η. It also adds the step to the travel."""
        radius, (least, most) = self.radius(s), self.travel_range
        size = min(radius * min(self.t / 10, 1), self.gamma if self.gamma < 0.1 else math.inf)
        rate = self.param_groups[0]["lr"] / self.gamma * size
        effort = (rate / radius) ** 2
        if s["rms"] < radius and not s["watched"]:  # near zero
            shrunk = s["scale"] * math.exp(-effort * 25 / s["fan_in"] / self.depth**2)
            s["scale"] = max(shrunk, s["rms"])
        width = x[0].numel() * max(s["scale"], 1) ** 2
        cost = max(min(most * (width / 128) ** 2, most, self.t / 50), least)
        s["travel"] = (1 - rate * self.decay) ** 2 * s["travel"] + cost * effort
        return rate

    def measure_scale(self, x: Tensor, s: State, is_due: bool) -> None:
        rms = x.square().mean().sqrt().item()
        if self.t == 1:
            fan_in = 32 if self.whitened else max(x.shape[-1], 32)
            fan_in = max(fan_in, min(round(fan_in * x.shape[-1] * rms**2), 4096))
            s.update(m=0, v=0, travel=0, fan_in=fan_in, rms=rms, watched=rms == 0)
            s["scale"] = max(max(x.shape) ** -0.5, rms)
        elif is_due or s["watched"]:
            before, steps = (s["scale"], 1) if s["watched"] else (s["rms"], 10)
            outruns = rms - before > steps * self.radius(s) / 2 and s["scale"] < 1
            if outruns and s["travel"] > 32:  # steady growth
                s["travel"] = math.sqrt(32 * s["travel"])
            watched = outruns and rms > s["scale"] and self.gamma >= 0.1
            s.update(rms=rms, watched=watched, scale=max(s["scale"], rms))
            if before > 1.5 * max(rms, 1):  # overshoot
                s["scale"] *= max(rms, 1) / before
                s["travel"] *= (before / max(rms, 1)) ** 2

    def measure_depth(self, params: list[Tensor]) -> None:
        slopes = torch.stack([(x.grad * x).sum() for x in params])
        slopes *= (self.slopes[0] if self.slopes else slopes) != 0
        self.slopes.append(slopes / (slopes.abs().max() or 1))
        history = torch.stack(self.slopes[::-1])
        ages = 0.9 ** torch.arange(len(history), dtype=torch.float64)
        chain = math.sqrt(ages @ history.sum(1) ** 2 / ((ages @ history**2).max() or 1))
        self.depth = max(self.depth, chain)


class SOAPReference(AdamReference):
    """It keeps the momentum and the covariances unrotated. Every side has one whole factor."""

    whitened, travel_range, betas, longest_momentum = True, (0.5, 8), (0.9, 0.95), 100

    def direction(self, g: Tensor, s: State, eps: Tensor) -> Tensor:
        t, G, (beta1, beta2) = self.t, g.reshape(len(g), -1), self.betas
        if t == 1:
            s.update(v=0 * G, bases=[torch.eye(n, dtype=G.dtype) for n in G.shape], factors=[0, 0])
        self.refresh(s, [G @ G.T, G.T @ G] if t == 1 else s["factors"])
        (Q, P), eps = s["bases"], eps + 2**-23 * G.norm()
        if t > 1:  # An outlier is clipped.
            G = G * min(1, 5 * (s["v"].sum() / (1 - beta2 ** (t - 1))).sqrt() / G.norm())
        rotated = Q.T @ G @ P
        s["v"] = beta2 * s["v"] + (1 - beta2) * rotated**2
        V = s["v"] / (1 - beta2**t)
        if t < 20 or (t + 1) % max(self.period(t / 4) // 8, 2) == 0:
            for side, (basis, lines, sizes) in enumerate([(Q, rotated, V), (P, rotated.T, V.T)]):
                white = basis @ (lines / sizes.mean(0).clamp(min=eps**2).sqrt())
                keep = 1 - 1 / max(10, len(lines) / len(lines.T))
                s["factors"][side] = keep * s["factors"][side] + white @ white.T
        step = Q.T @ self.momentum(G, s) @ P / (V.sqrt() + eps)
        if min(G.shape) > 8 and max(G.shape) > 32:
            signal = (s["m"] / (1 - beta1**t)).square().sum() / V.sum()
            step = self.without_spikes(step, signal)
            if t > 32 and self.gamma >= 0.1:
                length = (len(G) ** 0.5 + len(G.T) ** 0.5) * (2 * signal - 1).clamp(0, 1)
                step = step + length * Q.T @ s["m"] @ P / s["m"].norm()
        return (Q @ step @ P.T).view_as(g)

    def refresh(self, s: State, factors: list[Tensor]) -> None:
        t, old, (rows, columns) = self.t, list(s["bases"]), s["v"].shape
        costly = rows >= columns and rows > 128, columns > rows and columns > 128
        for side in 0, 1:
            if t == 1 or t % self.period(max(t, 4) if costly[side] else t / 4) == 0:
                s["bases"][side] = self.orthogonal_iteration(old[side], factors[side])
        left, right = ((a.T @ b) ** 2 for a, b in zip(old, s["bases"], strict=True))
        s["v"] = left.T @ s["v"] @ right

    @staticmethod
    def period(at_most: float) -> int:
        return max(n for n in (1, 2, 4, 8, 16, 32, 64) if n <= max(at_most, 1))

    @staticmethod
    def orthogonal_iteration(basis: Tensor, factor: Tensor) -> Tensor:
        values = (basis.T @ factor @ basis).diagonal()
        order = (values / values.max()).clamp(min=1e-5).argsort(descending=True, stable=True)
        product = factor / values.max() @ basis
        return torch.linalg.qr((product + (1e-5 + 2e-3 * product.norm(dim=0)) * basis)[:, order]).Q

    @staticmethod
    def without_spikes(step: Tensor, signal: Tensor) -> Tensor:
        limit, found = (len(step) ** 0.5 + len(step.T) ** 0.5) / 4, []
        for direction in (step.T @ step).T[:4]:
            direction = direction - sum((direction @ other) * other for other in found)
            found.append(direction / direction.norm())
        for direction in found:
            excess = max(0, 1 - limit / (step @ direction).norm())
            step = step - excess * max(0, 1 - signal) * (step @ direction).outer(direction)
        return step
