import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils import data

import torchprox
from tests.family import regression_data, small_net
from tests.problems import F64, flat


def loss_of(model):
    return lambda batch: (model(batch[0]) - batch[1]).square().mean()


def check(model, closure, batch, **tolerance):
    loss = closure()
    gradient = flat(param.grad for param in model.parameters())
    reference = small_net().to(gradient.dtype).double()
    expected = loss_of(reference)([tensor.double() for tensor in batch])
    expected_gradient = flat(torch.autograd.grad(expected, list(reference.parameters())))
    torch.testing.assert_close(
        (loss.double(), gradient.double()), (expected, expected_gradient), **tolerance
    )


@given(samples=st.integers(1, 40), batch_size=st.integers(1, 12), drop_last=st.booleans())
def test_it_is_the_mean_over_samples_and_draws_nothing(samples, batch_size, drop_last):
    model, dataset = small_net().double(), data.TensorDataset(*regression_data(samples, F64))
    loader = data.DataLoader(dataset, batch_size, shuffle=True, drop_last=drop_last)
    closure, before = torchprox.FullClosure(model, loader, loss_of(model)), torch.get_rng_state()
    closure()
    assert torch.equal(before, torch.get_rng_state())
    check(model, closure, dataset[:])


def test_a_subset_sampler_and_a_list_of_batches():
    model, dataset = small_net().double(), data.TensorDataset(*regression_data(dtype=F64))
    subset = data.DataLoader(dataset, 4, sampler=data.SubsetRandomSampler(range(10)))
    for loader in (subset, [dataset[:3], dataset[3:10]]):
        check(model, torchprox.FullClosure(model, loader, loss_of(model)), dataset[:10])


def test_a_long_sum_in_bfloat16_keeps_its_terms():
    model, batch = small_net().bfloat16(), regression_data(4, torch.bfloat16)
    closure = torchprox.FullClosure(model, [batch] * 600, loss_of(model))
    check(model, closure, batch, rtol=0.03, atol=0.01)
    assert closure.evaluations == 600


def test_batch_norm_is_never_left_with_one_sample():
    model, dataset = small_net(noisy=True), data.TensorDataset(*regression_data(9))
    loader = data.DataLoader(dataset, 4, drop_last=True)
    assert torchprox.FullClosure(model, loader, loss_of(model))().isfinite()


@pytest.mark.parametrize(
    ("loader", "message"),
    [
        (iter([]), "iterator"),
        ([], "no batch"),
        (["text"], "count="),
        (data.DataLoader(range(2), sampler=data.WeightedRandomSampler([1, 2], 2)), "exact"),
    ],
)
def test_loaders_that_cannot_give_it_are_refused(loader, message):
    with pytest.raises((TypeError, ValueError), match=message):
        torchprox.FullClosure(small_net(), loader, print)()


def test_an_optimized_parameter_outside_the_module_gets_the_mean_too():
    model, offset = small_net(), torch.zeros((), requires_grad=True)
    closure = torchprox.FullClosure(
        model, [torch.ones(2, 3)] * 5, lambda x: (model(x) + offset).mean()
    )
    optimizer = torchprox.LSVRP([*model.parameters(), offset])
    optimizer.step(closure, closure)
    assert optimizer.state[offset]["full_gradient"].item() == pytest.approx(1)
