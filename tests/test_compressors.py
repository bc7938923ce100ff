import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.problems import F64, flat
from torchprox import compressors

VECTOR = [torch.tensor([1.0, -2.0], dtype=F64), torch.tensor([[3.0, 0.5], [1.0, -1.0]], dtype=F64)]


@pytest.mark.parametrize(
    ("compressor", "omega", "variance"),
    [
        (compressors.Identity(), 0, 0),
        (compressors.Bernoulli(0.25), 3, 3 * 16.25),
        (compressors.BlockBernoulli([0.5, 0.8]), 1, 5 + 11.25 / 4),
        (compressors.RandK(2), 2, 2 * 16.25),
    ],
)
def test_unbiased_with_the_stated_variance(compressor, omega, variance):
    errors = torch.stack([flat(compressor(VECTOR, seed)) for seed in range(4000)]) - flat(VECTOR)
    assert (errors.mean(0).abs() <= 4 * errors.std(0) / 4000**0.5).all()
    assert errors.square().sum(1).mean().item() == pytest.approx(variance, rel=0.07)
    assert compressor.omega(VECTOR) == pytest.approx(omega)


@given(k=st.integers(1, 6), seed=st.integers(0, 2**53))
def test_rand_k_keeps_k_as_a_function_of_its_seed_alone(k, seed):
    before = torch.get_rng_state()
    first, second = (flat(compressors.RandK(k)(VECTOR, seed)) for _ in range(2))
    assert first.count_nonzero() == k
    assert torch.equal(first, second)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: compressors.Bernoulli(0), r"p must be a number in \(0, 1\]"),
        (lambda: compressors.BlockBernoulli([0.5, 2]), "q must be"),
        (lambda: compressors.BlockBernoulli([0.5])(VECTOR, 0), "one a tensor"),
        (lambda: compressors.RandK(7)(VECTOR, 0), "at most the number of elements"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
