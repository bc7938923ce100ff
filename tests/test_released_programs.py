"""Programs written against a release must work in every later one. Never edit their fixtures.

A new release adds its folder, with `python -m tests.test_released_programs FOLDER` for its
signatures and pickled classes.
"""

import inspect
import json
import operator
import runpy
import sys
from enum import Enum
from pathlib import Path

import pytest
import torch

import torchprox
from tests.versions import needs_newer_lightning

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("release_*"))
MODULES = ["compressors", "corrections", "lightning", "prox", "sampling", "solvers", "theory"]
MODULES += ["huggingface"]
# Users are handed these, and could not build them from public parts.
NOT_CONSTRUCTED = ["ProxOptimizer", "corrections.Objective", "solvers.Subproblem", "solvers.Trial"]
REQUIRED = "required"
PARTS = [torchprox.solvers.LBFGS(5), torchprox.prox.L1(0.1)]


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [
        [
            p.name,
            p.kind.name,
            REQUIRED if p.default is p.empty else repr(p.default).split(" at ")[0],
        ]
        for p in listed
    ]


def public_names():
    names = {name: getattr(torchprox, name) for name in torchprox.__all__}
    for module in MODULES:
        owner = getattr(torchprox, module)
        names |= {f"{module}.{name}": getattr(owner, name) for name in owner.__all__}
    return names


def public_interface(owners="torchprox"):
    """Each public name and member, with its parameters if it can be called."""
    found = {}
    for name, value in public_names().items():
        is_enum = isinstance(value, type) and issubclass(value, Enum)
        is_called = callable(value) and not is_enum and name not in NOT_CONSTRUCTED
        found[name] = parameters(value) if is_called else None
        for owner in getattr(value, "__mro__", ()):
            if owner.__module__.startswith(owners):
                for member in [*vars(owner), *getattr(owner, "__dataclass_fields__", ())]:
                    if member == "__call__" or not member.startswith("_"):
                        kept = getattr(value, member, None)
                        is_method = inspect.isfunction(kept)
                        found[f"{name}.{member}"] = parameters(kept) if is_method else None
    return found


def accepts_every_call(new, old):
    # A closure that was needed all along now says so. Without one, the error is the same.
    new, old = ([[n, kind, n != "closure" and d] for n, kind, d in side] for side in (new, old))
    positional = [[p for p in side if p[1] != "KEYWORD_ONLY"] for side in (new, old)]
    added = [p for p in new if p not in old]
    return (
        positional[0][: len(positional[1])] == positional[1]
        and all(parameter in new for parameter in old)
        and all(default != REQUIRED or kind.startswith("VAR") for _, kind, default in added)
    )


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_every_public_signature_still_accepts_its_calls(release):
    released, current = (
        json.loads((release / "signatures.json").read_text()),
        public_interface(("torchprox", "lightning")),
    )
    assert released.keys() - current.keys() == set()
    called = {name: old for name, old in released.items() if old is not None}
    assert [
        name for name, old in called.items() if not accepts_every_call(current[name], old)
    ] == []


@pytest.mark.parametrize(
    "program", [f for r in RELEASES for f in sorted(r.glob("*.txt"))], ids=lambda f: f.stem
)
def test_a_custom_solver_correction_and_operator_give_the_same_weights(program):
    x = runpy.run_path(str(program))["x"]
    assert x.item() == pytest.approx(float(program.with_suffix(".result").read_text()), rel=1e-5)


@pytest.mark.parametrize(
    "file", [f for r in RELEASES for f in sorted(r.glob("*.yaml"))], ids=lambda f: f.stem
)
@needs_newer_lightning("the files hold options of the Lightning that saved them")
def test_a_config_saved_by_the_classifier_recipe_trains(file, tmp_path, monkeypatch):
    from recipes import classifier

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", sys.argv[:1])
    trainer = classifier.main(["--config", str(file), "--trainer.accelerator", "cpu"])
    assert type(trainer.optimizers[0]).__name__ == file.stem
    assert trainer.callback_metrics["test/accuracy"] > 0.5


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_classes_and_parts_among_a_checkpoints_hyperparameters_still_load(release):
    saved = torch.load(release / "hyperparameters.pickled", weights_only=False)
    assert all(
        operator.attrgetter(name)(torchprox) is kind for name, kind in saved["classes"].items()
    )
    assert saved["parts"] == PARTS


def write_release(folder):
    rows = (
        f"{json.dumps(name)}: {json.dumps(value)}" for name, value in public_interface().items()
    )
    (folder / "signatures.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")
    classes = {name: value for name, value in public_names().items() if isinstance(value, type)}
    torch.save({"classes": classes, "parts": PARTS}, folder / "hyperparameters.pickled")


if __name__ == "__main__":
    write_release(Path(sys.argv[1]))
