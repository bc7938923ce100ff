"""The rules of docs/development.md that a program can check."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
import torch

import torchprox

PACKAGE = Path(torchprox.__file__).parent
SOURCES = {
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): file
    for file in PACKAGE.rglob("*.py")
}
TREES = {module: ast.parse(file.read_text("utf-8")) for module, file in SOURCES.items()}
LAYERS = {"_core": 0, "optim": 2, "monitoring": 3, "_trainers": 4, "lightning": 5, "huggingface": 5}
PARTS = 1


def imports(module):
    """Those inside functions and under TYPE_CHECKING count too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = f"torchprox.theory.{node.module}" if node.level else node.module
            inner = (f"{base}.{alias.name}" for alias in node.names)
            yield from (name if name in TREES else base for name in inner)


def layer(module):
    return LAYERS.get(module.split(".")[1], PARTS)


def test_imports_point_one_way_and_never_in_a_circle():
    graph = {module: set(imports(module)) & TREES.keys() for module in TREES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)
    del graph["torchprox"]
    assert [(a, b) for a, needs in graph.items() for b in needs if layer(b) > layer(a)] == []


@pytest.mark.parametrize(
    ("folder", "packages"),
    [("lightning", "lightning"), ("huggingface", ("transformers", "accelerate"))],
)
def test_only_a_trainers_folder_imports_it(folder, packages):
    users = {m for m in TREES if any(name.startswith(packages) for name in imports(m))}
    assert {module.split(".")[1] for module in users} == {folder}


def test_the_templates_know_no_named_method():
    methods = "|".join(name for name in torchprox.__all__ if name[0].isupper())
    for family in ("proximal", "skipping"):
        text = SOURCES[f"torchprox.optim.{family}.template"].read_text("utf-8")
        assert re.findall(rf"\b(?:{methods}|Consensus|anchor|upfront|Lightning)\b", text) == []


def test_no_file_reaches_into_the_private_members_of_another():
    def members(tree, own):
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and re.match(r"_[a-z]", node.attr):
                on_self = ast.unparse(node.value) in ("self", "super()")
                if on_self == own:
                    yield node.attr

    private = {module: set(members(tree, own=True)) for module, tree in TREES.items()}
    ours = set().union(*private.values()) - vars(torch.nn.Module()).keys()
    reached = {m: set(members(tree, own=False)) & ours - private[m] for m, tree in TREES.items()}
    assert {module: names for module, names in reached.items() if names} == {}
