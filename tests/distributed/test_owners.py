"""With an owner for each matrix, ProxSOAP takes one process's step in a part of its memory."""

import math
import warnings
from contextlib import nullcontext
from functools import cache

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel
from torch.utils.flop_counter import FlopCounterMode

from tests.distributed.ranks import Collectives, run
from tests.distributed.sharded import Loop, small_buffers
from tests.distributed.test_data_parallel import whole
from tests.family import small_net
from tests.problems import closure_of, flat
from tests.versions import OLD_TORCH
from torchprox import ProxSOAP, prox, solvers
from torchprox._distributed import exchange

LAYOUTS = [(2, "fsdp2"), (3, "fsdp2"), (4, "hsdp"), (2, "columns"), (3, "distribute")]
every_layout = pytest.mark.parametrize(("size", "kind"), LAYOUTS)


def skip_if_unsupported(kind):
    if OLD_TORCH and kind == "hsdp":
        pytest.skip("this torch's hybrid sharding fails on a CPU")


def runs(rank, size, kind, has_scalar):
    def loop(**options):
        return Loop(rank, size, kind, has_scalar=has_scalar, **options)

    results = {"plain": loop(weight_decay=0.1).train(range(36))}
    # One process keeps its large buffers, so these runs check the chunks too.
    with small_buffers() if kind else nullcontext():
        averaged = loop(average=True, calibrate=True)
        averaged.train(range(6))
        averaged.net.frozen.requires_grad_(kind != "distribute" and not has_scalar)
        averaged.train(range(6, 17))
        results["evaluations"] = averaged.optimizer.last_step.gradient_evaluations
        averaged.optimizer.apply_average()
        results["averaged"] = averaged.weights()
        results["capturable"] = loop(capturable=True, weight_decay=0.1).train(range(5))
    return results


@cache
def alone(function, *arguments):
    return function(0, 1, None, *arguments)


@every_layout
def test_the_weights_equal_those_of_one_process(size, kind):
    skip_if_unsupported(kind)
    results = run(size, runs, kind, kind == "distribute")
    torch.testing.assert_close(results[0], alone(runs, kind == "distribute"), rtol=0, atol=1e-7)
    torch.testing.assert_close(results[-1], results[0], rtol=0, atol=0)


OPERATORS = {
    "weights": ("ProxSOAP", prox.Sparsity(0.8, steps=11)),
    "rows": ("ProxAdam", prox.Sparsity(0.9, steps=11, dim=0)),
    "columns": ("ProxAdam", prox.Sparsity(0.5, steps=11, dim=1)),
    "2:4": ("ProxAdam", prox.NofM(2, 4, steps=11)),
    "blocks": ("ProxAdam", prox.Sparsity(0.5, steps=11, dim=1, block_size=2, per_tensor=True)),
}


def pruned(rank, size, kind):
    results = {}
    with small_buffers() if kind else nullcontext():
        for title, (name, operator) in OPERATORS.items():
            loop = Loop(rank, size, kind, name, prox=operator)
            loop.train(range(12))
            loop.optimizer.apply_prox()
            results[title] = loop.weights()
    return results


@pytest.mark.parametrize(("size", "kind"), [(3, "fsdp2"), (4, "hsdp")])
def test_shards_are_pruned_as_whole_tensors_are(size, kind):
    skip_if_unsupported(kind)
    result, expected = run(size, pruned, kind)[-1], alone(pruned)
    torch.testing.assert_close(result, expected, rtol=0, atol=1e-7)
    for title, weights in result.items():
        assert torch.equal(weights == 0, expected[title] == 0)
        assert (weights == 0).sum() > (100 if title == "columns" else 3000)


def costs(rank, size, kind):
    loop = Loop(rank, size, kind, layers=12)
    loop.train([0])
    for _ in range(20):  # to a step that measures no weights and updates no covariance
        loop.optimizer.step()
    with Collectives() as seen, FlopCounterMode(display=False) as flops:
        loop.optimizer.step()
    with small_buffers():
        cut = Loop(rank, size, kind, layers=3)
        cut.net.experts.requires_grad_(False)  # One expert is most of a buffer, and is never cut.
        cut.train([0])
        with Collectives() as bounded:
            cut.optimizer.step()
        assert all(sent <= 1.5 * exchange.CPU_BUFFER_BYTES for _, sent in bounded.calls)
    return loop.state_bytes(), flops.get_total_flops(), len(seen.calls)


@pytest.mark.parametrize(("size", "kind"), [(3, "fsdp2"), (4, "hsdp"), (4, "distribute")])
def test_a_rank_has_its_part_of_the_state_and_the_work_and_makes_few_collectives(size, kind):
    skip_if_unsupported(kind)
    state, flops, _ = alone(costs)
    for own_state, own_flops, collectives in run(size, costs, kind):
        assert own_state <= 1.3 / size * state
        assert own_flops <= 1.3 / size * flops
        assert collectives <= 4  # the sums, gradients, updates, and weights that are growing fast


def in_half_precision(rank, size, kind):
    loop = Loop(rank, size, kind, dtype=torch.bfloat16, state_dtype=torch.bfloat16, lr=0.01)
    start = loop.weights().float()
    return loop.train(range(12)).float() - start


@pytest.mark.parametrize("kind", ["fsdp2", "distribute"])
def test_bfloat16_weights_and_state_move_as_in_one_process(kind):
    (first, second), expected = run(2, in_half_precision, kind), alone(in_half_precision)
    assert torch.equal(first, second)
    assert torch.cosine_similarity(first, expected, dim=0) > 0.9
    assert first.norm().item() == pytest.approx(expected.norm().item(), rel=0.05)


def one_bad_batch(rank, size, kind):
    loop = Loop(rank, size, kind)
    before = loop.train(range(2))
    loop.optimizer.step(closure_of(lambda: loop.loss(2) + (math.nan if rank else 0)))
    assert torch.equal(loop.weights(), before)
    assert loop.optimizer.last_step.skipped_steps == 1
    assert loop.train([2]).isfinite().all()


@pytest.mark.parametrize("kind", ["fsdp2", "distribute"])
def test_owners_skip_a_non_finite_loss_together(kind):
    run(2, one_bad_batch, kind)


def tensor_parallel(rank, size):
    model = small_net(width=40).double()
    if size > 1:
        plan = {"2": ColwiseParallel(), "4": RowwiseParallel()}
        parallelize_module(model, init_device_mesh("cpu", (size,)), plan)
    optimizer, generator = ProxSOAP(model.parameters()), torch.Generator().manual_seed(0)
    for inputs in torch.randn(10, 64, 3, generator=generator).double():
        optimizer.step(closure_of(lambda x=inputs: (model(x) - x[:, :2].sin()).square().mean()))
    return whole(model.parameters())


def test_tensor_parallelism_alone_equals_one_process():
    torch.testing.assert_close(run(2, tensor_parallel), [tensor_parallel(0, 1)] * 2)


def mistakes(rank, size):
    mesh, model = init_device_mesh("cpu", (2, 2), mesh_dim_names=("dp", "tp")), small_net(width=40)
    parallelize_module(model, mesh["tp"], {"2": ColwiseParallel(), "4": RowwiseParallel()})
    with pytest.raises(ValueError, match="tensor parallelism beside DDP"):
        ProxSOAP(model.parameters()).step()
    fully_shard(model, mesh=mesh["dp"])
    with pytest.raises(ValueError, match="tensor parallelism beside FSDP2"):
        ProxSOAP(list(model[2].parameters())).step()
    with pytest.raises(ValueError, match=r"inner loop needs.*Leave solver out"):
        Loop(rank, size, "fsdp2", solver=solvers.LBFGS(3)).train([0])
    with pytest.raises(ValueError, match="Shard it along dimension 0"):
        Loop(rank, size, "columns", prox=prox.NofM())

    (loop := Loop(rank, size, "distribute")).train([0])
    with loop.model.join(), pytest.raises(RuntimeError, match="throw_on_early_termination"):
        loop.train([1])
    loop.optimizer.param_groups[0]["max_block"] = 8
    with pytest.raises(ValueError, match="max_block has changed"):
        loop.train([1])
    dist.barrier()
    dist.destroy_process_group()
    with pytest.raises(RuntimeError, match="spread over 4 ranks"):
        loop.optimizer.state_dict()


def test_what_owners_cannot_do_is_refused_by_name():
    run(4, mistakes)


def test_wrong_arguments_are_refused():
    params = list(small_net().parameters())
    with pytest.raises(ValueError, match="independent runs"):
        ProxSOAP(params, distribute=True, sync_ranks=False)
    with pytest.raises(TypeError, match="True or False"):
        ProxSOAP(params, distribute="fsdp")
    with pytest.raises(ValueError, match="distribute holds for all groups"):
        ProxSOAP([{"params": params, "distribute": True}])


def rounding_differently(rank, size, options):
    """The second rank's products are off by a rounding, as another device's would be."""
    exact = torch.Tensor.bmm
    torch.Tensor.bmm = lambda a, b: exact(a, b) * (1 + rank * 2**-23)
    loop = Loop(rank, size, "ddp", dtype=torch.float32, **options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        history = [loop.train([step]) for step in range(20)]
    saved = loop.optimizer.state_dict()["state"]
    advice = [str(each.message) for each in caught if "round differently" in str(each.message)]
    return torch.stack(history), saved[1]["column_basis"], advice


def test_plain_ddp_keeps_ranks_together_that_round_differently():
    first, second = run(2, rounding_differently, {})
    torch.testing.assert_close(first[:2], second[:2], rtol=0, atol=0)
    assert len(first[2]) == 1


def test_it_does_so_without_reading_the_device_after_each_refresh():
    first, second = run(2, rounding_differently, {"capturable": True})
    assert torch.equal(first[0][-1], second[0][-1])
    torch.testing.assert_close(first[:2], second[:2], rtol=0, atol=1e-5)


def pruning_differently(rank, size):
    loop = Loop(rank, size, "distribute", prox=prox.Sparsity(0.5, steps=8))
    loop.train(range(2))
    loop.net.table.weight.data.mul_(1 + rank * 2**-50)
    with pytest.warns(UserWarning, match="round differently"):
        return loop.train(range(2, 12))


def test_ranks_that_share_the_update_and_repeat_the_pruning_are_kept_together():
    assert torch.equal(*run(2, pruning_differently))


def equal_ranks(rank, size):
    loop, counts = Loop(rank, size, "ddp"), []
    loop.train(range(16))
    for step in range(16, 24):
        loop.optimizer.zero_grad()
        loop.loss(step).backward()
        with Collectives() as seen:
            loop.optimizer.step()
        counts.append(len(seen.calls))
    if rank == 0:
        assert loop.optimizer.state_dict()["state"][0]["exp_avg"].shape == (5, 16, 18)
    return counts


def test_equal_ranks_only_compare_checksums_and_one_may_save_alone():
    assert run(2, equal_ranks) == [[0, 0, 0, 1] * 2] * 2


def leaving_ddp_behind(rank, size):
    model = DistributedDataParallel(small_net())
    optimizer = ProxSOAP(model.parameters())
    for step in range(6):
        with model.no_sync() if step > 1 else nullcontext():
            optimizer.step(closure_of(lambda: model(torch.full((1, 3), 1.0 + 9 * rank)).sum()))
    return flat(model.parameters())


def test_ranks_whose_gradients_differ_are_left_apart():
    assert not torch.allclose(*run(2, leaving_ddp_behind), atol=1e-3)


def test_one_rank_needs_no_owner():
    model = nn.Linear(3, 2)
    model(torch.ones(3)).sum().backward()
    (optimizer := ProxSOAP(model.parameters(), distribute=True)).step()
    assert optimizer.state[model.weight]["exp_avg"].shape == (2, 3)
