from functools import partial

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from torch.utils.data import TensorDataset

import torchprox
from benchmarks.papers.quadratics import closure_of
from torchprox import sampling, theory


def test_lsvrp_converges_linearly_at_the_estimated_step():
    mu, (images, labels) = 0.03, load_digits(return_X_y=True)
    images = images / 16
    reference = LogisticRegression(
        C=1 / (mu * len(labels)), fit_intercept=False, solver="newton-cg", tol=1e-10
    )
    optimum = torch.tensor(reference.fit(images, labels).coef_)

    model = torch.nn.Linear(64, 10, bias=False).double()
    torch.nn.init.zeros_(model.weight)
    batches = sampling.FixedBatches(TensorDataset(torch.tensor(images), torch.tensor(labels)), 300)
    batches = [batch.data for batch in batches]

    def loss(batch):
        decay = mu / 2 * model.weight.square().sum()
        return torch.nn.functional.cross_entropy(model(batch[0]), batch[1]) + decay

    constants = {"mu": mu, "delta": theory.estimate_similarity(model, loss, batches), "p": 1 / 6}
    optimizer = torchprox.LSVRP(model.parameters(), theory.lsvrp_lr(**constants), p=1 / 6)
    full_closure = torchprox.FullClosure(model, batches, loss)
    initial = optimum.square().sum().item()
    steps = theory.lsvrp_iterations(**constants, initial=initial, eps=1e-8 * initial)
    errors = [initial]
    for i in torch.randint(len(batches), [steps]).tolist():
        optimizer.step(closure_of([model.weight], partial(loss, batches[i])), full_closure)
        errors.append((model.weight - optimum).square().sum().item())

    assert errors[-1] < 1e-8 * initial
    # Linear: every quarter of the run gains its share of the digits.
    quarters = np.array(errors)[np.linspace(0, steps, 5).astype(int)]
    assert np.all(quarters[1:] < 0.05 * quarters[:-1])
