"""A state that is spread over some ranks resumes on others, and in one process."""

import io
import os
import signal
import time
from datetime import timedelta
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import ModelParallelStrategy
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    get_state_dict,
    set_model_state_dict,
    set_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader

from tests.distributed.ranks import TIMEOUT, outcomes, run
from tests.distributed.sharded import Loop, small_buffers
from tests.distributed.test_data_parallel import InOrder, Sharded, skewed_data, whole
from tests.family import Run, assert_identical, build, small_net
from tests.lightning.harness import make_trainer
from torchprox import prox

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")
SETTINGS = {
    "averaged": {"average": True, "betas": (0.9, 0.95)},
    "pruned": {"prox": prox.Sparsity(0.5, steps=11)},
}


def state_of(loop, title):
    options = StateDictOptions(flatten_optimizer_state_dict=title == "averaged")
    model, optimizer = get_state_dict(loop.model, loop.optimizer, options=options)
    return {"model": model, "optimizer": optimizer}, options


def save(loop, folder, title):
    dcp.save(state_of(loop, title)[0], checkpoint_id=folder / title)


def load(loop, folder, title):
    state, options = state_of(loop, title)
    dcp.load(state, checkpoint_id=folder / title)
    set_state_dict(
        loop.model,
        loop.optimizer,
        model_state_dict=state["model"],
        optim_state_dict=state["optimizer"],
        options=options,
    )


@small_buffers()
def saved_run(rank, size, kind, folder):
    results = {}
    for title, options in SETTINGS.items():
        (loop := Loop(rank, size, kind, **options)).train(range(5))
        save(loop, folder, title)
        results[title] = loop.train(range(5, 12))
    return results


@small_buffers()
def resumed_run(rank, size, kind, folder):
    results = {}
    for title, options in SETTINGS.items():
        loop = Loop(rank, size, kind, **options)
        load(loop, folder, title)
        results[title] = loop.train(range(5, 12))
    return results


def both_runs(*arguments):
    unbroken = saved_run(*arguments)
    assert_identical(resumed_run(*arguments), unbroken)
    return unbroken


@pytest.mark.parametrize(("first", "second"), [("fsdp2", "distribute"), ("distribute", "fsdp2")])
def test_a_run_saved_on_4_ranks_goes_on_exactly_there_and_also_on_2_and_on_1(
    first, second, tmp_path
):
    expected = run(4, both_runs, first, tmp_path)[0]
    for resumed in run(2, resumed_run, second, tmp_path)[1], resumed_run(0, 1, None, tmp_path):
        torch.testing.assert_close(resumed, expected, rtol=0, atol=1e-8)


def through_a_whole_state(rank, size, kind, saved, weights):
    loop = Loop(rank, size, kind, dtype=torch.bfloat16, state_dtype=torch.bfloat16)
    options = StateDictOptions(full_state_dict=True)
    if saved is None:
        loop.train(range(3))
    else:
        set_model_state_dict(loop.model, weights, options=options)
        loop.optimizer.load_state_dict(saved)
    if kind is None:
        return loop.optimizer.state_dict(), loop.model.state_dict()
    return list(
        get_optimizer_state_dict(loop.model, loop.optimizer, options=options)["state"].values()
    )


@pytest.mark.parametrize("kind", ["fsdp2", "distribute"])
def test_one_process_s_state_is_spread_and_gathered_without_loss(kind):
    saved, weights = through_a_whole_state(0, 1, None, None, None)
    for gathered in run(3, through_a_whole_state, kind, saved, weights):
        assert_identical(gathered, list(saved["state"].values()))


@pytest.mark.parametrize(("before", "after"), [(None, torch.bfloat16), (torch.bfloat16, None)])
def test_the_master_weights_survive_a_change_of_the_state_s_dtype(before, after, tmp_path):
    old, new = (Loop(0, 1, None, dtype=torch.bfloat16, state_dtype=d) for d in (before, after))
    old.train(range(3))
    save(old, tmp_path, "plain")
    load(new, tmp_path, "plain")
    masters = (loop.optimizer.state_dict()["state"][1]["master"] for loop in (old, new))
    torch.testing.assert_close(*masters, rtol=1e-6, atol=0)


def in_a_file_for_each_rank(rank, size, name):
    first, second = (Loop(rank, size, "fsdp2", name, layers=2) for _ in range(2))
    first.train(range(3))
    second.model.load_state_dict(first.model.state_dict())
    torch.save(first.optimizer.state_dict(), file := io.BytesIO())
    second.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert torch.equal(first.train(range(3, 5)), second.train(range(3, 5)))


@pytest.mark.parametrize("name", ["ProxAdam", "ProxSOAP"])
def test_each_rank_may_save_its_shards_in_a_file_of_its_own(name):
    run(2, in_a_file_for_each_rank, name)


def killed(rank, size, folder):
    (loop := Loop(rank, size, "fsdp2", **SETTINGS["averaged"])).train(range(5))
    save(loop, folder, "averaged")
    loop.loss(5).backward()
    dist.barrier()
    if rank == 1:
        os.kill(os.getpid(), signal.SIGKILL)
    loop.optimizer.step()


def test_a_killed_rank_ends_the_job_within_the_timeout_and_the_checkpoint_opens(tmp_path):
    start = time.monotonic()
    first, second, third = outcomes(3, killed, tmp_path)
    assert timedelta(seconds=time.monotonic() - start) < 2 * TIMEOUT
    assert (type(first), second, type(third)) == (RuntimeError, None, RuntimeError)
    resumed, unbroken = (Loop(0, 1, None, **SETTINGS["averaged"]) for _ in range(2))
    load(resumed, tmp_path, "averaged")
    torch.testing.assert_close(resumed.train(range(5, 8)), unbroken.train(range(8)))


def swapped(rank, size, name, steps):
    """As Accelerate does it: the optimizer is built, and may be loaded, before the sharding."""
    model = small_net(width=40).double()
    model[0].requires_grad_(False)  # whose state holds no tensors, and must keep its place
    loop = Run(name, model).train(steps)
    loop.optimizer.load_state_dict(loop.optimizer.state_dict())
    if size > 1:
        fully_shard(loop.model, mesh=init_device_mesh("cpu", (size,)))
        loop.optimizer.param_groups[0]["params"] = list(loop.model.parameters())
    loop.train(3)
    assert loop.optimizer.state.keys() == set(loop.model.parameters())
    assert len(loop.optimizer.state_dict()["state"]) == len(loop.optimizer.state)
    return whole(loop.model.parameters())


def all_swapped(rank, size):
    return [swapped(rank, size, name, n) for name in ("ProxSOAP", "ProxAdam") for n in (0, 4)]


def test_the_state_follows_parameters_that_are_swapped_for_their_shards():
    torch.testing.assert_close(run(2, all_swapped)[1], all_swapped(0, 1))


def swapped_for_others(rank, size):
    loop, other = Run("ProxAdam", small_net()).train(2), small_net(width=40)
    fully_shard(other, mesh=init_device_mesh("cpu", (size,)))
    loop.optimizer.param_groups[0]["params"] = list(other.parameters())
    with pytest.raises(ValueError, match="their state would be lost"):
        loop.optimizer.step()


def test_shards_that_do_not_match_the_trained_parameters_are_refused():
    run(2, swapped_for_others)


def loaded_before_there_were_ranks(rank, size):
    loop = Loop(0, 1, None, distribute=True)
    with mock.patch.object(dist, "is_initialized", return_value=False):
        loop.train(range(3))
    loop.optimizer.state_dict()
    return loop.train(range(3, 6))


def test_a_whole_state_is_spread_once_there_are_ranks():
    expected = Loop(0, 1, None).train(range(6))
    torch.testing.assert_close(run(2, loaded_before_there_were_ranks), [expected] * 2)


class Averaged(Sharded):
    def configure_optimizers(self):
        return build("ProxSOAP", self.parameters(), lr=1.0, average=True, distribute=True)


def fit(rank, size, kind, folder, resume):
    strategy = {None: "auto", "ddp": "ddp"}.get(kind) or ModelParallelStrategy(
        size, 1, save_distributed_checkpoint=kind == "fsdp2"
    )
    module, data = Averaged().double(), skewed_data(32)
    saver = ModelCheckpoint(folder / str(resume), "{epoch}", save_top_k=-1)
    trainer = make_trainer(saver, strategy=strategy, devices=size, enable_checkpointing=True)
    loader = DataLoader(data, 8 // size, sampler=InOrder(data, size, rank))
    trainer.fit(module, loader, ckpt_path=folder / "False" / "epoch=0.ckpt" if resume else None)
    return whole(module.parameters())


@pytest.mark.parametrize("kind", ["ddp", "fsdp2", "fsdp2, in one file"])
def test_lightning_resumes_an_averaged_run_on_fewer_ranks(kind, tmp_path):
    unbroken = run(4, fit, kind, tmp_path, False)[0]
    torch.testing.assert_close(run(2, fit, kind, tmp_path, True)[1], unbroken)
    if kind == "ddp":
        torch.testing.assert_close(fit(0, 1, None, tmp_path, True), unbroken)
