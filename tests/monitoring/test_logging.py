"""The logged figures, read back from real event files."""

import re

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2
from torch.utils.tensorboard import SummaryWriter

import torchprox
from tests.family import Run, every_optimizer, small_net
from tests.lightning.harness import MemoryLogger, Regressor, fit
from tests.problems import closure_of, flat, parameter
from tests.solvers.squares import Linear
from torchprox import theory
from torchprox.lightning import ProxCallback
from torchprox.monitoring.scatter import _Axis
from torchprox.monitoring.trend import fit_trend
from torchprox.solvers import GaussNewton

COMMON = {"gradient_evaluations", "step_distance", "effective_lr", "distance_to_start"}
SOLVES = {"inner_iterations", "converged", "residual", "local_smoothness", "missed_tolerance"}
TAGS = {
    "SPPM": COMMON | SOLVES,
    "LSVRP": COMMON | SOLVES | {"anchor_distance", "correction_norm"},
    "ProxAdam": COMMON,
    "ProxSOAP": COMMON,
    "ProxSkip": COMMON | {"prox_calls", "correction_norm", "sparsity", "sparsity_group_0"},
    "Scaffnew": COMMON | {"prox_calls", "bytes_sent", "consensus_distance"},
}


def read(folder):
    events = EventAccumulator(str(folder), size_guidance={"scalars": 0, "histograms": 0})
    return events.Reload()


def values(events, name):
    return [event.value for event in events.Scalars(f"prox/{name}")]


@pytest.mark.parametrize("name", TAGS)
def test_the_callback_and_watch_write_the_same_tags(name, tmp_path):
    logger = TensorBoardLogger(tmp_path, "trainer")
    callback = ProxCallback(reference=small_net())
    fit(Regressor(name), None, callback, prox=False, logger=logger, log_every_n_steps=1)
    run = Run(name)
    with SummaryWriter(tmp_path / "plain") as writer:
        watching = torchprox.watch(run.optimizer, writer, reference=small_net())
        run.train(8)
        watching.close()
    folders = logger.log_dir, tmp_path / "plain"
    tags = [{t for t in read(f).Tags()["scalars"] if t.startswith("prox/")} for f in folders]
    assert tags[0] == tags[1] >= {f"prox/{tag}" for tag in TAGS[name]}
    for events in map(read, folders):
        assert values(events, "distance_to_reference") == values(events, "distance_to_start")


@every_optimizer
def test_logged_values_are_the_measured_ones(name, tmp_path):
    run = Run(name)
    points, spent, losses = [flat(run.model.parameters())], [0], []
    with SummaryWriter(tmp_path) as writer, torchprox.watch(run.optimizer, writer, every=2):
        for _ in range(6):
            losses.append(run.step())
            points.append(flat(run.model.parameters()))
            spent.append(run.optimizer.last_step.gradient_evaluations)
    run.train(2)  # no longer watched
    events, points = read(tmp_path), torch.stack(points)
    assert [event.step for event in events.Scalars("prox/step_distance")] == [0, 2, 4]
    distances = {
        "step_distance": points.diff(dim=0)[::2],
        "distance_to_start": (points - points[0])[1::2],
    }
    for tag, moves in distances.items():
        assert values(events, tag) == pytest.approx(moves.norm(dim=1).tolist(), rel=1e-4)
    assert values(events, "gradient_evaluations") == spent[1::2]
    curve = [(event.step, event.value) for event in events.Scalars("prox/loss_by_evaluations")]
    assert curve == [(spent[i], losses[i].item()) for i in (0, 2, 4) if losses[i] is not None]


@pytest.mark.parametrize("name", ["ProxAdam", "ProxSkip"])
def test_zeros_are_logged_for_each_group_as_of_the_latest_prox(name, tmp_path):
    x, y = parameter([[0.1, 0.1], [9, 9], [9, 9], [9, 9]]), parameter([1.0, 1.0])
    groups = [{"params": [x], "prox": torchprox.prox.GroupLasso(5.0)}, {"params": [y]}]
    options = {"periodic": True} if name == "ProxSkip" else {}
    optimizer = getattr(torchprox, name)(groups, 0.05, **options)
    with SummaryWriter(tmp_path) as writer, torchprox.watch(optimizer, writer, every=14):
        for _ in range(15):
            optimizer.step(closure_of(lambda: (x - 1).square().sum() / 9 + y.sum()))
    assert x.all()
    tags = "sparsity", "sparsity_group_0", "sparsity_group_1"
    assert [values(read(tmp_path), tag)[-1] for tag in tags] == pytest.approx([0.2, 0.25, 0])


def test_the_dashboard_has_its_layout_histogram_and_a_fit_that_finds_l1(tmp_path):
    x = parameter([12.0])
    optimizer = torchprox.SPPM([x], 1e-6)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 1.1)
    with SummaryWriter(tmp_path) as writer, torchprox.watch(optimizer, writer):
        for _ in range(100):
            optimizer.step(closure_of(lambda: x.cosh().sum()))
            schedule.step()
    events = read(tmp_path)
    assert values(events, "fitted_L1")[-1] == pytest.approx(1, rel=0.15)  # cosh'' ≈ |cosh'|
    histograms = [h.histogram_value for h in events.Histograms("prox/inner_iterations_histogram")]
    assert sum(histogram.num for histogram in histograms) == 100
    assert sum(histogram.sum for histogram in histograms) == sum(values(events, "inner_iterations"))
    assert events.Images("prox/smoothness_against_gradient_norm")[-1].width == 350

    (saved,) = events.Tensors("custom_scalars__config__")
    layout = layout_pb2.Layout.FromString(saved.tensor_proto.string_val[0])
    titles = [part.title for part in layout.category]
    assert titles == ["Inner work", "Distances", "Communication", "Sparsity"]
    tags = events.Tags()["scalars"] + sampling_run(tmp_path / "sampling")[0].Tags()["scalars"]
    for chart in [*layout.category[0].chart, *layout.category[1].chart]:
        assert any(re.match(chart.multiline.tag[0], tag) for tag in tags)


def sampling_run(folder):
    problem = Linear(200)
    optimizer = torchprox.SPPM(problem.params, 1e12, solver=GaussNewton(max_iters=1, max_rows=50))
    with SummaryWriter(folder) as writer, torchprox.watch(optimizer, writer):
        optimizer.step(closure_of(problem.loss))
    return read(folder), optimizer.last_step


def test_a_sample_logs_the_losses_on_fitted_rows_and_on_the_others(tmp_path):
    events, report = sampling_run(tmp_path)
    assert values(events, "fitted_loss") == pytest.approx([report.fitted_loss])
    assert values(events, "held_out_loss") == pytest.approx([report.held_out_loss])


def test_any_logger_works_once_a_step_at_the_trainers_rhythm(tmp_path):
    memory, table = MemoryLogger(), CSVLogger(tmp_path)
    module = Regressor(solver=torchprox.solvers.LBFGS(1, rtol=0))
    options = {"log_every_n_steps": 2, "accumulate_grad_batches": 2, "max_epochs": 3}
    trainer = fit(module, logger=[memory, table], **options)
    assert memory.series["prox/missed_tolerance"] == [2, 4, 6]
    assert memory.series["prox/converged"] == [0, 0, 0]
    assert trainer.callback_metrics["prox/gradient_evaluations"] == 12
    assert "prox/residual" in (tmp_path / "lightning_logs/version_0/metrics.csv").read_text()


def test_costly_figures_wait_for_a_reader():
    assert fit(Regressor("ProxSkip")).optimizers[0].last_step.step_distance is None


def test_a_reference_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="one tensor for each parameter"):
        torchprox.watch(Run("SPPM").optimizer, None, reference=[torch.ones(2)])


@pytest.mark.parametrize(("l0", "l1"), [(0.5, 3.0), (2.0, 0.0), (0.0, 3.0)])
def test_the_trend_is_not_set_by_outliers(l0, l1):
    generator = np.random.default_rng(0)
    norms = np.geomspace(0.01, 10, 400)
    smoothness = (l0 + l1 * norms) * generator.lognormal(0, 0.2, 400)
    smoothness[:3] = 1e3  # at the smallest gradients, which flattens an envelope
    assert theory.fit_l0_l1(norms, smoothness).L1 == 0
    assert fit_trend(norms, smoothness) == pytest.approx((l0, l1), rel=0.1, abs=0.02)


@given(low=st.floats(-12, 12), decades=st.floats(0, 15))
def test_the_plots_ticks_are_round_and_few(low, decades):
    ticks = _Axis(10.0 ** np.array([low, low + decades]), 0, 100).ticks()
    assert 1 <= len(ticks) <= 6
    assert all(tick == pytest.approx(float(f"{tick:.0e}"), rel=1e-9) for tick in ticks)


def test_each_tensors_step_size_and_the_latest_probe_are_logged(tmp_path):
    run = Run("ProxAdam", params=lambda model: model.named_parameters(), lr=1.0, calibrate=True)
    with SummaryWriter(tmp_path) as writer, torchprox.watch(run.optimizer, writer, every=2):
        change = run.train(1).optimizer.last_step.gradient_change
        report = run.train(2).optimizer.last_step
    events = read(tmp_path)
    assert values(events, "gradient_change") == pytest.approx([change] * 2)
    assert values(events, "step_size/2.weight")[-1] == pytest.approx(report.step_sizes[0][2])
    assert values(events, "step_size_group_0")[-1] == pytest.approx(report.group_step_sizes[0])
