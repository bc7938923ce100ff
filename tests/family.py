"""Every public optimizer, behind one way to build it and one way to step it."""

from inspect import signature
from itertools import chain, pairwise

import pytest
import torch
from torch import nn

import torchprox
from torchprox import compressors, prox, solvers

COMPONENTS = 4
ADAPTIVE = ["ProxAdam", "ProxSOAP", "LocalProxSOAP"]
AT_DEFAULTS = False
"""Whether those run at their default lr, on a net with a side that is cut into unequal blocks."""


def _tensors(params):
    groups = params if isinstance(params[0], dict) else [{"params": params}]
    return [p[1] if isinstance(p, tuple) else p for group in groups for p in group["params"]]


def damped_correction(batch):
    return [gradient / 4 for gradient in batch.gradient()]


def _options(name, params):
    solver = {"solver": solvers.LBFGS(max_evals=3)}
    sparse, adaptive = {"prox": prox.L1(1e-4)}, {"lr": 1.0 if AT_DEFAULTS else 0.01}
    return {
        "SPPM": solver,
        "SPPMInexact": solver,
        "LSVRP": {**solver, "p": 0.4},
        "SPPMGC": solver,
        "SPPMStar": {**solver, "optimum": [p.detach() * 0 for p in _tensors(params)]},
        "SPPMLC": {**solver, "correction": damped_correction},
        "PointSAGA": {**solver, "num_components": COMPONENTS},
        "ProxAdam": adaptive,
        "ProxSOAP": adaptive,
        "LocalLSVRP": {**solver, "p": 0.6},
        "LocalProxSOAP": adaptive,
        "ProxSkip": {**sparse, "p": 0.4, "momentum": 0.5},
        "ProxSkipVR": {**sparse, "p": 0.4, "q": 0.4},
        "GradSkipPlus": {
            **sparse,
            "prox_compressor": compressors.Bernoulli(0.4),
            "gradient_compressor": compressors.BlockBernoulli(0.9),
        },
        "ODEProx": {**sparse, "rtol": 0.1, "max_evals": 12},
        "Scaffnew": {"p": 0.4, "outer_momentum": 0.3},
        "GradSkip": {"p": 0.4, "q": 0.8},
    }[name]


NAMES = [
    name
    for name in torchprox.__all__
    if isinstance(public := getattr(torchprox, name), type)
    and issubclass(public, torch.optim.Optimizer)
    and public is not torchprox.ProxOptimizer
]
PROX_SKIPPING = [name for name in NAMES if not hasattr(getattr(torchprox, name), "solver")]
PROXIMAL_POINT = [name for name in NAMES if name not in PROX_SKIPPING]
WITH_SOLVER = [name for name in NAMES if "solver" in signature(getattr(torchprox, name)).parameters]
WITH_FULL_GRADIENT = ["LSVRP", "SPPMGC", "ProxSkipVR"]

every_optimizer = pytest.mark.parametrize("name", NAMES)


def build(name, params, **options):
    params = list(params)
    return getattr(torchprox, name)(params, **{"lr": 0.1, **_options(name, params), **options})


def take_step(optimizer, closure, full_closure, index):
    name = type(optimizer).__name__
    if name in WITH_FULL_GRADIENT:
        return optimizer.step(closure, full_closure)
    if name == "PointSAGA":
        return optimizer.step(closure, index=index)
    return optimizer.step(closure)


def small_net(noisy=False, width=None):
    """With `noisy`, it has the layers that make a second forward pass differ from the first.

    With a `width` it has more layers, two of which share a bucket and have spikes to clip.
    """
    torch.manual_seed(0)
    widths = [40, 515, 40, 40, 40] if AT_DEFAULTS else [width] * 3 if width else [6]
    first = nn.Linear(3, widths[0])
    middle = [nn.BatchNorm1d(widths[0]), nn.Dropout(0.2)] if noisy else []
    rest = ((nn.Tanh(), nn.Linear(*pair)) for pair in pairwise([*widths, 2]))
    return nn.Sequential(first, *middle, *chain(*rest))


def regression_data(samples=32, dtype=torch.float32):
    generator = torch.Generator().manual_seed(1)
    inputs = torch.randn(samples, 3, generator=generator)
    return inputs.to(dtype), (inputs @ torch.randn(3, 2, generator=generator)).tanh().to(dtype)


class Run:
    """A model, its optimizer and a regression problem in four fixed batches."""

    def __init__(self, name, model=None, *, params=None, device="cpu", **options):
        self.model = (small_net() if model is None else model).to(device)
        first = next(self.model.parameters())
        self.inputs, self.targets = (t.to(device) for t in regression_data(dtype=first.dtype))
        params = self.model.parameters() if params is None else params(self.model)
        self.optimizer = build(name, params, **{"module": self.model, **options})
        self.steps = 0

    def loss(self, rows=slice(None)):
        return (self.model(self.inputs[rows]) - self.targets[rows]).square().mean()

    def evaluate(self, rows):
        self.optimizer.zero_grad()
        loss = self.loss(rows)
        loss.backward()
        return loss

    def step(self):
        index = self.steps % COMPONENTS
        loss = take_step(
            self.optimizer,
            lambda: self.evaluate(slice(index, None, COMPONENTS)),
            lambda: self.evaluate(slice(None)),
            index,
        )
        self.steps += 1
        return loss

    def train(self, steps):
        for _ in range(steps):
            self.step()
        return self

    def weights(self):
        return {name: value.clone() for name, value in self.model.state_dict().items()}


def assert_identical(actual, expected):
    """Bit for bit, through nested containers."""
    if isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        for key in expected:
            assert_identical(actual[key], expected[key])
    elif isinstance(expected, list | tuple):
        for pair in zip(actual, expected, strict=True):
            assert_identical(*pair)
    elif isinstance(expected, torch.Tensor):
        torch.testing.assert_close(actual, expected, rtol=0, atol=0)
    else:
        assert actual == expected
