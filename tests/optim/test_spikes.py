"""The cut of a step's greatest singular values, against the SVD."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from torchprox._geometry.spikes import cut_spikes_

sides = st.integers(33, 80)


def cut(step, steadiness=0.0):
    cut_spikes_(step := step.clone(), torch.tensor(steadiness))
    return step


def pattern(*shape):
    *stack, rows, columns = shape
    return (torch.randn(*stack, rows, 1) * torch.randn(*stack, 1, columns)).sign()


@given(rows=sides, columns=sides, stack=st.sampled_from([(), (2,)]))
def test_a_spike_comes_down_to_the_limit_and_the_rest_stays(rows, columns, stack):
    step = pattern(*stack, rows, columns) + 0.02 * torch.randn(*stack, rows, columns)
    U, values, Vh = torch.linalg.svd(step, full_matrices=False)
    expected = U * values.clamp(max=(rows**0.5 + columns**0.5) / 4).unsqueeze(-2) @ Vh
    torch.testing.assert_close(cut(step), expected, rtol=0, atol=0.01)


@given(rows=sides, columns=sides, size=st.sampled_from([0.0, 0.2]))
def test_noise_stays(rows, columns, size):
    step = size * torch.randn(rows, columns)
    torch.testing.assert_close(cut(step), step, rtol=0, atol=1e-7)


def test_the_steady_share_of_a_spike_stays():
    step = pattern(40, 50)
    torch.testing.assert_close(cut(step, 0.25), cut(step).lerp(step, 0.25))
    assert torch.equal(cut(step, 1.5), step)


def test_rows_that_do_not_move_stay_still():
    step = pattern(40, 50) * (torch.arange(40) % 3 > 0)[:, None]
    assert not cut(step)[::3].any()
