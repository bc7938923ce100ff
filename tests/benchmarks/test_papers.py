import numpy as np
import pytest
import torch
from PIL import Image

import torchprox
from benchmarks.papers import __main__ as command
from benchmarks.papers import dissimilarity, powers, ridge, skipping
from benchmarks.papers.quadratics import run
from benchmarks.papers.results import Result, decrease_per_step
from torchprox import theory

SAVED = command.ROOT / "benchmarks/results/papers"
# Each experiment at a size that takes a moment, and how many of its leading claims hold even so.
SMALL = {
    1: (lambda: ridge.samplings(steps=[8] * 4, runs=2, data_sets=3), 2),
    2: (lambda: ridge.batch_sizes(steps=[8] * 3, runs=2, data_sets=1), 0),
    3: (lambda: ridge.variance_reduction(steps=8, runs=2, data_sets=1), 1),
    4: (lambda: ridge.anchor_probabilities(n=20, runs=1, target=0.95), 2),
    5: (lambda: dissimilarity.rates(sizes=[10], d=5, steps=30, runs=1), 2),
    6: (lambda: powers.step_sizes(steps=20, powers=[2]), 2),
    7: (lambda: powers.starting_points(steps=5, powers=[2]), 0),
    8: (lambda: powers.inner_budgets(steps=3, powers=[2], budgets=[1, 20]), 2),
    9: (lambda: skipping.best_step(runs=1, proxes=5, ps=[0.1]), 0),
    10: (lambda: skipping.ode_prox(runs=2, proxes=4), 1),
    11: (lambda: skipping.noisy_gradients(ps=[0.1], seeds=1, runs=2, proxes=2), 0),
}


@pytest.mark.parametrize("number", command.EXPERIMENTS)
def test_experiment_runs_and_saves(number, tmp_path):
    experiment, holding = SMALL[number]
    experiment().save(tmp_path / "result.json")
    result = Result.load(tmp_path / "result.json")
    assert all(list(result.claims.values())[:holding])
    assert result.claims.keys() <= Result.load(SAVED / f"{number:02}.json").claims.keys()
    lines = [line for panel in result.panels for line in panel.lines]
    assert lines
    assert all(np.isfinite(line["y"]).all() and len(line["x"]) == len(line["y"]) for line in lines)


def test_command_runs_one_experiment_and_redraws_it(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(command.EXPERIMENTS, 10, SMALL[10][0])
    arguments = ["10", "--results", str(tmp_path), "--figures", str(tmp_path)]
    with pytest.raises(SystemExit):
        command.main([*arguments, "--redraw"])
    with pytest.raises(SystemExit):
        command.main(["12"])
    assert "no experiment 12" in capsys.readouterr().err

    command.main(arguments)
    assert "held" in capsys.readouterr().out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["10.json", "papers-10.png"]
    (tmp_path / "papers-10.png").unlink()
    command.main([*arguments, "--redraw"])
    with Image.open(tmp_path / "papers-10.png") as figure:
        assert len(figure.getcolors()) > 10


def test_saved_results_say_what_the_docs_do():
    results = [Result.load(SAVED / f"{number:02}.json") for number in command.EXPERIMENTS]
    failed = [claim for result in results for claim, held in result.claims.items() if not held]
    assert failed == ["a larger γ costs more in a step"]
    configurations = results[4].figures["configurations"]
    assert len(configurations) == 48
    assert all(row["measured"] > row["guaranteed"] for row in configurations)


@pytest.mark.parametrize(
    ("p", "expected"),
    [(0.1, (0.0384615, 0.0816748, 2.12355)), (0.01, (0.000450936, 0.00784341, 17.3936))],
)
def test_golden_proxskip_rates(p, expected):
    usual = skipping.exact_rate(1, p)
    best = skipping.exact_rate(theory.proxskip_lr(L=1, mu=0.1, p=p), p)
    assert (usual, best, best / usual) == pytest.approx(expected, rel=5e-6)


def test_golden_odeprox_exponent_and_sproxskip_floors():
    horizon = theory.odeprox_horizon(L=1, mu=0.1)
    assert skipping.exact_exponent(horizon) == pytest.approx(0.193205, rel=5e-6)
    floors = [skipping.exact_floor(horizon * p, p) for p in (0.1, 0.01, 0.001)]
    assert floors == pytest.approx([0.0626313, 0.00586399, 0.000582862], rel=5e-6)


def test_exact_floor_matches_a_simulation():
    problem = ridge.four_samplings(0)["variance"]
    errors = run(torchprox.SPPM, [problem], ridge.point(3), lr=1.0, steps=60, runs=500)
    assert errors[30:].mean() == pytest.approx(problem.sppm_floor(1.0), rel=0.05)


def test_similarity_of_rotated_quadratics_matches_the_estimator():
    problem = dissimilarity.RotatedQuadratics(n=4, d=6, spreads=[5, 100])
    x = torch.ones(6, dtype=torch.float64, requires_grad=True)

    def loss(i):
        return (problem.diagonals[i, 1] * (x @ problem.bases[i]) ** 2).sum() / 2

    assert theory.estimate_similarity([x], loss, range(4)) == pytest.approx(problem.similarities[1])


def test_the_fit_ignores_the_rounding_floor():
    assert decrease_per_step(np.maximum(0.5 ** np.arange(300), 1e-32)) == pytest.approx(0.5)
