import json

import pytest
import torch

from benchmarks.steps import __main__ as command
from benchmarks.steps import matrices, memory, operations, overhead, release, soak, timing
from tests.versions import needs_newer_torch


@pytest.mark.parametrize(
    "part",
    [timing, pytest.param(matrices, marks=needs_newer_torch), overhead, soak],
    ids=lambda part: part.__name__,
)
def test_each_part_gives_a_table(part):
    rows = part.run(quick=True)
    assert len(rows) >= 3
    assert all(row.keys() == rows[0].keys() and all(row.values()) for row in rows)


@pytest.mark.parametrize("part", [release, operations], ids=lambda part: part.__name__)
def test_each_short_table_is_whole(part):
    first, second = part.run(quick=True)
    assert first.keys() == second.keys()
    assert all([*first.values(), *second.values()])


def test_the_memory_count_is_right_for_torchs_optimizers():
    sgd = memory.measure(lambda params: torch.optim.SGD(params, 0.01), 10**5)
    adam = memory.measure(lambda params: torch.optim.Adam(params, foreach=True), 10**5)
    # Gradients; and for Adam two moments and a denominator on top.
    assert [*sgd[:2], *adam[:2]] == pytest.approx([0, 1, 2, 4], abs=0.05)


@needs_newer_torch
def test_the_timed_muon_is_torchs_but_for_rounding():
    gradient, moves = torch.randn(12, 8), []
    for kind in (torch.optim.Muon, matrices.float32_muon):
        weight = torch.zeros(12, 8, requires_grad=True)
        weight.grad = gradient.clone()
        kind([weight], 1.0).step()
        moves.append(weight.detach())
    assert 0 < (moves[0] - moves[1]).norm() < 0.05 * moves[0].norm()


def test_the_page_shows_the_saved_results():
    page, made = (
        command.PAGE.read_text("utf-8"),
        command.tables(json.loads(command.RESULTS.read_text())),
    )
    assert made.keys() == command.PARTS.keys()
    assert all(table in page for table in made.values())
