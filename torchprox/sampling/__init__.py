"""Seeded samplings for a DataLoader, with the weights that keep the loss unbiased.

A sampling draws a set S that holds example i with probability p_i. The loader yields each batch
with the weights 1/(n p_i), so that the weighted *sum* of its losses estimates the mean loss:

    for weights, (x, y) in sampling.Importance(mu).loader(dataset):
        loss = (weights * per_example_loss(x, y)).sum()

``FixedBatches`` serves Point SAGA, which must know which batch it is looking at.
``ResidualAdaptive`` serves Gauss-Newton, which fits each batch closely and so needs no weights.
"""

from torchprox.sampling import _base, _fixed
from torchprox.sampling._fixed import FixedBatches, IndexedBatch
from torchprox.sampling._residual import ResidualAdaptive
from torchprox.sampling._weighted import (
    Block,
    Importance,
    Nice,
    Nonuniform,
    Stratified,
    Uniform,
    Variance,
    WeightedBatch,
    WeightedDataset,
)

__all__ = [
    "Block",
    "FixedBatches",
    "Importance",
    "IndexedBatch",
    "Nice",
    "Nonuniform",
    "ResidualAdaptive",
    "Stratified",
    "Uniform",
    "Variance",
    "WeightedBatch",
    "WeightedDataset",
]

# A released checkpoint with a loader among its hyperparameters names these.
_LazyLoader, _unchanged, _Shuffled = _base.LazyLoader, _base.unchanged, _fixed.Shuffled
