from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import TQDMProgressBar

from tests.lightning.harness import MemoryLogger, Regressor, fit, loader_for
from torchprox import mean_square
from torchprox.lightning import ProxMixedPrecision
from torchprox.optim.progress import Progress
from torchprox.solvers import LBFGS, GaussNewton


class LeastSquares(Regressor):
    def loss(self, batch):
        return mean_square(self.net(batch[0]) - batch[1])


def trained(name, solver, batch_size=16, lr=10.0, **options):
    module = LeastSquares(name, lr=lr, solver=solver).double()
    loader = loader_for(name, batch_size, dtype=torch.float64)
    fit(module, loader, max_epochs=1, precision="64-true", **options)
    return module


@pytest.mark.parametrize("name", ["SPPM", "LSVRP"])
def test_accumulated_batches_give_the_jacobian_of_their_union(name):
    solver = GaussNewton(max_iters=3)
    whole, parts = trained(name, solver), trained(name, solver, 4, accumulate_grad_batches=4)
    torch.testing.assert_close(parts.state_dict(), whole.state_dict(), rtol=0, atol=1e-9)


def test_clipping_gives_the_step_of_another_exact_solver():
    clip = dict(lr=0.5, gradient_clip_val=0.05, gradient_clip_algorithm="value")
    solvers = GaussNewton(max_evals=300, rtol=1e-8), LBFGS(max_evals=300, rtol=1e-8)
    ours, other = (trained("SPPM", solver, **clip) for solver in solvers)
    torch.testing.assert_close(ours.state_dict(), other.state_dict(), rtol=0, atol=1e-6)


@pytest.mark.parametrize("half", ["bf16-mixed", "bf16-true", "16-mixed"])
def test_half_precision_trains_with_gauss_newton(half):
    scaler = torch.amp.GradScaler("cpu", init_scale=1024)
    plugin = {"plugins": [ProxMixedPrecision("cpu", scaler)]}
    module, loader = (
        LeastSquares(lr=1e3, solver=GaussNewton(max_evals=30)),
        loader_for(batch_size=32),
    )
    fit(module, loader, **(plugin if half == "16-mixed" else {"precision": half}))
    assert module.float().loss(next(iter(loader))) < 1e-3


def test_jacobians_and_damping_are_logged_and_a_long_solve_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr("torchprox.lightning._replay.Progress", partial(Progress, every=0))
    logger, solver = MemoryLogger(), GaussNewton(max_iters=2, rtol=0)
    options = dict(logger=logger, log_every_n_steps=1, enable_progress_bar=True)
    fit(LeastSquares(solver=solver), loader_for(batch_size=32), TQDMProgressBar(), **options)
    assert logger.series["prox/jacobian_evaluations"] == [2, 4]
    assert len(logger.series["prox/damping"]) == len(logger.series["prox/jacobian_passes"]) == 2
    assert "2 Jacobians, damping" in capsys.readouterr().out

    fit(LeastSquares(solver=solver), loader_for(batch_size=32))
    assert capsys.readouterr().out == ""
