"""SOAP's kernels, against dense matrices, the QR decomposition and the SVD."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.problems import F64
from torchprox._kernels import soap
from torchprox._kernels.soap import COLUMNS, ROWS, KroneckerFactor

sides = st.integers(33, 80)


def factor_for(x, axis, width):
    blocks = math.ceil(x.shape[axis] / width)
    basis = torch.eye(width, dtype=x.dtype).repeat(len(x) * blocks, 1, 1)
    return KroneckerFactor(axis, blocks, basis, torch.zeros_like(basis), window=4)


@given(
    shape=st.tuples(*[st.integers(1, 9)] * 3),
    axis=st.sampled_from([ROWS, COLUMNS]),
    width=st.integers(1, 9),
)
def test_blocks_act_as_a_block_diagonal_matrix(shape, axis, width):
    x, side = torch.randn(shape, dtype=F64), shape[axis]
    factor = factor_for(x, axis, min(width, side))
    factor.basis.normal_(), factor.covariance.normal_()

    def dense(blocks):
        each = [torch.block_diag(*own) for own in blocks.unflatten(0, (len(x), -1))]
        return torch.stack(each)[:, :side, :side]

    def lines(x):
        return x if axis == ROWS else x.mT

    Q, old, inside = map(dense, (factor.basis, factor.covariance, torch.ones_like(factor.basis)))
    torch.testing.assert_close(lines(soap.project(x, [factor])), Q.mT @ lines(x))
    torch.testing.assert_close(lines(soap.project_back(x, [factor])), Q @ lines(x))
    ones = torch.ones(len(x), 1, 1, dtype=F64)
    soap.update_factors_([factor], x, torch.ones_like(x), 0 * ones, 2 * ones)
    expected = 0.75 * old + 2 * inside * (lines(x) @ lines(x).mT)
    torch.testing.assert_close(dense(factor.covariance), expected)


@given(rows=st.integers(6, 20), columns=st.integers(1, 4), shifted=st.booleans())
def test_cholesky_qr_gives_householders_q(rows, columns, shifted):
    x = torch.randn(3, rows, columns, dtype=F64)
    Q, R = torch.linalg.qr(x)
    signs = R.diagonal(dim1=1, dim2=2).sign().unsqueeze(1)
    torch.testing.assert_close(soap.cholesky_qr(x, shifted=shifted)[0], Q * signs)


@pytest.mark.parametrize("width", [6, 64, 512])
def test_a_basis_comes_out_orthogonal_in_float32_from_any_covariance(width):
    noise, spike = torch.randn(width, width), torch.randn(width, 1).sign()
    roots = [spike + 0 * noise, spike + 1e-3 * noise, noise * torch.logspace(0, -5, width)]
    gradients = torch.stack([*roots, noise.triu(width // 2), 0 * noise, 1e15 * noise])
    soap.init_eigenbasis_([factor := factor_for(gradients, ROWS, width)], gradients)
    errors = factor.basis.mT @ factor.basis - torch.eye(width)
    assert errors.abs().max() < 1e-4
    assert soap.project(gradients, [factor])[0, 1:].norm() < 0.01 * gradients[0].norm()


def clipped(step, signal=0.0):
    soap.clip_top_singular_values_(step := step.clone(), torch.tensor(signal))
    return step


def pattern(count, rows, columns):
    return (torch.randn(count, rows, 1) * torch.randn(count, 1, columns)).sign()


@given(rows=sides, columns=sides, count=st.integers(1, 2))
def test_a_spike_comes_down_to_the_limit_and_the_rest_stays(rows, columns, count):
    step = pattern(count, rows, columns) + 0.02 * torch.randn(count, rows, columns)
    U, values, Vh = torch.linalg.svd(step, full_matrices=False)
    expected = U * values.clamp(max=(rows**0.5 + columns**0.5) / 4).unsqueeze(-2) @ Vh
    torch.testing.assert_close(clipped(step), expected, rtol=0, atol=0.01)


@given(rows=sides, columns=sides, size=st.sampled_from([0.0, 0.2]))
def test_noise_stays(rows, columns, size):
    step = size * torch.randn(1, rows, columns)
    torch.testing.assert_close(clipped(step), step, rtol=0, atol=1e-7)


def test_the_fraction_of_a_spike_that_is_signal_stays():
    step = pattern(1, 40, 50)
    torch.testing.assert_close(clipped(step, 0.25), clipped(step).lerp(step, 0.25))
    assert torch.equal(clipped(step, 1.5), step)


def test_rows_that_do_not_move_stay_still():
    step = pattern(1, 40, 50) * (torch.arange(40) % 3 > 0)[:, None]
    assert not clipped(step)[0, ::3].any()
