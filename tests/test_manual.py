"""The manual's examples run, its links lead somewhere, and the package installs."""

import doctest
import inspect
import os
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch

import torchprox
from tests.problems import closure_of

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    *sorted((ROOT / "docs").rglob("*.md")),
    ROOT / "benchmarks/settings.md",
]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def call(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=240, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(partial(torch.set_default_dtype, torch.get_default_dtype()))
    namespace = {"__name__": "__main__"}
    for number, example in enumerate(examples(page), start=1):
        exec(compile(example, f"{page.name}, example {number}", "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_api_pages_name_everything_public():
    pages = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs/api").iterdir())
    drawn = re.findall(r"^::: torchprox\.(\S+)", pages, re.M)
    whole = [n for name in drawn for n in getattr(getattr(torchprox, name, None), "__all__", ())]
    text = " ".join(drawn + whole)
    modules = ["solvers", "prox", "compressors", "corrections", "lightning", "sampling", "theory"]
    modules += ["huggingface"]
    names = [*torchprox.__all__, *(n for m in modules for n in getattr(torchprox, m).__all__)]
    assert [name for name in names if not re.search(rf"\b{name}\b", text)] == []


PUBLIC = [getattr(torchprox, name) for name in torchprox.__all__]
OPTIMIZERS = [c for c in PUBLIC if torchprox.ProxOptimizer in getattr(c, "__mro__", ())[1:]]


@pytest.mark.parametrize("kind", OPTIMIZERS, ids=lambda kind: kind.__name__)
def test_a_docstring_has_every_argument_a_paper_and_an_example_that_runs(kind):
    described = re.findall(r"^ {8}(\w+): ", kind.__doc__, re.M)
    assert described == list(inspect.signature(kind).parameters)
    assert "](https://arxiv.org/abs/" in kind.__doc__

    model, loader = torch.nn.Linear(3, 1), list(torch.randn(4, 8, 3))
    before = model.weight.clone()

    def loss_fn(batch):
        return model(batch).square().mean()

    names = dict(torch=torch, torchprox=torchprox, model=model, loader=loader, loss_fn=loss_fn)
    names |= dict(batch=loader[0], closure=closure_of(partial(loss_fn, loader[0])))
    for example in doctest.DocTestParser().get_examples(kind.__doc__):
        exec(example.source, names)
    assert type(names["optimizer"]) is kind
    assert not torch.equal(model.weight, before)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_first_example_trains_from_an_installed_package(source, tmp_path):
    project, site, elsewhere = (tmp_path / name for name in ("project", "site", "elsewhere"))
    shutil.copytree(
        ROOT / "torchprox", project / "torchprox", ignore=shutil.ignore_patterns("__py*")
    )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, project)
    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--no-isolation", project)
        (requirement,) = (project / "dist").iterdir()
    else:
        git = ["git", "-c", "user.name=test", "-c", "user.email=test@localhost"]
        for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Import"]):
            call(*git, *arguments, cwd=project)
        requirement = f"git+{project.as_uri()}"
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    call(sys.executable, "-m", "pip", "install", *offline, "--target", site, requirement)
    assert (site / "torchprox/py.typed").exists()

    elsewhere.mkdir()
    # The development environment has these, but a user of the package need not.
    hidden = ["recipes", "benchmarks", "sklearn"]
    program = f"import sys; sys.modules.update(dict.fromkeys({hidden}))\n{examples(PAGES[0])[0]}"
    program += f"assert torchprox.__file__.startswith({str(site)!r})"
    environment = {**os.environ, "PYTHONPATH": str(site), "OMP_NUM_THREADS": "1"}
    output = call(sys.executable, "-c", program, cwd=elsewhere, env=environment)
    assert float(re.search(r"held-out accuracy: ([\d.]+)%", output)[1]) > 90
