"""A small language model with every kind of tensor that sharding has to get right, and its loop."""

from contextlib import contextmanager
from unittest import mock

import torch
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Shard
from torch.nn.parallel import DistributedDataParallel

import torchprox
from tests.distributed.test_data_parallel import whole
from tests.problems import F64, closure_of
from torchprox._adaptive import stacking
from torchprox._core import chunks, tensors
from torchprox._distributed import exchange

VOCABULARY, BATCH = 521, 12
"""The table's rows divide among no number of ranks, and the batch among all."""


class Net(nn.Module):
    def __init__(self, layers=1, has_scalar=False):
        super().__init__()
        torch.manual_seed(0)
        self.table = nn.Embedding(VOCABULARY, 12)
        blocks = (
            nn.Sequential(nn.Linear(12, 37), nn.Tanh(), nn.Linear(37, 12)) for _ in range(layers)
        )
        self.blocks = nn.Sequential(*blocks)
        self.experts = nn.Parameter(torch.randn(5, 16, 18) / 9)  # of which a fourth rank gets none
        self.gate = nn.Linear(12, 1)  # of which most ranks get an empty shard
        self.frozen, self.unused = nn.Linear(12, 12).requires_grad_(False), nn.Linear(12, 5)
        self.head = nn.Linear(12, VOCABULARY)
        self.head.weight = self.table.weight
        self.gain = nn.Parameter(torch.full(() if has_scalar else (1,), 0.3))  # FSDP2 takes none.

    def forward(self, tokens):
        x = self.table(tokens)
        for block in self.blocks:
            x = x + block(x)
        routed = nn.functional.pad(x, (0, 4), value=0.5).unsqueeze(-3) @ self.experts
        x = x + routed.tanh().mean(-3)[..., 3:15]
        return self.head(self.frozen(x) * self.gate(x).sigmoid() * self.gain)


def parallel(model, kind, size):
    if kind in ("ddp", "distribute"):
        return DistributedDataParallel(model, find_unused_parameters=True)
    if kind is not None:
        shape, axes = ((2, size // 2), ("copies", "shards")) if kind == "hsdp" else ((size,), None)
        options = {"mesh": init_device_mesh("cpu", shape, mesh_dim_names=axes)}
        if kind == "columns":
            options["shard_placement_fn"] = lambda p: (
                Shard(1) if p.shape[-1] == 12 < len(p) else None
            )
        for block in model.blocks:
            fully_shard(block, **options)
        fully_shard(model, **options)
    return model


class Loop:
    def __init__(self, rank, size, kind, name="ProxSOAP", dtype=F64, layers=1, **options):
        self.rank, self.size = rank, size
        self.net = Net(layers, has_scalar=options.pop("has_scalar", False)).to(dtype)
        self.model = parallel(self.net, kind, size)
        params = list(self.model.parameters())
        if "prox" in options:
            matrices = [p for p in params if p.ndim == 2 and p.shape[1] == 12]
            rest = [p for p in params if p not in set(matrices)]
            params = [{"params": matrices, "prox": options.pop("prox")}, {"params": rest}]
        options |= {"distribute": True} if kind == "distribute" and name == "ProxSOAP" else {}
        self.optimizer = getattr(torchprox, name)(params, module=self.model, **options)

    def loss(self, step):
        generator = torch.Generator().manual_seed(step)
        tokens = torch.randint(VOCABULARY, (BATCH, 16), generator=generator)[self.rank :: self.size]
        logits = self.model(tokens).flatten(0, 1)
        return nn.functional.cross_entropy(logits, (3 * tokens.flatten() + 1) % 50)

    def train(self, steps):
        for step in steps:
            self.optimizer.step(closure_of(lambda step=step: self.loss(step)))
        return self.weights()

    def weights(self):
        return whole(self.model.parameters())

    def state_bytes(self):
        values = (value for state in self.optimizer.state.values() for value in state.values())
        return sum(tensors.local(value).nbytes for value in values if torch.is_tensor(value))


@contextmanager
def small_buffers():
    """So that this model is cut as one of billions of weights is."""
    with (
        mock.patch.object(chunks, "MAX_CPU_NUMEL", 500),
        mock.patch.object(stacking, "_MAX_CPU_BYTES", 4000),
        mock.patch.object(exchange, "CPU_BUFFER_BYTES", 4000),
    ):
        yield
