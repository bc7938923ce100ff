"""What GaussNewton does with a loss that it cannot take, or that fails."""

import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.family import assert_identical, small_net
from tests.problems import F64, closure_of, flat, parameter
from tests.solvers.squares import Equation
from torchprox import SPPM, mean_square
from torchprox.solvers import GaussNewton, StopReason

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def refused(optimizer, closure, kind, match):
    params = [param for group in optimizer.param_groups for param in group["params"]]
    before = flat(params), copy.deepcopy(optimizer.state_dict())
    with pytest.raises(kind, match=match):
        optimizer.step(closure)
    assert_identical((flat(params), optimizer.state_dict()), before)


@pytest.mark.parametrize("failing", range(1, 9))
def test_a_fault_in_any_evaluation_of_a_solve_loses_nothing(failing):
    equation, calls = Equation(), iter(range(1, 99))
    optimizer = SPPM(equation.net.parameters(), 1e12, solver=GaussNewton(max_evals=10))
    optimizer.step(closure_of(equation.loss))
    closure = closure_of(lambda: equation.loss() + 0 / (next(calls) - failing))
    refused(optimizer, closure, ZeroDivisionError, None)


@pytest.mark.parametrize("outside", [None, torch.nan])
def test_a_region_that_the_closure_declines_is_kept_out_of(outside):
    x = parameter([0.0])

    def closure():
        if x > 1 and outside is None:
            return None
        return closure_of(lambda: mean_square(x - 5 + (outside if x > 1 else 0)))()

    SPPM([x], 1e12, solver=GaussNewton()).step(closure)
    assert 0.9 < x.item() <= 1


def test_a_closure_that_declines_every_other_point_stalls():
    x = parameter([0.0])
    closure, optimizer = closure_of(lambda: mean_square(x - 5)), SPPM([x], solver=GaussNewton())
    optimizer.step(lambda: None if x else closure())
    assert (x.item(), optimizer.last_step.stop_reason) == (0, StopReason.STALLED)


def test_residuals_that_come_and_go():
    x = parameter([3.0, 2.0, -1.0])
    closure = closure_of(lambda: mean_square(x - 0.5) + (x > 1).sum() * mean_square(x[x > 1] - 1))
    optimizer = SPPM([x], 1e12, solver=GaussNewton())
    optimizer.step(
        lambda: closure() if (x > 1).any() else closure_of(lambda: mean_square(x - 0.5))()
    )
    torch.testing.assert_close(x.detach(), torch.full((3,), 0.5, dtype=F64))


def test_a_loss_with_no_mean_square_is_shown_the_line_to_write():
    x = parameter([1.0, 2.0])
    closure = closure_of(lambda: x.square().mean())
    line = r"loss = torchprox\.mean_square\(residual\)"
    refused(SPPM([x], solver=GaussNewton()), closure, ValueError, line)


@pytest.mark.parametrize("fix", ["use_reentrant=False", "uncompiled"])
def test_graphs_that_allow_one_backward_pass_are_refused_with_the_fix(fix):
    net, x = small_net(), torch.randn(5, 3, requires_grad=True)
    compiled = torch.compile(net, backend="aot_eager")
    model = compiled if fix == "uncompiled" else partial(checkpoint, net, use_reentrant=True)
    closure = closure_of(lambda: mean_square(model(x)))
    refused(SPPM(net.parameters(), solver=GaussNewton()), closure, ValueError, fix)


def test_a_square_that_was_left_unmarked_gets_a_warning():
    equation = Equation()
    optimizer = SPPM(equation.net.parameters(), 1e12, solver=GaussNewton())

    def loss():
        residual = equation.net(equation.x) - equation.exact
        return mean_square(residual[:25]) + residual[25:].square().mean()

    with pytest.warns(RuntimeWarning, match="Write every square as a mean_square"):
        optimizer.step(closure_of(loss))


def test_a_system_past_the_budget_is_refused_with_its_sizes():
    layer, inputs = nn.Linear(999, 1000), torch.randn(300, 999)
    closure = closure_of(lambda: mean_square(layer(inputs)))
    sizes = "1,000,000 weights and at least 300,000 residuals.* 2,048.0 MiB.* max_rows.* max_bytes"
    optimizer = SPPM(layer.parameters(), solver=GaussNewton(max_rows=10**6))
    refused(optimizer, closure, MemoryError, sizes)


def test_so_is_a_jacobian_that_has_to_be_written_out():
    x = torch.randn(100, 10_000, requires_grad=True)
    closure = closure_of(lambda: mean_square(x.sin().sum(dim=1)))
    optimizer = SPPM([x], solver=GaussNewton(max_bytes=2**20))
    refused(optimizer, closure, MemoryError, "Jacobian at least 762.9 MiB")


@pytest.mark.parametrize(
    "options", [{"max_evals": 1}, {"max_bytes": 0}, {"rtol": -1}, {"max_rows": 0}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        GaussNewton(**options)
