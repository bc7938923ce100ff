"""States saved by releases must open in every later one. Never regenerate a released fixture.

`python -m tests.test_released_states` adds the folder of a new format. With a release's folder as
its argument, it writes the states of the variants there.
"""

import copy
import sys
import tempfile
from functools import partial, reduce
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import (
    get_optimizer_state_dict,
    set_optimizer_state_dict,
)

from tests.family import NAMES, Run, assert_identical
from tests.lightning.harness import Regressor, fit, loader_for, make_trainer
from tests.optim.references import take_steps
from tests.versions import SAFELY
from torchprox import LocalProxSOAP, ProxSOAP, mean_square, prox, solvers
from torchprox._adaptive import factors
from torchprox.optim.saved_state import FORMAT_VERSION

FIXTURES = Path(__file__).parent / "fixtures"


class LeastSquares(Run):
    def loss(self, rows=slice(None)):
        return mean_square(self.model(self.inputs[rows]) - self.targets[rows])


def on_matrices(name, operator):
    def groups(model):
        matrices, vectors = ([p for p in model.parameters() if p.ndim == n] for n in (2, 1))
        return [{"params": matrices, "prox": operator}, {"params": vectors, "prox": None}]

    return Run(name, params=groups)


# Settings that keep state of their own. The ramps end between the save and the comparison.
VARIANTS = {
    "average": lambda: Run("ProxSOAP", lr=1.0, average=True),
    "bfloat16_state": lambda: Run("ProxSOAP", lr=1.0, state_dtype=torch.bfloat16),
    "blocks": lambda: on_matrices("ProxAdam", prox.Sparsity(0.4, steps=8, dim=0, per_tensor=True)),
    "calibrated": lambda: Run("ProxAdam", lr=1.0, calibrate=True),
    "gauss_newton": lambda: LeastSquares("SPPM", lr=10.0, solver=solvers.GaussNewton(3)),
    "group_lasso": lambda: on_matrices("ProxAdam", prox.GroupLasso(0.01)),
    "n_of_m_rows": lambda: on_matrices("ProxAdam", prox.NofM(1, 2, steps=8, dim=0)),
    "n_of_m": lambda: on_matrices("ProxAdam", prox.NofM(1, 3, steps=8)),
    "sampled_rows": lambda: LeastSquares(
        "SPPM", lr=10.0, solver=solvers.GaussNewton(6, max_rows=8)
    ),
    "sparsity": lambda: on_matrices("ProxSOAP", prox.Sparsity(0.5, steps=8)),
    "sparsity_by_skipping": lambda: on_matrices("ProxSkip", prox.Sparsity(0.5, steps=8)),
}


def new_run(name):
    return VARIANTS[name]() if name in VARIANTS else Run(name)


def in_format_2(saved):
    if saved["param_groups"][0]["format_version"] == 2:
        return saved
    saved = copy.deepcopy(saved)
    saved["param_groups"][0]["format_version"] = 2
    for state in saved["state"].values():
        state.update({key: False for key, value in state.items() if value is None})
        state["shape"] = reduce(lambda digits, n: digits * 10**10 + n, state["shape"], 1)
    return saved


def test_the_current_format_has_a_fixture_for_every_optimizer():
    assert {file.stem for file in (FIXTURES / f"format_{FORMAT_VERSION}").glob("*.pt")} == set(
        NAMES
    )


@pytest.mark.parametrize(
    "file", sorted(FIXTURES.glob("*/*.pt")), ids=lambda f: f"{f.parent.name}-{f.stem}"
)
def test_an_optimizer_state_opens_whole_and_goes_on_as_it_did(file):
    saved, run = torch.load(file, weights_only=True), new_run(file.stem)
    run.model.load_state_dict(saved["model"])
    run.optimizer.load_state_dict(saved["optimizer"])
    assert_identical(run.optimizer.state_dict(), in_format_2(saved["optimizer"]))
    run.steps = 6
    actual, expected = run.train(3).weights(), saved["three_steps_later"]
    if file == FIXTURES / "format_1" / "ProxAdam.pt":
        # Its release's radius still held each tensor below lr here. Only the lengths may differ.
        for name, start in saved["model"].items():
            move, released = actual[name] - start, expected[name] - start
            assert 0.99 < move.norm() / released.norm() < 2
            actual[name] = start + move * (released.norm() / move.norm())
    torch.testing.assert_close(actual, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("name", ["ProxSOAP", "LSVRP"])
def test_a_distributed_checkpoint_of_format_1_loads_in_place(name, tmp_path):
    saved, run = torch.load(FIXTURES / "format_1" / f"{name}.pt", weights_only=True), Run(name)
    dcp.save({"optimizer": saved["optimizer"]}, checkpoint_id=tmp_path)
    dcp.load(state := {"optimizer": run.optimizer.state_dict()}, checkpoint_id=tmp_path)
    run.optimizer.load_state_dict(state["optimizer"])
    assert_identical(run.optimizer.state_dict(), in_format_2(saved["optimizer"]))


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("*/*.ckpt")), ids=lambda f: f.parent.name)
def test_a_lightning_checkpoint_resumes(file):
    module = Regressor("ProxSkipVR", noisy=True)
    make_trainer().fit(module, loader_for(), ckpt_path=file, **SAFELY)
    expected = torch.load(file.with_suffix(".final"), weights_only=True)
    torch.testing.assert_close(module.state_dict(), expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("kind", [ProxSOAP, LocalProxSOAP])
@pytest.mark.parametrize("shape", [(1, 5, 8), (1, 5, 40)])
def test_factors_that_counted_an_axis_of_length_one_are_migrated(kind, shape, monkeypatch):
    """Up to 0.2.0 the first shape had one factor for all 40 elements, and the second had none."""
    x, gradient = torch.zeros(shape, requires_grad=True), torch.randn(shape)
    with monkeypatch.context() as released:
        released.setattr(factors, "as_matrices", factors.as_literal_matrices)
        take_steps(old := kind([x], betas=(0.5, 0.9)), lambda _: gradient, 3)
        saved = old.state_dict()
    (optimizer := kind([x])).load_state_dict(saved)
    state = optimizer.state[x]
    assert (state["step"], state["row_basis"].shape) == (3, (5, 5))
    torch.testing.assert_close(state["exp_avg"], gradient * (1 - 0.5**3))
    torch.testing.assert_close(state["exp_avg_sq"].sum(), old.state[x]["exp_avg_sq"].sum())
    before = x.detach().clone()
    take_steps(optimizer, lambda _: gradient, 3)
    assert ((x - before) * gradient).sum() < 0


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_such_a_state_loads_from_a_converted_distributed_checkpoint(tmp_path, monkeypatch):
    model, gradient = nn.ParameterList([torch.zeros(1, 5, 8)]), torch.randn(1, 5, 8)
    with monkeypatch.context() as released:
        released.setattr(factors, "as_matrices", factors.as_literal_matrices)
        take_steps(old := ProxSOAP(model.parameters(), betas=(0.5, 0.9)), lambda _: gradient, 3)
        dcp.save({"optimizer": get_optimizer_state_dict(model, old)}, checkpoint_id=tmp_path / "a")
    dcp_to_torch_save(tmp_path / "a", tmp_path / "a.pt")
    optimizer = ProxSOAP(model.parameters())
    set_optimizer_state_dict(model, optimizer, torch.load(tmp_path / "a.pt")["optimizer"])
    state = optimizer.state[model[0]]
    assert (state["step"], state["row_basis"].shape) == (3, (5, 5))
    torch.testing.assert_close(state["exp_avg"], gradient * (1 - 0.5**3))


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("converted", [False, True])
def test_a_thin_matrix_goes_on_with_the_factors_that_its_release_gave_it(
    converted, tmp_path, monkeypatch
):
    model, gradients = nn.ParameterList([torch.zeros(8, 200)]), torch.randn(6, 8, 200)
    x = model[0]
    with monkeypatch.context() as released:
        released.setattr(factors, "is_thin", lambda *_: False)
        take_steps(old := ProxSOAP([x]), torch.randn_like, 3)
        saved, resumed = copy.deepcopy((old.state_dict(), model))
        dcp.save({"optimizer": get_optimizer_state_dict(model, old)}, checkpoint_id=tmp_path / "a")
        take_steps(old, partial(next, iter(gradients)), 6)
    optimizer = ProxSOAP([y := resumed[0]])
    if converted:
        dcp_to_torch_save(tmp_path / "a", tmp_path / "a.pt")
        set_optimizer_state_dict(resumed, optimizer, torch.load(tmp_path / "a.pt")["optimizer"])
    else:
        optimizer.load_state_dict(saved)
    assert_identical(optimizer.state_dict()["state"], saved["state"])
    take_steps(optimizer, partial(next, iter(gradients)), 6)
    assert torch.equal(x, y)


def write_states(folder, names):
    for name in names:
        run, later = new_run(name).train(6), new_run(name).train(9)
        saved = {"model": run.weights(), "optimizer": run.optimizer.state_dict()}
        torch.save({**saved, "three_steps_later": later.weights()}, folder / f"{name}.pt")


def write_format(folder):
    folder.mkdir()
    write_states(folder, NAMES)
    with tempfile.TemporaryDirectory() as scratch:
        module = Regressor("ProxSkipVR", noisy=True)
        fit(
            module,
            None,
            ModelCheckpoint(scratch, "{epoch}", save_top_k=-1),
            enable_checkpointing=True,
        )
        checkpoint = torch.load(Path(scratch) / "epoch=0.ckpt")
    checkpoint["callbacks"] = {}  # ModelCheckpoint's state is only paths
    torch.save(checkpoint, folder / "lightning.ckpt")
    torch.save(module.state_dict(), folder / "lightning.final")


if __name__ == "__main__":
    if sys.argv[1:]:
        write_states(Path(sys.argv[1]), VARIANTS)
    else:
        write_format(FIXTURES / f"format_{FORMAT_VERSION}")
