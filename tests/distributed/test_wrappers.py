"""What shards or reroutes parameters works, or is refused by its own name."""

import gc

import pytest
import torch
from torch import nn
from torch.distributed.fsdp import FullyShardedDataParallel
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.nn.parallel import DistributedDataParallel

import torchprox
from tests.distributed.ranks import Collectives, run
from tests.distributed.test_data_parallel import PlainLoop, Sharded, trainer_for, whole
from tests.family import build, regression_data, small_net
from tests.lightning.harness import loader_for
from tests.problems import closure_of, flat
from torchprox import prox


def uneven(rank, name, batches, **joining):
    model, (inputs, targets) = DistributedDataParallel(small_net()), regression_data()
    optimizer = build(name, model.parameters())
    closure = closure_of(lambda: (model(inputs[rank::2]) - targets[rank::2]).square().mean())
    with model.join(**joining):
        for _ in range(batches):
            optimizer.step(closure)
    return flat(model.parameters())


def joined(rank, size):
    ends = [
        uneven(rank, name, first + 9 * rank)
        for name in ("ProxAdam", "ProxSkip")
        for first in (0, 2)
    ]
    ends.append(uneven(rank, "SPPM", 2, throw_on_early_termination=True))
    with pytest.raises(RuntimeError, match=r"join\(\) cannot"):
        uneven(rank, "SPPM", 2 + rank)
    with pytest.warns(UserWarning, match="misses proxes"):
        uneven(rank, "ProxSkip", 1)
    model = DistributedDataParallel(small_net())
    with model.join():
        pass
    build("SPPM", model.parameters()).step(closure_of(lambda: model(torch.ones(1, 3)).sum()))
    return ends


def built_before_a_freeze(rank, size):
    model = DistributedDataParallel(small_net())
    gc.freeze()
    with pytest.raises(RuntimeError, match="saves nothing under DistributedDataParallel"):
        torchprox.Scaffnew(model.parameters(), 0.1, p=0.5)


def test_a_wrapper_is_found_after_gc_freeze():
    run(2, built_before_a_freeze)


def test_ddp_join_works_with_one_evaluation_and_is_refused_with_more():
    for first, second in zip(*run(2, joined), strict=True):
        assert torch.equal(first, second)
        assert not torch.equal(first, flat(small_net().parameters()))


def collectives_of_a_step(rank, size):
    loop = PlainLoop("ProxAdam", rank, size, "ddp")
    loop.train(range(2))
    with Collectives() as seen:
        loop.optimizer.step()
    return seen.calls


def test_prox_adam_adds_no_collective_to_ddp():
    assert run(2, collectives_of_a_step) == [[], []]


def partitioned(rank, size):
    def step(kind, wrap=ZeroRedundancyOptimizer, **options):
        model = DistributedDataParallel(small_net())
        optimizer = wrap(model.parameters(), kind, lr=0.01, **options)
        optimizer.step(closure_of(lambda: model(torch.full((1, 3), 1.0 + rank)).square().sum()))
        return flat(model.parameters())

    for kind, options, advice in [
        (torchprox.SPPM, {}, "needs them all"),
        (torchprox.SPPM, {"sync_ranks": False}, "needs them all"),
        (torchprox.ProxSkip, {"prox": prox.L1(0.1)}, "ranks unequal"),
        (torchprox.ProxAdam, {}, "sync_ranks=False"),
    ]:
        with pytest.raises(ValueError, match=f"ZeroRedundancyOptimizer.*{advice}"):
            step(kind, **options)
    plain = step(torchprox.ProxAdam, lambda params, kind, lr: kind(params, lr))
    torch.testing.assert_close(step(torchprox.ProxAdam, sync_ranks=False), plain)

    for use_orig_params in (False, True):
        cpu = torch.device("cpu")
        model = FullyShardedDataParallel(
            small_net(), device_id=cpu, use_orig_params=use_orig_params
        )
        with pytest.raises(ValueError, match=r"FSDP 1.*fully_shard"):
            torchprox.ProxAdam(model.parameters(), sync_ranks=False)

    stage = nn.Linear(2 + rank, 1)
    with pytest.raises(ValueError, match="different parameters, as in a pipeline"):
        torchprox.ProxAdam(stage.parameters()).step(closure_of(stage.weight.sum))


def test_partitioning_wrappers_are_refused_by_name_on_every_rank():
    run(2, partitioned)


def previewed(rank, size, knows_model):
    def loop():
        made = PlainLoop("ProxSkip", rank, size, "fsdp2")
        options = {"prox": prox.L1(0.5), "p": 0.1, "periodic": True}
        module = made.model if knows_model else None
        made.optimizer = torchprox.ProxSkip(made.model.parameters(), 0.01, module=module, **options)
        return made

    watched, inputs = loop(), regression_data(4, torch.float64)[0]
    for step in range(3):
        watched.train([step])
        with torch.no_grad():
            raw = watched.model(inputs)
            with watched.optimizer.preview_prox():
                shown = watched.model(inputs)
    assert torch.equal(whole(watched.model.parameters()), loop().train(range(3)))
    with torch.no_grad():
        assert torch.equal(watched.model(inputs), raw)
        watched.optimizer.apply_prox()
        assert torch.equal(watched.model(inputs), shown)
    assert not torch.equal(shown, raw)


@pytest.mark.parametrize("knows_model", [True, False])
def test_the_prox_reaches_the_weights_that_fsdp2_has_gathered(knows_model):
    run(2, previewed, knows_model)


def validated(rank, size):
    class Validated(Sharded):
        def validation_step(self, batch):
            self.last = self.net(torch.ones(1, 3))

    ends = []
    for validation in (loader_for(), None):
        module = Validated("ProxSkip", prox=prox.L1(0.2), p=0.2, periodic=True)
        trainer_for(size, "fsdp2").fit(module, loader_for(), validation)
        ends.append(whole(module.parameters()))
        if validation:
            assert torch.equal(module.net(torch.ones(1, 3)), module.last)
    assert torch.equal(*ends)


def test_validation_under_fsdp2_sees_the_prox_and_leaves_no_trace():
    run(2, validated)
