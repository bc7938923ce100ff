"""Ranks measure one radius, whether they share a loss or train locally."""

import warnings

import pytest
import torch

from tests.distributed.ranks import run
from tests.distributed.test_data_parallel import skewed_data, whole, wrap
from tests.family import build, small_net
from tests.lightning.harness import loader_for, make_trainer
from tests.lightning.test_calibration import Steep
from tests.problems import closure_of


def train(rank, size, name, kind):
    model, data = wrap(small_net().double(), kind, size), skewed_data(8)
    optimizer = build(name, model.parameters(), lr=1.0, calibrate=True)
    inputs, targets = data[rank::size]
    for _ in range(16):
        optimizer.step(closure_of(lambda: ((10 * model(inputs)).sin() - targets).square().mean()))
    scales = [state["scale"] for state in optimizer.state.values()]
    return whole(model.parameters()), scales, optimizer.last_step.gradient_evaluations


@pytest.mark.parametrize(
    ("name", "kind"), [("ProxSOAP", "ddp"), ("ProxSOAP", "fsdp2"), ("ProxAdam", "fsdp2")]
)
def test_ranks_calibrate_as_one_process_would(name, kind):
    expected = train(0, 1, name, None)
    assert expected[2] > 18, "a trial was too long"
    torch.testing.assert_close(run(2, train, name, kind), [expected] * 2, rtol=0, atol=1e-6)


def test_local_ranks_agree_on_their_radii_in_a_round():
    first, second = run(2, train, "LocalProxSOAP", None)
    alone = [train(rank, 2, "LocalProxSOAP", None)[1] for rank in range(2)]
    assert alone[0] != pytest.approx(alone[1], rel=0.05)
    torch.testing.assert_close(first[:2], second[:2], rtol=0, atol=0)


def lose_units(rank, size):
    model = wrap(torch.nn.Sequential(torch.nn.Linear(2, 64)), "fsdp2", size)
    optimizer = build("ProxAdam", model.parameters(), lr=1.0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for step in range(100):
            units = slice(None) if step < 50 else slice(28, 37)  # on both shards
            optimizer.zero_grad()
            (model(torch.randn(4, 2))[:, units] - torch.randn(4, 1)).square().mean().backward()
            optimizer.step()
    return [str(warning.message) for warning in caught if "units" in str(warning.message)]


def test_dead_units_are_counted_over_all_shards():
    for (message,) in run(2, lose_units):
        assert "only 9 of a layer's 64 units" in message


def fit_under_ddp(rank, size):
    counts = []
    for is_replayable in (True, rank == 1):
        module = Steep()
        module.source = None if is_replayable else iter(())
        trainer = make_trainer(devices=size, strategy="ddp", max_steps=1)
        trainer.fit(module, loader_for())
        counts.append(trainer.optimizers[0].last_step.evaluations)
    return counts


def test_under_the_callback_one_rank_that_cannot_replay_stops_all():
    first, second = run(2, fit_under_ddp)
    assert first == second
    assert first[0] > first[1] == 1
