"""Pruning by blocks, to equal or rounded widths, and along any axis, against sorting."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from tests.optim.references import take_steps
from torchprox import ProxAdam, ProxSOAP
from torchprox._core import chunks
from torchprox.prox import NofM, Sparsity


def block_norms(x, dim, size):
    return x.movedim(dim, 0).reshape(x.shape[dim] // size, -1).norm(dim=1)


def tensors_with(widths, dim, size):
    torch.manual_seed(0)
    return [
        (i + 1) ** 0.2 * torch.randn(n * size, 5, 2).movedim(0, dim) for i, n in enumerate(widths)
    ]


@given(
    widths=st.lists(st.integers(6, 20), min_size=1, max_size=3),
    fraction=st.floats(0.1, 0.8),
    dim=st.integers(0, 2),
    size=st.integers(1, 3),
    per_tensor=st.booleans(),
    multiple=st.integers(1, 4),
)
def test_each_tensor_keeps_its_largest_blocks(widths, fraction, dim, size, per_tensor, multiple):
    x = tensors_with(widths, dim, size)
    options = dict(dim=dim, block_size=size, per_tensor=per_tensor)
    exact, rounded = (Sparsity(fraction, **options, round_to=r)(x, 1.0) for r in (1, multiple))
    counts = [int(block_norms(z, dim, size).count_nonzero()) for z in exact]
    if per_tensor:
        assert counts == [n - round(fraction * n) for n in widths]
    else:
        assert sum(counts) == sum(widths) - round(fraction * sum(widths))
    for before, after, count, n in zip(x, rounded, counts, widths, strict=True):
        old, new = block_norms(before, dim, size), block_norms(after, dim, size)
        allowed, kept = [*range(multiple, n, multiple), n], int(new.count_nonzero())
        assert kept in allowed
        assert abs(kept - count) == min(abs(each - count) for each in allowed)
        assert torch.equal(new, old * (old >= old.topk(kept).values[-1]))


@pytest.mark.parametrize("steps", [0, 9])
def test_n_of_m_along_rows_is_that_of_the_transpose_in_any_chunks(steps, monkeypatch):
    def trained(dim):
        x = (start if dim else start.T).contiguous().clone().requires_grad_()
        optimizer = ProxAdam([x], 1e-4, prox=NofM(2, 4, steps=steps, dim=dim))
        take_steps(optimizer, lambda x: x.sin(), 3)
        return x.detach() if dim else x.detach().T

    start = torch.randn(5, 24, dtype=torch.float64)
    expected = trained(1)
    monkeypatch.setattr(chunks, "MAX_CPU_NUMEL", 30)
    torch.testing.assert_close(trained(0), expected)


def test_the_names_that_released_ramps_hold_are_unchanged():
    assert repr(NofM(steps=3)) == "NofM(n=2, m=4, steps=3)"
    assert repr(Sparsity(0.5)) == "Sparsity(fraction=0.5, steps=0, dim=None)"
    assert repr(NofM(dim=0)) == "NofM(n=2, m=4, steps=0, dim=0)"


def test_options_that_cannot_hold_are_refused():
    with pytest.raises(ValueError, match="give a dim"):
        Sparsity(0.5, per_tensor=True)
    with pytest.raises(ValueError, match="multiple of 4 slices"):
        Sparsity(0.5, dim=1, block_size=4).check([torch.ones(4, 6)])
    with pytest.raises(ValueError, match="pruned away whole"):
        Sparsity(0.8, dim=0, per_tensor=True).check([torch.ones(2, 6), torch.ones(40, 6)])


@pytest.mark.parametrize(
    "init", [nn.init.eye_, nn.init.zeros_, lambda x: nn.init.dirac_(x.unsqueeze(2)).mul_(-0.3)]
)
def test_the_zeros_that_a_layer_starts_with_are_not_taken_for_pruned(init):
    usual, special = (torch.randn(30, 30) for _ in range(2))
    init(special)
    optimizer = ProxSOAP([usual.requires_grad_(), special.requires_grad_()], 1e-3)
    optimizer.param_groups[0]["prox"] = Sparsity(0.8, steps=60)
    usual.grad, special.grad = torch.randn(2, 30, 30)
    optimizer.step()
    assert sum((x == 0).float().mean() for x in (usual, special)) / 2 < 0.06
