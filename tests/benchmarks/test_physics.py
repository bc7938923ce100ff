import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.sparse import diags_array

from benchmarks import pages, tuning
from benchmarks.physics import __main__ as command
from benchmarks.physics import methods, references, runs, sizes
from benchmarks.physics.problems import Regression
from benchmarks.physics.runs import PROBLEMS
from benchmarks.physics.spring import Spring
from tests.problems import closure_of, flat
from tests.solvers.squares import Linear


@pytest.mark.parametrize(
    "name",
    [
        "poisson",
        "convection",
        "wave",
        "regression",
        "kovasznay-64",
        "helmholtz-64",
        "poisson-5d-64",
    ],
)
def test_closed_forms_have_no_loss_and_their_neighbours_do(name):
    problem = PROBLEMS[name]
    points = problem.place(problem.unit_points(seed=0))
    assert problem.loss(problem.solution, points) < 1e-20
    assert problem.loss(lambda x: problem.solution(x) + 0.1, points) > 1e-3


def test_cole_and_hopfs_formula_has_no_loss_under_burgers():
    problem = PROBLEMS["burgers"]
    assert problem.loss(problem.solution, problem.place(problem.unit_points(seed=0)[:256])) < 1e-15


def test_the_allen_cahn_reference_agrees_with_finite_differences():
    x = np.linspace(-1, 1, 2001)[:-1]
    ring = diags_array([1.0, 1, -2, 1, 1], offsets=[-1999, -1, 0, 1, 1999], shape=(2000, 2000))
    diffusion = 1e-4 * ring.tocsr() / (x[1] - x[0]) ** 2
    start, times = x**2 * np.cos(math.pi * x), [0.33, 1.0]
    tight = dict(t_eval=times, rtol=1e-7, atol=1e-9)
    solved = solve_ivp(lambda _, u: diffusion @ u + 5 * (u - u**3), (0, 1), start, **tight).y
    points = torch.cartesian_prod(torch.tensor(x), torch.tensor(times, dtype=torch.float64))
    reference = references.allen_cahn(points, modes=2048, steps=1000).view(2000, 2)
    assert torch.dist(reference, torch.tensor(solved)) < 3e-4 * reference.norm()


def test_fresh_points_differ_and_stay_in_the_box():
    training = methods.Training(PROBLEMS["burgers"], seed=0, seconds=1.0)
    first, second = training.points(256), training.points(256)
    assert first.shape == (256, 2)
    assert not torch.isin(first, second).any()
    assert first.abs().max() <= 1
    assert training.points(methods.FIXED) is training.points(methods.FIXED)


def test_the_search_walks_to_the_best_validation_error(tmp_path, monkeypatch):
    def get(self, problem, method, setting, seed):
        assert seed not in tuning.SEEDS
        error = abs(math.log(setting["lr"] / 1e-3)) + abs(setting["batch"] - 1024)
        return {"validation": error, "test": -error}

    monkeypatch.setattr(runs.Runs, "get", get)
    best = runs.Runs(tmp_path / "runs.jsonl").tune("wave", "adam")
    assert (best["lr"], best["batch"]) == (1e-3, 1024)


def test_a_search_that_starts_among_failures_tries_every_rate(tmp_path, monkeypatch):
    def get(self, problem, method, setting, seed):
        return {"validation": {3e-4: 0.1}.get(setting["lr"], 1.0)}

    monkeypatch.setattr(runs.Runs, "get", get)
    assert runs.Runs(tmp_path / "runs.jsonl").tune("wave", "adam")["lr"] == 3e-4


@pytest.mark.parametrize(
    ("on_last_seed", "at_lower_rate", "chosen"),
    [(1.0, 0.02, 0.01), (1.0, 0.5, 0.03), (0.2, 0.001, 0.03)],
)
def test_a_rate_that_fails_on_a_seed_competes_with_the_next_lower(
    on_last_seed, at_lower_rate, chosen, tmp_path, monkeypatch
):
    def get(self, problem, method, setting, seed):
        error = {0.01: at_lower_rate, 0.03: on_last_seed if seed == 1 else 0.01}[setting["lr"]]
        return {"validation": error, "lr": setting["lr"]}

    monkeypatch.setattr(runs.Runs, "get", get)
    finals = runs.Runs(tmp_path / "runs.jsonl").finals("wave", "adam", {"lr": 0.03}, [0, 1])
    assert [record["lr"] for record in finals] == [chosen, chosen]


def test_the_command_trains_every_method_and_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Regression, "count", 64)
    monkeypatch.setattr(runs, "_FAILED", math.inf)  # runs this short fail, and would be repeated
    file = tmp_path / "runs.jsonl"
    arguments = ["--problems", "regression", "--time", "0.001", "--results", str(file)]
    command.main(arguments)
    records = runs.Runs(file).records(seed=tuning.SEEDS[-1])
    assert [record["method"] for record in records] == list(methods.METHODS)
    assert all(record["evaluations"] for record in records)
    assert "| Regression |" in capsys.readouterr().out
    before = file.read_text()
    command.main(arguments)
    assert file.read_text() == before


def test_the_deeponets_target_is_the_integral_of_what_its_branch_sees():
    problem = PROBLEMS["deeponet"]
    points = problem.place(problem.unit_points(seed=0)[:20])
    points[:, 0] = 30 / 49  # the 31st sensor
    integrals = torch.trapezoid((points[:, 1:] @ problem.net().series)[:, :31], dx=1 / 49)
    torch.testing.assert_close(problem.solution(points)[:, 0], integrals, rtol=0, atol=2e-3)


def test_spring_follows_its_papers_rule():
    problem, direction = Linear(5), torch.zeros(8, dtype=torch.float64)
    optimizer, x = Spring(problem.params, damping=0.1, momentum=0.8), flat(problem.params)
    jacobian = problem.A / 5**0.5
    for k in (1, 2, 3):
        residuals = jacobian @ x - problem.b / 5**0.5
        matrix = jacobian.T @ jacobian + 0.1 * torch.eye(8, dtype=torch.float64)
        direction = torch.linalg.solve(matrix, jacobian.T @ residuals + 0.1 * 0.8 * direction)
        x = x - 0.5 * direction / (1 - 0.8 ** (2 * k)) ** 0.5
        assert optimizer.step(closure_of(problem.loss), lr=0.5, radius=math.inf)
    torch.testing.assert_close(flat(problem.params), x)


def test_the_large_suite_trains_every_method(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(PROBLEMS["kovasznay-64"], "width", 4)
    monkeypatch.setattr(PROBLEMS["kovasznay-64"], "count", 64)
    monkeypatch.setattr(runs, "walk", lambda start, axes, error: start)
    monkeypatch.setattr(runs, "_FAILED", math.inf)
    monkeypatch.setitem(command.SUITES, "large", command.SUITES["large"]._replace(seeds=[0]))
    options = ["--problems", "kovasznay-64", "--time", "0.01", "--results", str(tmp_path / "runs")]
    command.main(["--suite", "large", *options])
    records = runs.Runs(tmp_path / "runs").records(seed=0)
    assert [record["method"] for record in records] == list(methods.LARGE_METHODS)
    assert all(record["evaluations"] and math.isfinite(record["test"]) for record in records)
    assert "| Kovasznay flow, 4×4 |" in capsys.readouterr().out


def test_a_size_is_measured():
    row = sizes.measure(3, 4, 64, is_fresh=False, iterations=2)
    assert (row["Weights"], row["Points"]) == ("57", "64, fixed")


@pytest.mark.parametrize("suite", command.SUITES)
def test_the_manual_shows_the_recorded_runs(suite, monkeypatch):
    def compare(page, tables):
        assert pages.fill_in(page.read_text("utf-8"), tables) == page.read_text("utf-8")

    monkeypatch.setattr(runs, "Training", None)  # nothing may be missing
    monkeypatch.setattr(pages, "update", compare)
    command.main(["--suite", suite, "--update-docs"])
