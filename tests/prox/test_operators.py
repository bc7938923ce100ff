import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.problems import F64, Quadratics, flat
from torchprox import prox, solvers


def indicator(holds):
    return 0.0 if holds else math.inf


def on_simplex(rows, total):
    return indicator((rows >= 0).all() and (rows.sum(-1) - total).abs().max() < 1e-9)


# Each operator with its penalty, written independently of it.
PENALTIES = [
    (prox.L1(0.7), lambda xs: 0.7 * flat(xs).abs().sum()),
    (prox.ElasticNet(0.7, 2.0), lambda xs: 0.7 * flat(xs).abs().sum() + flat(xs).square().sum()),
    (prox.GroupLasso(0.9), lambda xs: 0.9 * sum(row.norm() for x in xs for row in x)),
    (prox.GroupLasso(0.9, dim=1), lambda xs: 0.9 * sum(c.norm() for x in xs for c in x.unbind(1))),
    (prox.Nuclear(0.8), lambda xs: 0.8 * sum(x.flatten(1).norm("nuc") for x in xs)),
    (prox.Box(-0.5, 1), lambda xs: indicator(flat(xs).min() >= -0.5 and flat(xs).max() <= 1)),
    (prox.Box(low=0), lambda xs: indicator(flat(xs).min() >= 0)),
    (prox.L2Ball(2.0), lambda xs: indicator(flat(xs).norm() <= 2 + 1e-12)),
    (prox.Simplex(), lambda xs: sum(on_simplex(x.flatten(), 1) for x in xs)),
    (prox.Simplex(3.0, dim=0), lambda xs: sum(on_simplex(x.movedim(0, -1), 3) for x in xs)),
    (prox.Function(lambda v, step: v.div_(1 + step)), lambda xs: flat(xs).square().sum() / 2),
    (
        prox.Inexact(lambda xs: sum(x.cosh().sum() for x in xs), solvers.LBFGS(500, 1e-12)),
        lambda xs: flat(xs).cosh().sum(),
    ),
]


@pytest.mark.parametrize(("operator", "penalty"), PENALTIES, ids=lambda x: type(x).__name__)
@given(seed=st.integers(0, 10**6), step=st.floats(0.01, 10), scale=st.sampled_from([0, 0.1, 1, 5]))
def test_the_result_satisfies_the_prox_inequality(operator, penalty, seed, step, scale):
    """z = prox(v) exactly when ⟨v − z, y − z⟩ ≤ τ(ψ(y) − ψ(z)) for every y."""
    torch.manual_seed(seed)
    v = [scale * torch.randn(shape, dtype=F64) for shape in [(3, 4), (2, 2, 3)]]
    untouched = flat(v)
    z = operator(v, step)
    assert torch.equal(flat(v), untouched)
    assert math.isfinite(penalty(z))
    for spread in (1e-3, 1e-3, 0.1, 3):
        nearby = [x + spread * torch.randn_like(x) for x in z]
        y = nearby if math.isfinite(penalty(nearby)) else operator(nearby, 1.0)
        gain = (flat(v) - flat(z)) @ (flat(y) - flat(z))
        assert gain <= step * (penalty(y) - penalty(z)) + 1e-8


def test_known_values():
    def apply(operator, values):
        return operator([torch.tensor(values)], 0.5)[0].flatten().tolist()

    assert apply(prox.L1(2.0), [3.0, -0.5, -2.0]) == [2.0, 0.0, -1.0]
    assert apply(prox.GroupLasso(2.0), [3.0, -0.5]) == pytest.approx([2.0, 0.0])
    assert apply(prox.GroupLasso(5.0), [[3.0, 4.0], [1.0, 1.0]]) == [1.5, 2.0, 0.0, 0.0]
    assert apply(prox.Nuclear(2.0), [[3.0, 0.0], [0.0, 0.5]]) == pytest.approx([2, 0, 0, 0])
    assert apply(prox.L2Ball(1.0), [3.0, 4.0]) == pytest.approx([0.6, 0.8])
    assert apply(prox.Simplex(), [1e9, 0.0]) == [1.0, 0.0]
    assert apply(prox.Consensus(), [1.0, 2.0]) == [1.0, 2.0]


def test_inexact_with_its_default_solver_is_close_to_the_closed_form():
    problem = Quadratics()
    (z,) = prox.Inexact(lambda xs: problem.loss(xs[0]))([problem.start], 2.0)
    torch.testing.assert_close(z, problem.prox(problem.start, 2.0), rtol=0, atol=1e-3)


def test_a_penalty_that_ignores_its_argument_is_refused():
    other = torch.ones(2, requires_grad=True)
    with pytest.raises(ValueError, match="from the tensors it is given"):
        prox.Inexact(lambda _: other.sum())([torch.ones(2)], 1.0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: prox.L1(-1),
        lambda: prox.ElasticNet(1, math.nan),
        lambda: prox.Box(1, 0),
        lambda: prox.L2Ball(-1),
        lambda: prox.Simplex(0),
        lambda: prox.GroupLasso(1, dim=0.5),
    ],
)
def test_bad_arguments(make):
    with pytest.raises(ValueError, match=r"must be|needs numbers"):
        make()
