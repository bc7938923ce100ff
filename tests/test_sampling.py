import pickle
import re

import lightning
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset

import torchprox
from torchprox import sampling
from torchprox.lightning import ProxCallback

pytestmark = pytest.mark.filterwarnings("ignore:.*workers", "ignore:.*Checkpoint directory")

N = 6
SCORES = np.array([1.0, 2.0, 5.0, 3.0, 1.0, 4.0])
BLOCKS = [[4], [0, 5], [3, 1, 2]]
DATA = TensorDataset(torch.arange(N))
# Each sampling, with the mean number of times that a batch holds each example.
SAMPLINGS = {
    "uniform": (lambda **kw: sampling.Uniform(N, **kw), np.full(N, 1 / N)),
    "nonuniform": (lambda **kw: sampling.Nonuniform(SCORES / 16, **kw), SCORES / 16),
    "importance": (lambda **kw: sampling.Importance(SCORES, batch_size=3, **kw), 3 * SCORES / 16),
    "variance": (lambda **kw: sampling.Variance(torch.tensor(SCORES), **kw), SCORES / 16),
    "nice": (lambda **kw: sampling.Nice(N, batch_size=4, **kw), np.full(N, 4 / N)),
    "block": (
        lambda **kw: sampling.Block(BLOCKS, [0.5, 0.3, 0.2], **kw),
        np.array([0.3, 0.2, 0.2, 0.2, 0.5, 0.3]),
    ),
    "stratified": (
        lambda **kw: sampling.Stratified(BLOCKS, **kw),
        np.array([1 / 2, 1 / 3, 1 / 3, 1 / 3, 1, 1 / 2]),
    ),
}
LOADERS = {
    "weighted": lambda **kw: sampling.Importance(SCORES, batch_size=2, steps=5).loader(DATA, **kw),
    "fixed": lambda **kw: sampling.FixedBatches(DATA, 1).loader(**kw),
}
every_sampling = pytest.mark.parametrize(("make", "counts"), SAMPLINGS.values(), ids=SAMPLINGS)
both_loaders = pytest.mark.parametrize("make_loader", LOADERS.values(), ids=LOADERS)


def plain(batch):
    return torch.as_tensor(batch[0]).tolist(), batch.data[0].tolist()


def epoch(loader):
    return [plain(batch) for batch in loader]


@every_sampling
def test_weighted_sum_is_unbiased_for_every_loss(make, counts):
    steps = 1500
    coefficients = np.zeros((steps, N))
    for step, (weights, indices) in enumerate(epoch(make(steps=steps).loader(range_dataset()))):
        assert np.abs(N * counts[indices] * weights - 1).max() < 1e-6
        np.add.at(coefficients[step], indices, weights)
    standard_error = coefficients.std(axis=0) / np.sqrt(steps)
    assert np.all(np.abs(coefficients.mean(axis=0) - 1 / N) <= 4 * standard_error + 1e-7)


def range_dataset(n=N):
    return [(i,) for i in range(n)]


def test_batches_have_the_shape_of_their_law():
    def sets(name):
        return {tuple(sorted(i)) for _, i in epoch(SAMPLINGS[name][0](steps=100).loader(DATA))}

    assert len(sets("nice")) == 15
    assert all(len(set(batch)) == 4 for batch in sets("nice"))
    assert sets("block") == {(4,), (0, 5), (1, 2, 3)}
    assert sets("stratified") == {tuple(sorted((4, a, b))) for a in (0, 5) for b in (1, 2, 3)}


@every_sampling
def test_draws_depend_on_seed_and_epoch_alone(make, counts):
    loader = make(steps=20).loader(DATA)
    first, second = epoch(loader), epoch(loader)
    assert first != second
    assert first != epoch(make(steps=20, seed=1).loader(DATA))
    torch.manual_seed(123)
    resumed = make(steps=20).loader(DATA)
    resumed.sampler.set_epoch(1)
    assert epoch(resumed) == second


def test_an_epoch_holds_about_as_many_examples_as_the_dataset():
    assert len(sampling.Uniform(10)) == 10
    assert len(sampling.Nice(10, batch_size=4)) == 3
    assert len(sampling.Block(BLOCKS)) == 3
    assert len(sampling.Stratified(BLOCKS)) == 2


@both_loaders
@pytest.mark.parametrize("persistent", [False, True])
def test_workers_change_nothing(make_loader, persistent):
    alone, shared = make_loader(), make_loader(num_workers=2, persistent_workers=persistent)
    for _ in range(2):
        assert epoch(shared) == epoch(alone)


def test_a_hand_built_dataloader_yields_the_same_batches():
    sampler = sampling.Importance(SCORES, batch_size=2, steps=5)
    dataset = sampling.WeightedDataset(DATA, sampler)
    loader = DataLoader(dataset, sampler=sampler, batch_size=None, num_workers=1)
    assert epoch(loader) == epoch(LOADERS["weighted"]())


class Recorder(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(1))
        self.seen = []

    def training_step(self, batch):
        self.seen.append(plain(batch))
        return self.weight.sum()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


@both_loaders
@pytest.mark.parametrize("workers", [0, 1])
def test_a_resumed_trainer_draws_the_same_batches(make_loader, workers, tmp_path):
    def fit(**options):
        module = Recorder()
        lightning.Trainer(
            accelerator="cpu",
            max_epochs=3,
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            callbacks=[ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)],
        ).fit(module, make_loader(num_workers=workers, persistent_workers=workers > 0), **options)
        return module.seen

    reference = make_loader()
    epochs = [epoch(reference) for _ in range(3)]
    assert fit() == epochs[0] + epochs[1] + epochs[2]
    assert fit(ckpt_path=tmp_path / "epoch=0.ckpt") == epochs[1] + epochs[2]


class Location(lightning.LightningModule):
    """The mean of (x − target)²/2, whose minimiser is the mean of the targets."""

    def __init__(self, make_optimizer):
        super().__init__()
        self.x = torch.nn.Parameter(torch.zeros(()))
        self.make_optimizer = make_optimizer

    def training_step(self, batch):
        losses = (self.x - batch.data[0]) ** 2 / 2
        if isinstance(batch, sampling.WeightedBatch):
            return (batch.weights * losses).sum()
        return losses.mean()

    def configure_optimizers(self):
        return self.make_optimizer(self.parameters())


def fit_location(make_optimizer, loader, steps):
    module = Location(make_optimizer)
    lightning.Trainer(
        accelerator="cpu",
        max_steps=steps,
        callbacks=[ProxCallback()],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    ).fit(module, loader)
    return module.x.item()


@every_sampling
def test_lsvrp_under_a_trainer_finds_the_unweighted_optimum(make, counts):
    targets = torch.tensor(SCORES, dtype=torch.float32)
    loader = make().loader(TensorDataset(targets))
    x = fit_location(lambda params: torchprox.LSVRP(params, lr=1.0, p=0.5), loader, steps=20)
    assert x == pytest.approx(SCORES.mean(), abs=1e-3)


def test_point_saga_under_a_trainer_finds_the_optimum():
    batches = sampling.FixedBatches(TensorDataset(torch.tensor(SCORES, dtype=torch.float32)), 2)
    loader = batches.loader(num_workers=1, persistent_workers=True)
    x = fit_location(lambda params: torchprox.PointSAGA(params, 0.3, num_components=3), loader, 45)
    assert x == pytest.approx(SCORES.mean(), abs=1e-3)


@given(n=st.integers(1, 30), batch_size=st.integers(1, 40), world_size=st.integers(1, 3))
def test_full_loader_gives_the_mean_loss(n, batch_size, world_size):
    losses = torch.linspace(1, 2, n, dtype=torch.float64) ** 3
    loader = sampling.Importance(losses).loader(
        TensorDataset(losses), dtype=torch.float64, full_batch_size=batch_size
    )
    fixed = sampling.FixedBatches(TensorDataset(losses), batch_size)
    generator = torch.get_rng_state()
    weighted_total = fixed_total = 0.0
    for rank in range(world_size):
        for weights, (batch,) in loader.dataset.full_loader(rank=rank, world_size=world_size):
            weighted_total += len(batch) * (weights * batch).sum()
        for _, (batch,) in fixed.full_loader(rank=rank, world_size=world_size):
            fixed_total += len(batch) * batch.mean()
    torch.testing.assert_close(weighted_total / n, losses.mean())
    torch.testing.assert_close(fixed_total / n, losses.mean())
    assert torch.equal(torch.get_rng_state(), generator)


def test_a_plain_index_is_one_example_of_weight_one():
    assert plain(LOADERS["weighted"]().dataset[4]) == ([1.0], [4])


@given(n=st.integers(1, 30), batch_size=st.integers(1, 40))
def test_fixed_batches_keep_their_examples_and_cover_the_dataset(n, batch_size):
    batches = sampling.FixedBatches(range_dataset(n), batch_size)
    loader = batches.loader()
    first, second = sorted(epoch(loader)), sorted(epoch(loader))
    assert first == second
    assert [component for component, _ in first] == list(range(len(batches)))
    assert [i for _, members in first for i in members] == list(range(n))
    sizes = [len(members) for _, members in first]
    assert max(sizes) <= min(batch_size, min(sizes) + 1)


def test_fixed_batches_are_reshuffled_or_drawn_with_replacement():
    batches = sampling.FixedBatches(range_dataset(40), 2)
    loader = batches.loader()
    assert epoch(loader) != epoch(loader)
    assert type(next(iter(loader)).component) is int
    assert len({batch.component for batch in batches.loader(replacement=True)}) < len(batches)


def test_custom_collation_and_batched_fetching():
    words = Subset(["a", "b", "c", "d"], [3, 1, 0])
    assert list(sampling.FixedBatches(words, 2, collate_fn="".join)) == [(0, "db"), (1, "a")]
    (batch,) = sampling.Nice(3, batch_size=3).loader(words, collate_fn=sorted)
    assert batch.data == ["a", "b", "d"]


class Stream(IterableDataset):
    def __iter__(self):
        yield 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sampling.Uniform(0), "n must be an integer"),
        (lambda: sampling.Uniform(3, batch_size=1.5), "batch_size must be an integer"),
        (lambda: sampling.Uniform(3, steps=0), "steps must be an integer"),
        (lambda: sampling.Uniform(3, seed=-1), "seed must be an integer"),
        (lambda: sampling.Nonuniform([0.5, 0.6]), "sum to 1"),
        (lambda: sampling.Variance([1.0, 0.0]), "never drawn"),
        (lambda: sampling.Importance([1.0, float("nan")]), "positive and finite"),
        (lambda: sampling.Importance([[1.0]]), "list of numbers"),
        (lambda: sampling.Nice(3, batch_size=4), "at most n"),
        (lambda: sampling.Block([[0, 1], [1, 2]]), "exactly once"),
        (lambda: sampling.Block(BLOCKS, [0.5, 0.5]), "one probability per block"),
        (lambda: sampling.Stratified([[0], []]), "non-empty"),
        (lambda: sampling.Stratified([0, 1, 1]), "lists of integer"),
        (lambda: sampling.Uniform(5).loader(DATA), "dataset has 6"),
        (lambda: sampling.Uniform(N).loader(DATA, shuffle=True), "shuffle"),
        (lambda: sampling.Uniform(N).loader(DATA, dtype=torch.int64), "floating-point"),
        (lambda: sampling.FixedBatches(Stream(), 2), "map-style"),
        (lambda: sampling.FixedBatches([], 2), "length"),
        (lambda: sampling.FixedBatches(DATA, 2).full_loader(rank=2, world_size=2), "rank"),
        (lambda: list(DataLoader(sampling.FixedBatches(DATA, 2))), "batch_size=None"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@both_loaders
def test_a_loader_that_an_earlier_release_pickled_still_loads(make_loader):
    """It names every class by the package, and some by other names."""
    pickled = re.sub(
        rb"torchprox\.sampling\.\w+", b"torchprox.sampling", pickle.dumps(make_loader(), 0)
    )
    pickled = re.sub(rb"\n(LazyLoader|Shuffled|unchanged)\n", rb"\n_\1\n", pickled)
    assert epoch(pickle.loads(pickled)) == epoch(make_loader())
