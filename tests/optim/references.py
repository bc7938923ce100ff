"""The manual's equations for ProxAdam and ProxSOAP, slowly, and a small problem to run them on."""

import math
from functools import partial

import torch
from torch import nn
from torch.optim import lr_scheduler

from tests.family import regression_data
from tests.problems import F64, closure_of, flat


class AdamReference(torch.optim.Optimizer):
    """For float64 vectors and matrices with dense gradients, in one group."""

    whitened, travel_range, betas, longest_momentum = False, (0.25, 2), (0.9, 0.98), 10

    def __init__(self, params, lr, weight_decay):
        super().__init__(params, {"lr": lr})
        self.gamma, self.decay, self.t = lr, weight_decay, 0
        self.slopes, self.depth = [], 2

    @torch.no_grad()
    def step(self, closure):
        with torch.enable_grad():
            self.zero_grad()
            closure()
        params = self.param_groups[0]["params"]
        surveys = self.t < 10 or self.t % 10 == 0
        self.t += 1
        for x in params:
            self.measure(x, self.state[x], surveys)
        if surveys:
            slopes = torch.stack([(x.grad * x).sum() for x in params])
            slopes *= (self.slopes[0] if self.slopes else slopes) != 0
            self.slopes.append(slopes / (slopes.abs().max() or 1))
            history = torch.stack(self.slopes[::-1])
            ages = 0.9 ** torch.arange(len(history), dtype=F64)
            chain = math.sqrt(ages @ history.sum(1) ** 2 / ((ages @ history**2).max() or 1))
            self.depth = max(self.depth, chain)
        eps = 1e-12 + 16 * 2**-52 * flat(x.grad for x in params).square().mean().sqrt()
        if self.gamma >= 0.1:
            memory = min(max(self.t / 20, 5), 500)
            self.betas = 1 - 1 / min(memory, self.longest_momentum), 1 - 0.5 / memory
        for x in params:
            state = self.state[x]
            x -= self.rate(x, state) * (self.direction(x.grad, state, eps) + self.decay * x)

    def radius(self, s):
        return s["scale"] / math.sqrt(s["fan_in"] * self.depth**2 / 25 + s["travel"])

    def measure(self, x, s, surveys):
        rms = x.square().mean().sqrt().item()
        if self.t == 1:
            fan_in = 32 if self.whitened else max(x.shape[-1], 32)
            fan_in = max(fan_in, min(round(fan_in * x.shape[-1] * rms**2), 4096))
            s.update(m=0, v=0, travel=0, fan_in=fan_in, rms=rms, watched=rms == 0)
            s["scale"] = max(max(x.shape) ** -0.5, rms)
        elif surveys or s["watched"]:
            before, steps = (s["scale"], 1) if s["watched"] else (s["rms"], 10)
            outruns = rms - before > steps * self.radius(s) / 2 and s["scale"] < 1
            if outruns and s["travel"] > 32:
                s["travel"] = math.sqrt(32 * s["travel"])
            watched = outruns and rms > s["scale"] and self.gamma >= 0.1
            s.update(rms=rms, watched=watched, scale=max(s["scale"], rms))
            if before > 1.5 * max(rms, 1):
                s["scale"] *= max(rms, 1) / before
                s["travel"] *= (before / max(rms, 1)) ** 2

    def rate(self, x, s):
        radius, (least, most) = self.radius(s), self.travel_range
        size = min(radius * min(self.t / 10, 1), self.gamma if self.gamma < 0.1 else math.inf)
        rate = self.param_groups[0]["lr"] / self.gamma * size
        effort = (rate / radius) ** 2
        if s["rms"] < radius and not s["watched"]:
            shrunk = s["scale"] * math.exp(-effort * 25 / s["fan_in"] / self.depth**2)
            s["scale"] = max(shrunk, s["rms"])
        width = x[0].numel() * max(s["scale"], 1) ** 2
        cost = max(min(most * (width / 128) ** 2, most, self.t / 50), least)
        s["travel"] = (1 - rate * self.decay) ** 2 * s["travel"] + cost * effort
        return rate

    def direction(self, g, s, eps):
        beta = self.betas[1]
        s["v"] = beta * s["v"] + (1 - beta) * g**2
        return self.momentum(g, s) / ((s["v"] / (1 - beta**self.t)).sqrt() + eps)

    def momentum(self, g, s):
        beta = self.betas[0]
        s["m"] = beta * s["m"] + (1 - beta) * g
        return (beta * s["m"] + (1 - beta) * g) / (1 - beta ** (self.t + 1))


class SOAPReference(AdamReference):
    """It keeps the momentum and the covariances unrotated. Every side has one whole factor."""

    whitened, travel_range, betas, longest_momentum = True, (0.5, 8), (0.9, 0.95), 100

    def direction(self, g, s, eps):
        t, G = self.t, g.reshape(len(g), -1)
        if t == 1:
            s.update(v=0 * G, bases=[torch.eye(n, dtype=F64) for n in G.shape], factors=[0, 0])
        period = max(n for n in (1, 2, 4, 8, 16, 32, 64) if n <= max(t / 4, 1))
        if t % period == 0:
            factors = [G @ G.T, G.T @ G] if t == 1 else s["factors"]
            new = list(map(self.turned, s["bases"], factors))
            rows, columns = ((a.T @ b) ** 2 for a, b in zip(s["bases"], new, strict=True))
            s.update(bases=new, v=rows.T @ s["v"] @ columns)
        (Q, P), eps = s["bases"], eps + 2**-23 * G.norm()
        beta1, beta2 = self.betas
        if t > 1:
            G = G * min(1, 5 * (s["v"].sum() / (1 - beta2 ** (t - 1))).sqrt() / G.norm())
        rotated = Q.T @ G @ P
        s["v"] = beta2 * s["v"] + (1 - beta2) * rotated**2
        V = s["v"] / (1 - beta2**t)
        if t < 20 or (t + 1) % max(period // 8, 2) == 0:
            for side, (basis, lines, sizes) in enumerate([(Q, rotated, V), (P, rotated.T, V.T)]):
                white = basis @ (lines / sizes.mean(0).clamp(min=eps**2).sqrt())
                keep = 1 - 1 / max(10, len(lines) / len(lines.T))
                s["factors"][side] = keep * s["factors"][side] + white @ white.T
        step = Q.T @ self.momentum(G, s) @ P / (V.sqrt() + eps)
        if min(G.shape) > 8 and max(G.shape) > 32:
            steadiness = (s["m"] / (1 - beta1**t)).square().sum() / V.sum()
            step = self.without_spikes(step, steadiness)
            if t > 32 and self.gamma >= 0.1:
                length = (len(G) ** 0.5 + len(G.T) ** 0.5) * (2 * steadiness - 1).clamp(0, 1)
                step = step + length * Q.T @ s["m"] @ P / s["m"].norm()
        return (Q @ step @ P.T).view_as(g)

    @staticmethod
    def without_spikes(step, steadiness):
        limit, found = (len(step) ** 0.5 + len(step.T) ** 0.5) / 4, []
        for direction in (step.T @ step).T[:4]:
            direction = direction - sum((direction @ other) * other for other in found)
            found.append(direction / direction.norm())
        for direction in found:
            excess = max(0, 1 - limit / (step @ direction).norm())
            step = step - excess * max(0, 1 - steadiness) * (step @ direction).outer(direction)
        return step

    @staticmethod
    def turned(basis, factor):
        """One step of orthogonal iteration."""
        values = (basis.T @ factor @ basis).diagonal()
        order = (values / values.max()).clamp(min=1e-5).argsort(descending=True, stable=True)
        product = factor / values.max() @ basis
        return torch.linalg.qr((product + (1e-5 + 2e-3 * product.norm(dim=0)) * basis)[:, order]).Q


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
