"""The nets, the methods for them, and a run on one rank."""

import math
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.distributed.optim import PostLocalSGDOptimizer
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

import torchprox
from benchmarks.communication.diloco import DiLoCo
from benchmarks.communication.processes import collectives_so_far
from benchmarks.communication.shards import deal
from benchmarks.records import Record
from benchmarks.sparsity.tasks import cnn
from benchmarks.sweep.tasks import Task, images
from benchmarks.sweep.tasks.base import Classification
from benchmarks.sweep.tasks.characters import NextCharacter, make_transformer, windows
from benchmarks.tuning import Method, Setting
from recipes.classifier import mlp
from recipes.schedule import rate_factor

BATCHES, PERIOD = 2000, 20
"""Each rank's batches in a run, and from one collective to the next."""


def tasks(folder: Path, batches: int = BATCHES) -> dict[str, Task]:
    fashion = partial(images.labelled, folder)
    # On sorted shards, BatchNorm's statistics would ruin every method, DDP too.
    convolutional = partial(cnn, partial(nn.GroupNorm, 4))
    transformer = partial(make_transformer, 48, 3)
    return {
        "mlp": Classification("MLP", partial(mlp, 196, 128, 128, 10), fashion, batches, 32),
        "cnn": Classification("CNN", convolutional, fashion, batches, 16),
        "transformer": NextCharacter("Transformer", transformer, windows, batches, 4),
    }


class Training(NamedTuple):
    model: nn.Module
    optimizer: Optimizer
    merged: int = 1
    """Batches in one step."""


def _adamw(net: nn.Module, lr: float) -> Optimizer:
    return torch.optim.AdamW(net.parameters(), lr, (0.9, 0.99), weight_decay=0, fused=True)


def ddp(net: nn.Module, lr: float) -> Training:
    return Training(DistributedDataParallel(net), _adamw(net, lr))


def soap(net: nn.Module, lr: float, beta1: float, beta2: float) -> Training:
    from pytorch_optimizer import SOAP  # which takes seconds

    optimizer = SOAP(net.parameters(), lr, (beta1, beta2), weight_decay=0, precondition_frequency=1)
    return Training(DistributedDataParallel(net), optimizer, PERIOD)


def diloco(net: nn.Module, lr: float, outer_lr: float, momentum: float, merged: int) -> Training:
    optimizer = _adamw(net, lr)
    optimizer.register_step_post_hook(DiLoCo(net, PERIOD // merged, outer_lr, momentum))
    return Training(net, optimizer, merged)


def local_sgd(net: nn.Module, reach: float, momentum: float) -> Training:
    """torch's own. ``reach`` is the rate, times what momentum lengthens the steps by."""
    sgd = torch.optim.SGD(net.parameters(), reach * (1 - momentum), momentum)
    averager = PeriodicModelAverager(PERIOD, warmup_steps=PERIOD - 1)
    return Training(net, PostLocalSGDOptimizer(sgd, averager))


def prox_soap(net: nn.Module) -> Training:
    return Training(DistributedDataParallel(net), torchprox.ProxSOAP(net.parameters()), PERIOD)


def local_prox_soap(net: nn.Module, **options: Any) -> Training:
    optimizer = torchprox.LocalProxSOAP(net.parameters(), **options)
    return Training(net, optimizer, PERIOD // optimizer.defaults["period"])


def scaffnew(net: nn.Module) -> Training:
    upfront: Setting = dict(outer_momentum=0.9, strength=0.7, control_decay=0.7, upfront=True)
    return Training(
        net, torchprox.Scaffnew(net.parameters(), 0.1, p=1 / PERIOD, periodic=True, **upfront)
    )


_RATES = (0.0003, 0.0006, 0.00125, 0.0025, 0.005, 0.01, 0.02, 0.04, 0.08, 0.16)
OURS = {
    "local-prox-soap": Method("`LocalProxSOAP`", local_prox_soap),
    "local-prox-soap-2": Method("`LocalProxSOAP`, `period=2`", partial(local_prox_soap, period=2)),
    "prox-soap": Method("`ProxSOAP`, accumulating", prox_soap),
    "scaffnew": Method("`Scaffnew`, upfront", scaffnew),
}
RECOMMENDED = {"shuffled": "local-prox-soap", "sorted": "local-prox-soap-2"}
PEERS = {
    "soap": Method(
        "SOAP, accumulating",
        soap,
        dict(lr=0.02, beta1=0.8, beta2=0.9),
        dict(lr=_RATES, beta1=(0.5, 0.7, 0.8, 0.9, 0.95), beta2=(0.4, 0.6, 0.8, 0.9, 0.95, 0.99)),
        finalists=3,
    ),
    "diloco": Method(
        "DiLoCo",
        diloco,
        dict(lr=0.01, outer_lr=1.0, momentum=0.6, merged=2),
        dict(
            lr=_RATES,
            momentum=(0.0, 0.3, 0.6, 0.8, 0.9, 0.95),
            outer_lr=(0.4, 0.7, 1.0, 1.5, 2.0),
            merged=(1, 2, 5, 10),
        ),
        finalists=3,
    ),
    "local-sgd": Method(
        "Local SGD",
        local_sgd,
        dict(reach=0.6, momentum=0.9),
        dict(
            reach=(0.075, 0.15, 0.3, 0.6, 1.2, 2.4, 4.8, 9.6, 19.2), momentum=(0.5, 0.9, 0.95, 0.98)
        ),
    ),
}
METHODS = OURS | PEERS | {"ddp": Method("DDP with AdamW", ddp, dict(lr=0.005), dict(lr=_RATES))}


def own_batches(task: Task, kind: str, seed: int, rank: int, ranks: int) -> Tensor:
    """Return a rank's examples in the order of training, the same for every method."""
    shard = deal(task.read()["train"][-1], ranks, kind)[rank]
    generator, needed = torch.Generator().manual_seed(seed), task.evaluations * task.batch_size
    passes = range(math.ceil(needed / len(shard)))
    return torch.cat([shard[torch.randperm(len(shard), generator=generator)] for _ in passes])[
        :needed
    ]


def fit(
    task: Task, kind: str, method: Method, setting: Setting, seed: int
) -> tuple[nn.Module, Record]:
    """Run on every rank. Returns the net, and what training cost this rank."""
    torch.manual_seed(seed)
    model, optimizer, merged = method.apply(net := task.model(), **setting)
    examples = own_batches(task, kind, seed, dist.get_rank(), dist.get_world_size())
    batches, peak = examples.split(merged * task.batch_size), optimizer.param_groups[0]["lr"]
    start, compute = collectives_so_far(), time.thread_time()
    for step, rows in enumerate(batches):
        # torch's schedulers do not accept its post-local optimizer.
        optimizer.param_groups[0]["lr"] = peak * rate_factor(step, len(batches))
        optimizer.zero_grad()
        task.loss(model, tuple(tensor[rows] for tensor in task.read()["train"])).backward()
        optimizer.step()
    collectives, compute = collectives_so_far() - start, time.thread_time() - compute
    whole = len(batches) if isinstance(model, DistributedDataParallel) else collectives
    sent = getattr(getattr(optimizer, "last_step", None), "bytes_sent", None)
    sent = sent or whole * sum(param.nbytes for param in net.parameters())
    return net, {"collectives": collectives, "bytes": sent, "compute_seconds": round(compute, 2)}


def train(task: Task, kind: str, method: Method, setting: Setting, seed: int) -> Record:
    """The same, but the first rank returns the net's quality too."""
    with warnings.catch_warnings(action="ignore"):
        net, cost = fit(task, kind, method, setting, seed)
    if dist.get_rank():
        return cost
    validation_loss, validation = task.measure(net.eval(), "validation")
    test_loss, test = task.measure(net, "test")
    quality = dict(
        validation_loss=validation_loss, validation=validation, test_loss=test_loss, test=test
    )
    return {
        name: round(x, 5) if math.isfinite(x) else math.inf for name, x in quality.items()
    } | cost
