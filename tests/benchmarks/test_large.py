import math

import pytest
import torch
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from benchmarks.large import __main__ as command
from benchmarks.large import estimates, models, peak
from tests.distributed.ranks import Collectives, run
from torchprox import ProxSOAP
from torchprox._core import tensors

SHAPES = models.gpt2(layers=2, width=12, vocabulary=601)


def test_the_models_have_their_published_sizes():
    sizes = [sum(map(math.prod, shapes)) for shapes in (peak.SHAPES, *models.MODELS.values())]
    assert sizes == [81_912_576, 124_439_808, 1_100_048_384, 6_738_415_616]


class Received(Collectives):
    """Counts the elements that all-to-alls bring from other ranks."""

    elements = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if "alltoall" in operation.__name__:
            self.elements += sum(args[3]) - args[3][torch.distributed.get_rank()]
        return operation(*args, **(kwargs or {}))


def measured(rank, size):
    torch.manual_seed(0)
    model = nn.Module()
    model.weights = nn.ParameterList(map(torch.randn, SHAPES))
    fully_shard(model, mesh=init_device_mesh("cpu", (size,)))
    optimizer = ProxSOAP(model.parameters())
    for _ in range(12):  # to a usual step, which does not measure the weights
        for param in model.parameters():
            param.grad = param.detach().sin()
        with Received() as received:
            optimizer.step()
    values = (value for state in optimizer.state.values() for value in state.values())
    return sum(tensors.local(x).numel() for x in values if torch.is_tensor(x)), received.elements


def test_the_estimates_are_what_real_ranks_keep_and_receive():
    loads = estimates.loads(SHAPES, 3, sharded=True, device="cpu")
    assert run(3, measured) == [(load.state, load.received) for load in loads]


def test_under_ddp_a_rank_receives_the_updates_that_the_others_own():
    loads = estimates.loads(SHAPES, 4, sharded=False)
    assert sum(load.received for load in loads) == 3 * sum(map(math.prod, SHAPES))


def test_the_peak_of_fused_adamw_is_its_two_moments():
    (row,) = peak.run([(1000, 1000)] * 8, peak.CASES[:1])
    assert (row["Kept"], row["Peak"]) == (8, 8)
    assert row["Peak of the process"] == pytest.approx(8, abs=1)


def test_the_page_shows_the_tables():
    page = command.PAGE.read_text("utf-8")
    assert all(table in page for table in command.tables().values())
