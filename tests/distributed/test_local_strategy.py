"""Local training under LocalStrategy."""

import os
import signal

import lightning
import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.callbacks import ModelCheckpoint, OnExceptionCheckpoint
from torch.utils.data import DataLoader, TensorDataset, default_collate

import torchprox
from tests.distributed.launch import launch
from tests.distributed.ranks import TIMEOUT, Collectives, on_2_and_4_ranks, outcomes, run
from tests.family import assert_identical
from tests.lightning.harness import MemoryLogger, Regressor, dataset, make_trainer
from tests.problems import flat
from tests.versions import SAFELY
from torchprox.lightning import LocalStrategy

OPTIONS = {
    "Scaffnew": {"p": 0.2, "periodic": True, "momentum": 0.5},
    "GradSkip": {"p": 0.2, "periodic": True, "q": 0.6},
    "LocalProxSOAP": {"period": 5},
}


class Worker(Regressor):
    def __init__(self, name="Scaffnew"):
        super().__init__(name, noisy=True, **OPTIONS.get(name, {}))
        self.shards, self.validated, self.backward_passes = {}, [], []

    def training_step(self, batch, batch_idx):
        self.shards.setdefault(self.current_epoch, []).extend(batch[0][:, 0].tolist())
        loss = super().training_step(batch, batch_idx)
        loss.register_hook(lambda _: self.backward_passes.append(batch_idx))
        return loss

    def on_train_epoch_end(self):
        self.local = self.numbers()

    def validation_step(self, batch):
        self.validated.append(self.numbers())

    test_step = validation_step

    def numbers(self):
        return flat([*self.parameters(), self.net[1].running_mean])


def train(rank, size, *callbacks, name="Scaffnew", validate=False, resume=None, **options):
    """Four steps an epoch and a round every five, so that epochs end between rounds."""
    module = Worker(name)
    torch.manual_seed(rank + 10 * bool(resume))
    options = {"strategy": LocalStrategy(), "max_epochs": 3, "prox": False, **options}
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    trainer = make_trainer(*callbacks, devices=size, enable_checkpointing=saves, **options)
    validation = DataLoader(dataset(4), 4, generator=torch.Generator()) if validate else None
    loader = DataLoader(dataset(16 * size), 4, shuffle=True)
    trainer.fit(module, loader, validation, ckpt_path=resume, **SAFELY)
    return module, trainer


def watched(rank, size, name):
    """Trains, and notes the collectives from the first epoch's start to the end."""

    class Window(lightning.Callback):
        def on_train_epoch_start(self, *_):
            self.first = getattr(self, "first", len(seen.calls))

        def on_train_end(self, *_):
            self.last = len(seen.calls)

    logger, window = MemoryLogger(), Window()
    with Collectives() as seen:
        module, trainer = train(rank, size, window, name=name, logger=logger, log_every_n_steps=1)
    return module, trainer, logger, seen.calls[window.first : window.last]


def counted(rank, size, name):
    module, trainer, logger, calls = watched(rank, size, name)
    assert [name for name, _ in calls] == ["allreduce_"] * 3  # steps 5 and 10, and the final one
    assert logger.series["prox/prox_calls"] == [0] * 4 + [1] * 5 + [2] * 3 + [3]
    assert logger.series["prox/bytes_sent"][-1] == sum(size for _, size in calls)
    assert min(logger.series["prox/consensus_distance"]) > 0
    assert len(module.backward_passes) == trainer.optimizers[0].last_step.gradient_evaluations
    return len(module.backward_passes), module.shards, module.numbers()


@on_2_and_4_ranks
@pytest.mark.parametrize("name", ["Scaffnew", "GradSkip"])
def test_logged_rounds_are_all_the_collectives_there_are(size, name):
    calls, shards, weights = zip(*run(size, counted, name), strict=True)
    assert all(torch.equal(weights[0], other) for other in weights)
    assert (min(calls) < 12) == (name == "GradSkip")
    if name == "Scaffnew":
        assert all(set(shard[0]) == set(shard[2]) and shard[0] != shard[2] for shard in shards)
        assert len({sample for shard in shards for sample in shard[0]}) == 16 * size


def logged(rank, size, name):
    module, _, logger, calls = watched(rank, size, name)
    assert [name for name, _ in calls] == ["allreduce_"] * int(logger.series["prox/prox_calls"][-1])
    assert logger.series["prox/bytes_sent"][-1] == sum(size for _, size in calls)
    return module.numbers()


@pytest.mark.parametrize("name", ["LocalLSVRP", "LocalProxSOAP"])
def test_logged_rounds_and_bytes_are_those_of_the_all_reduces(name):
    assert torch.equal(*run(2, logged, name))


def uneven(rank, size):
    inputs, targets = dataset(dtype=torch.float64).tensors
    module = Regressor("LocalLSVRP", lr=1.0, p=1.0, solver=torchprox.solvers.LBFGS())
    module.net = torch.nn.Linear(3, 2, bias=False).double()
    shard = TensorDataset(inputs.split([12, 20])[rank], targets.split([12, 20])[rank])
    options = {"strategy": LocalStrategy(), "use_distributed_sampler": False, "max_epochs": 40}
    make_trainer(devices=size, **options).fit(module, DataLoader(shard, len(shard)))
    expected = torch.linalg.lstsq(inputs, targets).solution
    torch.testing.assert_close(module.net.weight.T, expected, rtol=0, atol=1e-7)


def test_local_solves_weigh_each_rank_by_the_size_of_its_batch():
    run(2, uneven)


def averaged(rank, size, name, folder):
    saver = ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    module, trainer = train(rank, size, saver, name=name, validate=True)
    undisturbed, _ = train(rank, size, name=name)
    assert_identical(module.state_dict(), undisturbed.state_dict())

    mean = module.local.clone()
    dist.all_reduce(mean)
    assert not torch.allclose(module.local, mean / size)
    torch.testing.assert_close(module.validated[-1], mean / size)
    saved = Worker()
    saved.load_state_dict(torch.load(folder / "epoch=2.ckpt")["state_dict"])
    assert torch.equal(saved.numbers(), module.validated[-1])
    trainer.test(module, DataLoader(dataset(4), 4), verbose=False)
    torch.testing.assert_close(module.validated[-1], mean / size)


@pytest.mark.parametrize(("size", "name"), [(2, "Scaffnew"), (4, "Scaffnew"), (2, "LocalProxSOAP")])
def test_validation_checkpoints_and_testing_use_the_average_without_disturbing(
    size, name, tmp_path
):
    run(size, averaged, name, tmp_path)


class Accident(lightning.Callback):
    def __init__(self, kind):
        self.kind = kind

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 6 and trainer.global_rank == 1:
            if self.kind == "error":
                raise ZeroDivisionError("this rank's own error")
            os.kill(os.getpid(), self.kind)


def with_accident(rank, size, name, kind, folder):
    savers = ModelCheckpoint(folder, "{epoch}"), OnExceptionCheckpoint(folder)
    train(rank, size, Accident(kind), *savers, name=name)


def resumed_and_unbroken(rank, size, name, path):
    return [train(rank, size, name=name, resume=resume)[0].numbers() for resume in (path, None)]


@pytest.mark.parametrize(
    ("size", "name", "kind"),
    [
        (2, "Scaffnew", signal.SIGKILL),
        (4, "Scaffnew", signal.SIGKILL),
        (2, "GradSkip", "error"),
        (2, "LocalLSVRP", signal.SIGKILL),
        (2, "LocalProxSOAP", "error"),
    ],
)
def test_a_run_killed_between_rounds_resumes_to_the_unbroken_weights(size, name, kind, tmp_path):
    results = outcomes(size, with_accident, name, kind, tmp_path)
    assert isinstance(results[0], RuntimeError)
    assert "this rank's own error" in str(results[1]) if kind == "error" else results[1] is None
    (checkpoint,) = tmp_path.iterdir()
    for resumed, unbroken in run(size, resumed_and_unbroken, name, checkpoint):
        assert torch.equal(resumed, unbroken)


def with_a_layer_frozen(rank, size, name, folder):
    class Freeze(lightning.Callback):
        def on_train_epoch_start(self, trainer, module):
            module.net[0].requires_grad_(trainer.current_epoch == 0)

    saver = ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    unbroken, _ = train(rank, size, Freeze(), saver, name=name)
    for epoch in (0, 1):
        resumed, _ = train(rank, size, Freeze(), name=name, resume=folder / f"epoch={epoch}.ckpt")
        assert torch.equal(resumed.numbers(), unbroken.numbers())
    return unbroken.numbers()


@pytest.mark.parametrize("name", ["Scaffnew", "LocalProxSOAP"])
def test_a_layer_frozen_between_rounds_is_still_averaged_after_a_resume(name, tmp_path):
    assert torch.equal(*run(2, with_a_layer_frozen, name, tmp_path))


def test_after_sigterm_on_one_rank_all_stop_at_the_next_round_and_can_save(tmp_path):
    results = outcomes(2, with_accident, "Scaffnew", signal.SIGTERM, tmp_path)
    assert all("SIGTERMException" in str(result) for result in results)
    checkpoint = torch.load(tmp_path / "on_exception.ckpt")
    assert (checkpoint["global_step"], len(checkpoint["torchprox"]["ranks"])) == (10, 2)


def save_once(rank, size, name, folder):
    train(rank, size, ModelCheckpoint(folder, "first"), name=name, max_epochs=2)


def restart(rank, size, name, path):
    class AtStart(lightning.Callback):
        def on_train_start(self, trainer, module):
            assert_identical(dict(module.state_dict()), dict(torch.load(path)["state_dict"]))
            assert not any(s["control_variate"].any() for s in trainer.optimizers[0].state.values())

    with pytest.warns(UserWarning, match="restarts from the averaged weights"):
        return train(rank, size, AtStart(), name=name, resume=path)[1].global_step


@pytest.mark.parametrize("name", ["Scaffnew", "LocalProxSOAP"])
def test_another_number_of_ranks_restarts_from_the_average(name, tmp_path):
    run(2, save_once, name, tmp_path)
    assert run(4, restart, name, tmp_path / "first.ckpt") == [12] * 4


def mistakes(rank, size):
    with pytest.raises(RuntimeError, match="LocalStrategy"):
        train(rank, size, strategy="ddp")
    with pytest.raises(ValueError, match="a separate model on each rank"):
        train(rank, size, name="SPPM")
    with pytest.raises(ValueError, match=r"number of training batches: \[2, 3\]"):
        train(rank, size, limit_train_batches=2 + rank)
    with pytest.raises(ValueError, match="use_distributed_sampler=False"):
        make_trainer(devices=size, strategy=LocalStrategy()).fit(
            Worker(), DataLoader(dataset(), 4, sampler=range(32))
        )
    with pytest.raises(TypeError, match="find_unused_parameters"):
        LocalStrategy(find_unused_parameters=True)

    class Opaque(Regressor):
        def training_step(self, batch):
            return self.loss(batch())

    batches = DataLoader(dataset(), 4, collate_fn=lambda rows: lambda: default_collate(rows))
    with pytest.raises(TypeError, match="Pass count="):
        make_trainer(devices=size, strategy=LocalStrategy()).fit(Opaque("LocalLSVRP"), batches)


def test_mistakes_are_named_on_every_rank():
    run(2, mistakes)


def resting_for_an_epoch(rank, size):
    class Synced(Regressor):
        def training_step(self, batch):
            loss = self.loss(batch)
            self.log("loss", loss, on_step=False, on_epoch=True, sync_dist=True)
            return loss

    module = Synced("GradSkip", p=0.05, periodic=True, q=0.01 if rank else 1.0)
    trainer = make_trainer(devices=size, strategy=LocalStrategy(), max_epochs=3)
    trainer.fit(module, DataLoader(dataset(), 4))
    return trainer.optimizers[0].last_step.gradient_evaluations


def test_a_rank_that_rests_for_a_whole_epoch_still_joins_its_synced_logs():
    assert run(2, resting_for_an_epoch) == [12, 1]


def with_a_personal_head(rank, size):
    class Personal(Worker):
        def configure_optimizers(self):
            head = {"params": self.net[-1].parameters(), "prox": None}
            return torchprox.Scaffnew([{"params": self.net[:-1].parameters()}, head], 0.1)

    module, trainer = Personal(), make_trainer(devices=size, strategy=LocalStrategy())
    trainer.fit(module, DataLoader(dataset(), 4))
    trained = module.numbers()
    trainer.test(module, DataLoader(dataset(4), 4), verbose=False)
    assert torch.equal(module.numbers(), trained)
    return trained


def test_testing_keeps_personal_parameters():
    assert not torch.equal(*run(2, with_a_personal_head))


PROGRAM = f"""
from datetime import timedelta
from tests.distributed.test_local_strategy import LocalStrategy, train
strategy = LocalStrategy(timeout=timedelta(seconds={TIMEOUT.seconds}))
module, trainer = train(0, 2, name="LocalLSVRP", strategy=strategy)
with open(f"{{__file__}}.{{trainer.global_rank}}", "w") as file:
    print(module.numbers().tolist(), file=file)
"""


@pytest.mark.parametrize("launcher", ["torchrun", "lightning"])
def test_real_launchers(launcher, tmp_path):
    (tmp_path / "train.py").write_text(PROGRAM)
    launch("train.py", tmp_path, torchrun=launcher == "torchrun", timeout=180)
    assert (tmp_path / "train.py.0").read_text() == (tmp_path / "train.py.1").read_text()
