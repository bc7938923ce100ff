"""Experiment 5: L-SVRP on quadratics with dissimilar Hessians (Gasanov, Richtárik)."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torchprox
from benchmarks.papers.quadratics import closure_of
from benchmarks.papers.results import Panel, Result, decrease_per_step
from torchprox import theory

SIZES = (10, 25, 50, 100, 250, 500)
SPREADS = (5, 10, 50, 100, 500, 1000, 5000, 10000)


class RotatedQuadratics:
    """f_i = xᵀQ_i D_i Q_iᵀx/2 + b_i·x, with D_i uniform on [1, s] and Σ b_i = 0.

    There is one problem for each spread s. They share Q_i, b_i and the uniform numbers behind D_i.
    """

    def __init__(self, n: int, d: int, spreads: Sequence[int]) -> None:
        rng = np.random.default_rng(n)
        self.bases = torch.linalg.qr(torch.tensor(rng.normal(size=(n, d, d)))).Q
        uniform = torch.tensor(rng.uniform(size=(n, 1, d)))
        widths = uniform.new_tensor(spreads)[:, None] - 1
        self.diagonals = 1 + widths * uniform
        self.linear = torch.tensor(rng.normal(size=(n, d)))
        self.linear -= self.linear.mean(0)

        # Each Hessian is I + (s − 1)B_i, so δ is proportional to s − 1.
        B = self.bases * uniform @ self.bases.mT
        self.full_hessians = torch.eye(d) + widths[..., None] * B.mean(0)
        deviations = B - B.mean(0)
        unit = torch.linalg.eigvalsh((deviations @ deviations).mean(0))[-1].sqrt()
        self.similarities: list[float] = (unit * widths).flatten().tolist()

    def run(self, lrs: Sequence[float], p: float, steps: int, seed: int) -> np.ndarray:
        """‖x_k‖² for each (step, spread), with one parameter group for each spread."""
        n, d = self.linear.shape
        points = [self.linear.new_full([d], d**-0.5).requires_grad_() for _ in lrs]

        def loss(i: int) -> Tensor:
            x = torch.stack(points)
            quadratic = self.diagonals[i] * (x @ self.bases[i]).square()
            return quadratic.sum() / 2 + (x @ self.linear[i]).sum()

        def full_loss() -> Tensor:
            x = torch.stack(points)[:, None]
            return (x @ self.full_hessians * x).sum() / 2

        def prox(centers: list[Tensor], gammas: list[float]) -> Sequence[Tensor]:
            gamma = self.linear.new_tensor(gammas)[:, None]
            rotated = (torch.stack(centers) - gamma * self.linear[i]) @ self.bases[i]
            return (rotated / (1 + gamma * self.diagonals[i]) @ self.bases[i].T).unbind()

        groups = [{"params": [x], "lr": lr} for x, lr in zip(points, lrs, strict=True)]
        optimizer = torchprox.LSVRP(groups, p=p, seed=seed, solver=torchprox.solvers.Exact(prox))
        errors = [np.ones(len(lrs))]
        for i in np.random.default_rng(seed).integers(n, size=steps).tolist():
            optimizer.step(closure_of(points, partial(loss, i)), closure_of(points, full_loss))
            errors.append(torch.stack(points).detach().square().sum(1).numpy())
        return np.array(errors)


def rates(sizes: Sequence[int] = SIZES, d: int = 100, steps: int = 1000, runs: int = 3) -> Result:
    """The measured rate against the guaranteed one, in 48 configurations."""
    scatter = Panel("All configurations", "guaranteed decrease per step", "measured", "log")
    example = Panel(f"n = {sizes[len(sizes) // 2]}", ylim=(1e-3, 2))
    rows = []
    for n in sizes:
        problem, p = RotatedQuadratics(n, d, SPREADS), 1 / n
        lrs = [theory.lsvrp_hessian_lr(delta=delta, p=p) for delta in problem.similarities]
        errors = np.mean([problem.run(lrs, p, steps, seed) for seed in range(runs)], axis=0)
        for s, delta, lr, curve in zip(SPREADS, problem.similarities, lrs, errors.T, strict=True):
            bound = theory.lsvrp_hessian_bound(lr=lr, mu=1, delta=delta, p=p)
            ceiling = np.array([bound.after(k, initial=1) for k in range(steps + 1)])
            rows.append(
                {
                    "n": n,
                    "s": s,
                    "δ²": delta**2,
                    "guaranteed": bound.rate,
                    "measured": decrease_per_step(curve),
                    "below the bound at every step": bool(np.all(curve <= ceiling)),
                }
            )
            if n == sizes[len(sizes) // 2] and s in (5, 100):
                color = f"C{len(example.lines) // 2}"
                example.add(curve, f"s = {s}", f"{color}-")
                example.add(ceiling, "its bound", f"{color}--")
        guaranteed, measured = zip(*((r["guaranteed"], r["measured"]) for r in rows), strict=True)
        scatter.add(measured[-len(SPREADS) :], f"n = {n}", "o", guaranteed[-len(SPREADS) :])
    ends = [min(guaranteed), max(guaranteed)]
    scatter.add(ends, "equal", "k--", ends)
    ratios = np.divide(measured, guaranteed)
    return Result(
        {
            "every measured rate beats the guaranteed one": bool(ratios.min() > 1),
            "every mean error stays below its bound": all(
                row["below the bound at every step"] for row in rows
            ),
        },
        {"measured over guaranteed": [ratios.min(), ratios.max()], "configurations": rows},
        [scatter, example],
    )
