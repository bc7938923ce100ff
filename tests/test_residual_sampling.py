import pytest
import torch
from lightning.fabric.utilities.data import _set_sampler_epoch
from torch.utils.data import DataLoader, TensorDataset

from torchprox.sampling import ResidualAdaptive

POINTS = torch.linspace(0, 1, 5000)[:, None]


def slope(points):
    """It is 9 on the last tenth, and 0 elsewhere."""
    points.requires_grad_()
    return torch.autograd.grad((9 * (points - 0.9).relu()).sum(), points)[0]


def test_points_are_drawn_in_proportion_to_one_plus_their_relative_residual():
    batches = list(ResidualAdaptive(POINTS, slope, batch_size=50, steps=200))
    assert all(len(set(batch)) == 50 for batch in batches)
    is_large = (torch.tensor(batches) >= 4500).double()
    assert 0.44 < is_large.mean() < 0.55  # 11/20, less what drawing without replacement costs
    assert abs(is_large[:, :10].mean() - is_large[:, -10:].mean()) < 0.05


@pytest.mark.parametrize(("width", "size"), [(1, 512), (3, 171)])
def test_the_default_batch_has_a_few_hundred_residuals(width, size):
    sampler = ResidualAdaptive(POINTS, lambda x: 0j * x.expand(-1, width), steps=2)
    assert [len(batch) for batch in sampler] == [size, size]


def test_draws_depend_on_the_seed_and_the_epoch_alone():
    first, second, other = (ResidualAdaptive(POINTS, slope, steps=2, seed=s) for s in (1, 1, 2))
    state, epochs = torch.get_rng_state(), [list(first), list(first)]
    second.set_epoch(1)
    with torch.inference_mode():
        assert list(second) == epochs[1] != epochs[0] != list(other)
    assert torch.equal(state, torch.get_rng_state())


def test_the_residuals_scale_does_not_matter():
    plain, huge = (
        list(ResidualAdaptive(POINTS, lambda x, s=scale: s * x.double().expand(-1, 2), steps=2))
        for scale in (1.0, 2.0**700)
    )
    assert huge == plain


def test_each_draw_sees_the_model_as_it_is_then():
    peak = torch.zeros(())
    sampler = ResidualAdaptive(POINTS, lambda x: 1.0 * ((x - peak).abs() < 0.1), steps=2)
    loader = iter(sampler.loader())
    before = next(loader)
    peak += 1
    assert before.mean() < 0.4 < 0.6 < next(loader).mean()


def test_it_is_a_batch_sampler():
    ours, theirs = (ResidualAdaptive(POINTS, slope, steps=3) for _ in range(2))
    loader = DataLoader(TensorDataset(POINTS, -POINTS), batch_sampler=theirs)
    assert len(loader) == 3
    for points, (same, _) in zip(ours.loader(), loader, strict=True):
        assert torch.equal(points, same)


def test_lightning_sets_its_epoch_as_a_batch_sampler():
    resumed, uninterrupted = (ResidualAdaptive(POINTS, slope, steps=2) for _ in range(2))
    _set_sampler_epoch(DataLoader(TensorDataset(POINTS), batch_sampler=resumed), 1)
    assert list(uninterrupted) != list(resumed) == list(uninterrupted)


@pytest.mark.parametrize(
    ("points", "residual", "options", "error", "match"),
    [
        (slope, POINTS, {}, TypeError, "tensor with a row"),
        (POINTS[:0], slope, {}, ValueError, "number of points"),
        (POINTS, slope, {"batch_size": 5001}, ValueError, "at most the 5000"),
        (POINTS, torch.sum, {}, ValueError, "Do not reduce"),
        (POINTS, lambda x: x[:, :0], {}, ValueError, "a row for each"),
        (POINTS, lambda x: [x, x], {}, ValueError, "torch.cat"),
        (POINTS, torch.log, {}, FloatingPointError, "singular"),
    ],
)
def test_bad_input_is_named(points, residual, options, error, match):
    with pytest.raises(error, match=match):
        list(ResidualAdaptive(points, residual, **options))
