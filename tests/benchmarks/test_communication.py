import copy
from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F

from benchmarks import pages
from benchmarks.communication import __main__ as cli
from benchmarks.communication import cost_model, nets, regression
from benchmarks.communication.processes import Processes
from benchmarks.communication.shards import KINDS, deal
from benchmarks.records import Records
from benchmarks.sweep.tasks.base import Regression
from recipes.schedule import rate_factor
from tests.family import regression_data, small_net
from tests.problems import flat

RANKS = 2


def read():
    return dict.fromkeys(("train", "validation", "test"), regression_data())


TASK = Regression("Toy", small_net, read, evaluations=3 * nets.PERIOD, batch_size=2)


@pytest.fixture(scope="module")
def processes():
    with Processes(RANKS) as group:
        yield group


def weights_and_cost(name):
    net, cost = nets.fit(TASK, "sorted", nets.METHODS[name], nets.METHODS[name].start, seed=0)
    return flat(net.parameters()), cost


@pytest.mark.parametrize("name", nets.METHODS)
def test_each_method_keeps_to_its_collectives_and_ends_with_equal_ranks(processes, name):
    (first, cost), (second, _) = processes.run(weights_and_cost, name)
    assert torch.equal(first, second)
    # DDP makes two broadcasts to lay out its buckets. ProxSOAP compares the ranks' setup once, and
    # their checksums in each of these early steps, which all refresh.
    extra = {"ddp": 2 + 57, "soap": 2, "prox-soap": 2 + 6 + 3}.get(name, "local-prox" in name)
    assert cost["collectives"] == 3 + extra


def test_diloco_equals_its_formulas_in_one_process(processes):
    setting, start = nets.METHODS["diloco"].start, small_net()
    common, velocity, size = flat(start.parameters()), 0, setting["merged"] * TASK.batch_size
    models = [copy.deepcopy(start) for _ in range(RANKS)]
    adams = [torch.optim.Adam(model.parameters(), betas=(0.9, 0.99)) for model in models]
    batches = [nets.own_batches(TASK, "sorted", 0, i, RANKS).split(size) for i in range(RANKS)]
    for step, rows in enumerate(zip(*batches, strict=True)):
        for model, adam, own in zip(models, adams, rows, strict=True):
            adam.param_groups[0]["lr"] = setting["lr"] * rate_factor(step, len(batches[0]))
            adam.zero_grad()
            TASK.loss(model, [tensor[own] for tensor in regression_data()]).backward()
            adam.step()
        if (step + 1) * setting["merged"] % nets.PERIOD == 0:
            move = sum(flat(model.parameters()) for model in models) / RANKS - common
            velocity = setting["momentum"] * velocity + move
            common = common + setting["outer_lr"] * (move + setting["momentum"] * velocity)
            for model in models:
                torch.nn.utils.vector_to_parameters(common.clone(), model.parameters())
    torch.testing.assert_close(processes.run(weights_and_cost, "diloco")[0][0], common)


def test_both_kinds_of_shard_hold_the_same_examples():
    labels = torch.randint(10, (101,))
    shuffled, ordered = (deal(labels, 4, kind) for kind in KINDS)
    assert sorted(shuffled.flatten()) == sorted(ordered.flatten()) == list(range(100))
    assert (labels[ordered.flatten()].diff() >= 0).all()


@pytest.mark.parametrize("kind", ["sorted", "uneven"])
def test_loss_gradient_and_optimum_agree_with_autograd(kind):
    problem = regression.load("digits", None, 4, kind, mu=1e-3)
    x = problem.optimum.clone().requires_grad_()
    loss = F.cross_entropy(problem.features.flatten(0, 1) @ x.T, problem.targets.flatten(0, 1))
    loss.backward()
    torch.testing.assert_close(loss, sum(problem.loss(x, i) for i in range(4)) / 4)
    torch.testing.assert_close(x.grad, -problem.mu * x)
    torch.testing.assert_close(x.grad, sum(problem.gradient(x, i) for i in range(4)) / 4)


def test_every_convex_method_reaches_the_optimum_and_resumes_without_processes(processes, tmp_path):
    stages = cli._stages(Records(tmp_path / "runs.jsonl"), processes, None)
    stage = cli._shrunk(stages["convex"])
    rows = stage.rows()
    assert replace(stage, processes=Processes(RANKS)).rows() == rows
    assert all(run["converged"] for row in rows.values() for runs in row.values() for run in runs)
    (lbfgs,), (ours,) = (rows[name]["digits", "shuffled"] for name in ("lbfgs", "local-lsvrp"))
    assert ours["collectives"] < lbfgs["collectives"] == lbfgs["gradients"][0]
    hard, easy = cli._shrunk(stages["gradskip"]).rows()["gradskip"]["digits", "uneven"][0][
        "gradients"
    ]
    assert easy < hard


def test_cost_model_on_a_worked_example():
    # Four ranks: 4 messages a round, and 1.5 MB on the wire for each MB reduced.
    seconds = cost_model.run_seconds(2, 100, 1e8, 4, cost_model.Link(1e9, 50e-6))
    assert seconds == pytest.approx(2 + 400 * 50e-6 + 1.2)


def test_docs_show_the_saved_results(monkeypatch):
    written = {}
    monkeypatch.setattr(pages, "update", lambda page, tables: written.update({page: tables}))
    monkeypatch.setattr(Processes, "run", lambda *_: pytest.fail("a result is missing"))
    cli.main(["--update-docs"])
    assert written.keys() == set(cli.PAGES)
    for page, tables in written.items():
        text = page.read_text("utf-8")
        assert pages.fill_in(text, tables) == text != pages.fill_in(text, dict.fromkeys(tables, ""))
