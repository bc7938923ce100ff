"""Under DDP and FSDP2 every optimizer takes the step that one process takes on the joined batch."""

from functools import partial

import pytest
import torch
import torch.distributed.checkpoint as dcp
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import ModelParallelStrategy
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset
from torch.utils.tensorboard import SummaryWriter

import torchprox
from tests.distributed.ranks import on_2_and_4_ranks, run
from tests.family import NAMES, build, regression_data, small_net, take_step
from tests.lightning.harness import Regressor, make_trainer
from tests.problems import F64, closure_of, flat
from tests.versions import OLD_TORCH
from torchprox import prox
from torchprox._core import Ranks
from torchprox.monitoring.zeros import shares_of_zeros

LOCAL = "Scaffnew", "GradSkip", "LocalLSVRP", "LocalProxSOAP"
DATA_PARALLEL = [name for name in NAMES if name not in LOCAL]
OPTIONS = {"GradSkipPlus": {"gradient_compressor": None}}


def skewed_data(samples):
    """Sample i goes to rank i mod size, so scaling by i mod 4 makes the ranks' data differ."""
    inputs, targets = regression_data(samples, F64)
    scale = torch.tensor([1.0, -8.0, 0.1, 3.0], dtype=F64).repeat(samples)[:samples, None]
    return TensorDataset(inputs * scale.abs().sqrt(), targets * scale + scale)


def whole(params):
    return flat(p.full_tensor() if hasattr(p, "full_tensor") else p for p in params)


def wrap(model, kind, size):
    if kind == "ddp":
        return DistributedDataParallel(model, gradient_as_bucket_view=True)
    if kind in ("fsdp2", "hybrid"):
        shape, axes = ((size,), None) if kind == "fsdp2" else ((2, size // 2), ("copies", "shards"))
        mesh = init_device_mesh("cpu", shape, mesh_dim_names=axes)
        fully_shard(model[0], mesh=mesh)
        fully_shard(model, mesh=mesh)
    return model


class PlainLoop:
    def __init__(self, name, rank, size, kind, samples=35):
        self.model, self.rank, self.size = wrap(small_net().double(), kind, size), rank, size
        options = {"weight_decay": 0.01, "module": self.model, **OPTIONS.get(name, {})}
        self.optimizer = build(name, self.model.parameters(), **options)
        self.data = data = skewed_data(samples)
        loader = DataLoader(data, 4, sampler=DistributedSampler(data, size, rank))
        self.full_closure = torchprox.FullClosure(self.model, loader, self.loss)

    def loss(self, batch):
        return (self.model(batch[0]) - batch[1]).square().mean()

    def train(self, steps):
        for step in steps:
            batch = self.data[8 * (step % 4) + self.rank : 8 * (step % 4 + 1) : self.size]
            closure = closure_of(lambda batch=batch: self.loss(batch))
            take_step(self.optimizer, closure, self.full_closure, step % 4)
        return whole(self.model.parameters())


def plain_loops(rank, size, kind):
    return {name: PlainLoop(name, rank, size, kind).train(range(5)) for name in DATA_PARALLEL}


@pytest.mark.parametrize(
    ("size", "kind"), [(2, "ddp"), (4, "ddp"), (2, "fsdp2"), (4, "fsdp2"), (4, "hybrid")]
)
def test_plain_loops_equal_one_process(size, kind):
    if OLD_TORCH and kind == "hybrid":
        pytest.skip("this torch's hybrid sharding fails on a CPU")
    results = run(size, plain_loops, kind)
    expected = {name: PlainLoop(name, 0, 1, None).train(range(5)) for name in DATA_PARALLEL}
    torch.testing.assert_close(results[0], expected, rtol=0, atol=1e-9)
    torch.testing.assert_close(results[-1], results[0], rtol=0, atol=0)


def refusals(rank, size):
    for name in LOCAL:
        with pytest.raises(RuntimeError, match=r"DistributedDataParallel.*LocalStrategy"):
            PlainLoop(name, rank, size, "ddp")
        with pytest.raises(ValueError, match=r"FSDP2.*LocalStrategy"):
            PlainLoop(name, rank, size, "fsdp2")
        frozen = wrap(small_net().requires_grad_(False), "fsdp2", size)
        with pytest.raises(ValueError, match=r"FSDP2.*LocalStrategy"):
            build(name, [*frozen.parameters(), *small_net().parameters()])
        with pytest.raises(ValueError, match="Run one forward pass"):
            getattr(torchprox, name)(torch.nn.LazyLinear(1).parameters())

        loop = PlainLoop(name, rank, size, None)
        loop.model = wrap(loop.model, "ddp", size)
        is_refused = name.startswith("Local")
        notice = partial(pytest.raises, RuntimeError) if is_refused else pytest.warns
        with notice(match="saves nothing under DistributedDataParallel"):
            loop.train([0])


def test_local_training_refuses_a_wrapped_model():
    run(2, refusals)


def full_gradients(rank, size, kind):
    gradients = []
    for samples in (1, 3, 19):
        loop = PlainLoop("SPPM", rank, size, kind, samples)
        loss = loop.full_closure()
        gradients.append((loss, whole(p.grad for p in loop.model.parameters())))
    return gradients


@pytest.mark.parametrize("kind", ["ddp", "fsdp2"])
def test_the_full_gradient_is_exact_even_if_some_ranks_have_no_data(kind):
    model, expected = small_net().double(), []
    for inputs, targets in (skewed_data(samples)[:] for samples in (1, 3, 19)):
        loss = (model(inputs) - targets).square().mean()
        expected.append((loss, flat(torch.autograd.grad(loss, list(model.parameters())))))
    for result in run(4, full_gradients, kind):
        torch.testing.assert_close(result, expected)


class Sharded(Regressor):
    def configure_model(self):
        if isinstance(self.trainer.strategy, ModelParallelStrategy):
            mesh = self.device_mesh["data_parallel"]
            fully_shard(self.net[0], mesh=mesh)
            fully_shard(self.net, mesh=mesh)


class InOrder(DistributedSampler):
    def __init__(self, data, size, rank):
        super().__init__(data, size, rank, shuffle=False, drop_last=True)


def trainer_for(size, kind, *callbacks, **options):
    strategy = {None: "auto", "ddp": "ddp"}.get(kind) or ModelParallelStrategy(size, 1)
    return make_trainer(*callbacks, strategy=strategy, devices=size, **options)


def in_lightning(rank, size, kind):
    results, data = {}, skewed_data(35)
    loader = DataLoader(data, 8 // size, sampler=InOrder(data, size, rank), drop_last=True)
    for name in ("SPPM", "LSVRP", "ProxAdam", "ProxSOAP", "ProxSkip"):
        module = Sharded(name, weight_decay=0.01).double()
        trainer_for(size, kind, accumulate_grad_batches=2, gradient_clip_val=2.0).fit(
            module, loader
        )
        results[name] = whole(module.parameters())
    return results


@on_2_and_4_ranks
@pytest.mark.parametrize("kind", ["ddp", "fsdp2"])
def test_lightning_equals_one_process(size, kind):
    result = run(size, in_lightning, kind)[-1]
    expected = in_lightning(0, 1, None)
    if OLD_TORCH and kind == "fsdp2":  # whose own clipping of shards is off by its epsilon
        torch.testing.assert_close(result.pop("ProxSkip"), expected.pop("ProxSkip"))
    torch.testing.assert_close(result, expected, rtol=0, atol=1e-9)


def resume_in_lightning(rank, size, kind, folder):
    results = []
    for resume in (None, folder / "epoch=0.ckpt"):
        module = Sharded("LSVRP", noisy=True).double()
        torch.manual_seed(rank + 10 * bool(resume))
        saver = ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
        trainer = trainer_for(size, kind, saver, enable_checkpointing=True)
        trainer.fit(module, DataLoader(skewed_data(35), 5, shuffle=True), ckpt_path=resume)
        results.append(whole(module.parameters()))
    return results


@pytest.mark.parametrize("kind", ["ddp", "fsdp2"])
def test_lightning_resumes_exactly_with_each_ranks_own_dropout(kind, tmp_path):
    for unbroken, resumed in run(2, resume_in_lightning, kind, tmp_path):
        assert torch.equal(resumed, unbroken)


def resume_sharded(rank, size, folder):
    def state_of(loop):
        return dict(
            zip(("model", "optimizer"), get_state_dict(loop.model, loop.optimizer), strict=True)
        )

    for name in ("LSVRP", "PointSAGA", "ProxAdam", "ProxSkip"):
        original, resumed = (PlainLoop(name, rank, size, "fsdp2") for _ in range(2))
        original.train(range(3))
        dcp.save(state_of(original), checkpoint_id=folder / name)
        dcp.load(state := state_of(resumed), checkpoint_id=folder / name)
        set_state_dict(
            resumed.model,
            resumed.optimizer,
            model_state_dict=state["model"],
            optim_state_dict=state["optimizer"],
        )
        assert torch.equal(resumed.train(range(3, 6)), original.train(range(3, 6))), name


def test_sharded_state_resumes_through_torch_distributed_checkpoint(tmp_path):
    run(2, resume_sharded, tmp_path)


def averaged(rank, size, kind):
    loop = PlainLoop("ProxAdam", rank, size, kind)
    loop.optimizer.param_groups[0].update(average=True, lr=1.0)
    loop.train(range(4))
    with loop.optimizer.preview_average(), torch.no_grad():
        previewed = loop.model(loop.data[:2][0])
    raw = loop.train(range(4, 6))
    loop.optimizer.apply_average()
    return previewed, raw, whole(loop.model.parameters())


def test_sharded_weights_are_averaged_as_whole_ones_are():
    torch.testing.assert_close(run(2, averaged, "fsdp2")[0], averaged(0, 1, None))


def with_operators(rank, size, kind):
    pruning = ["ProxAdam", "ProxSOAP"] + ["ProxSkip"] * (kind != "fsdp2")
    cases = [("ProxAdam", prox.L1(0.3)), *((name, prox.Sparsity(0.5, steps=8)) for name in pruning)]
    results = []
    for name, operator in cases:
        loop = PlainLoop(name, rank, size, kind)
        loop.optimizer.param_groups[0].update(prox=operator, lr=0.09)
        loop.train(range(11))
        loop.optimizer.apply_prox()
        zeros = shares_of_zeros(loop.optimizer.param_groups, Ranks())["sparsity"]
        results.append((whole(loop.model.parameters()), zeros))
    return results


@pytest.mark.parametrize("kind", ["ddp", "fsdp2"])
def test_ranks_make_the_zeros_that_one_process_does(kind):
    first, second = run(2, with_operators, kind)
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.testing.assert_close(first, with_operators(0, 1, None)[: len(first)])
    assert all(0 < share == pytest.approx((x == 0).double().mean()) for x, share in first)


def watched(rank, size, kind, folder):
    reports = []
    for name in ("LSVRP", "ProxAdam", "ProxSkip"):
        loop = PlainLoop(name, rank, size, kind)
        if rank == 0 or kind == "fsdp2":
            torchprox.watch(loop.optimizer, SummaryWriter(folder) if rank == 0 else None)
        loop.train(range(2))
        reports.append(
            [loop.optimizer.last_step.step_distance, loop.optimizer.last_step.gradient_norm]
        )
    return reports


@pytest.mark.parametrize("kind", ["ddp", "fsdp2"])
def test_logged_norms_are_global_and_one_ddp_rank_may_log_alone(kind, tmp_path):
    torch.testing.assert_close(run(2, watched, kind, tmp_path)[0], watched(0, 1, None, tmp_path))


def mistakes(rank, size):
    def step(name, kind, index=0, **options):
        model = wrap(small_net(), kind, size)
        closure = closure_of(lambda: model(torch.full((1, 3), 1.0 + rank)).square().sum())
        take_step(build(name, model.parameters(), **options), closure, closure, index)
        return flat(model.parameters())

    with pytest.raises(RuntimeError, match=r"gradients differ.*sync_ranks=False"):
        step("SPPM", None)
    for name in ("LSVRP", "ProxSkip"):
        with pytest.raises(ValueError, match=r"disagree on seed: \[0, 1\]"):
            step(name, "ddp", seed=rank)
    loop = PlainLoop("SPPM", rank, size, "ddp")
    loop.train([0])
    loop.optimizer.param_groups[0]["lr"] += rank
    with pytest.raises(ValueError, match="disagree on lr"):
        loop.train([1])
    with pytest.raises(ValueError, match="different indices"):
        step("PointSAGA", "ddp", index=rank)
    with pytest.raises(ValueError, match="needs whole tensors"):
        step("ProxSkip", "fsdp2", prox=prox.L2Ball(1.0))
    with pytest.raises(ValueError, match=r"Sparsity needs whole tensors.*Prune with ProxSOAP"):
        step("ProxSkip", "fsdp2", prox=prox.Sparsity(0.5))
    for kind in ("ddp", "fsdp2"):
        with pytest.raises(ValueError, match=r"GaussNewton does not run under Distrib.*FSDP"):
            step("SPPM", kind, solver=torchprox.solvers.GaussNewton())
    # An independent run needs no partner.
    return step("SPPM", None, sync_ranks=False) if rank else ()


def test_mistakes_are_named_on_every_rank():
    assert run(2, mistakes)[1].isfinite().all()


def one_bad_batch(rank, size, kind):
    for name in ("SPPM", "ProxAdam"):
        loop = PlainLoop(name, rank, size, kind)
        before = loop.train(range(1))
        loop.data.tensors[1][9] = torch.nan  # which only the second rank sees
        assert torch.equal(loop.train([1]), before)
        assert loop.optimizer.last_step.skipped_steps == 1
        assert loop.train([2]).isfinite().all()


@pytest.mark.parametrize("kind", ["ddp", "fsdp2"])
def test_ranks_skip_a_non_finite_batch_together(kind):
    run(2, one_bad_batch, kind)
