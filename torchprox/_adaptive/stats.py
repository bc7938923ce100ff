"""What a step needs to know of the weights and the gradient, from at most one device read."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._adaptive import shapes
from torchprox._adaptive.batches import batches, reader
from torchprox._adaptive.buckets import Bucket, Buckets, stacked
from torchprox._adaptive.radius import Array, WeightStats, namespace
from torchprox._core import Ranks, Vector, chunks, tensors

SIGNIFICANCE = 6
"""Standard deviations that chance reaches in none of a large model's matrices."""
_SAMPLE, _SAMPLE_LENGTH = 64, 2**14
"""The rows of a matrix whose correlations are computed, and the most elements of each."""
_OVERFLOW = 2**20
"""A gradient this many times too long to square counts as not finite. AdamW's v overflows there."""


class TensorStats:
    """Collects sums, one for each tensor, on the device. ``read`` fetches them all at once.

    Args:
        ranks: those over whose shards or state to sum. None if all is whole here.
    """

    def __init__(self, buckets: Buckets, gradient: Vector, ranks: Ranks | None) -> None:
        self._buckets, self._gradient, self._ranks = buckets, gradient, ranks
        self._columns = {"grad_square": self._grad_squares(is_wide=buckets.capturable)}
        self._sums: dict[str, Array] = {}

    def add_second_moments(self) -> None:
        """Σv, from before the step."""
        sums = ((b, b.flat(b.exp_avg_sq).sum(1)) for b in self._buckets)
        self._columns["second_moment"] = [self._as_a_copy(*pair) for pair in sums]

    def add_weights(
        self, point: Vector, wanted: Sequence[bool], with_slopes: bool, new: Array | None
    ) -> None:
        """The weights' sizes in the ``wanted`` buckets, and with ``new`` all that ``begin`` needs.

        Args:
            new: the tensors that have no radius yet. Their gradient shows which elements are used.
        """
        names = ["in_use", "square_in_use"] + ["slope"] * with_slopes
        names += [] if new is None else ["square", "excess", "pairs"]
        rows, others = {}, []
        for bucket, is_wanted in zip(self._buckets, wanted, strict=True):
            if is_wanted and _is_plain(bucket, point):
                x, grad = point[bucket.span], self._gradient[bucket.span]
                rows[bucket.span.start] = self._measure(bucket, x, grad, with_slopes, new)
            else:
                zeros = bucket.exp_avg.new_zeros(len(bucket), dtype=bucket.dtype)
                rows[bucket.span.start] = [zeros] * len(names)
                others += [bucket] * bool(is_wanted)
        for place, sums in self._measure_in_batches(others, point, with_slopes, new):
            rows[place] = [old + part for old, part in zip(rows[place], sums, strict=True)]
        self._columns.update(zip(names, map(list, zip(*rows.values(), strict=True)), strict=True))

    def add(self, name: str, by_bucket: Vector) -> None:
        self._columns[name] = by_bucket

    def read(self, loss: Tensor | float | None, scalars: Vector) -> list[Any]:
        """Fetch the sums, and return the values of ``scalars``. Under ``capturable`` none is read.

        Afterwards ``is_finite`` tells whether the sums and the loss are, and ``grad_scale`` is the
        factor, mostly 1, under which the gradient's squares do not overflow.
        """
        if not isinstance(loss, Tensor):
            loss = self._columns["grad_square"][0].new_full((1,), loss or 0)
        extras = [loss, *scalars]
        table, values = self._fetch(extras)
        xp = namespace(table)
        if xp is np and math.isinf(table[0].sum()):
            self._columns["grad_square"] = self._grad_squares(is_wide=True)
            table, values = self._fetch(extras)
        self._gradient = []  # A probe may want its memory.
        self._sums = dict(zip(self._columns, table, strict=True))
        limit = self._buckets.max_grad_norm
        norm = self._sums["grad_square"].sum() ** 0.5
        self.is_finite = xp.isfinite(table.sum() + values[0]) & (norm < _OVERFLOW * limit)
        self.grad_scale = limit / norm.clip(min=limit)
        self.grad_square = self._sums["grad_square"] * self.grad_scale**2
        return list(values)[1:]

    def get(self, name: str) -> Array:
        return self._sums.get(name)

    def weights(self) -> WeightStats:
        in_use = self._sums["in_use"].round()
        squares = self._sums["square_in_use"] / in_use
        if "square" in self._sums:
            whole = self._sums["square"] / self._buckets.shapes.numel
            squares = namespace(in_use).where(in_use > 0, squares, whole)
        return WeightStats(in_use, squares**0.5)

    def is_trained(self) -> Array:
        """Whether a matrix's rows are correlated: training makes them so, and chance does not."""
        return self._sums["excess"] > SIGNIFICANCE * (2 * self._sums["pairs"]) ** 0.5

    def _grad_squares(self, is_wide: bool) -> Vector:
        wide, squares = self._buckets.wide_dtype, []
        for span in self._buckets.spans_by_kind:
            grads = self._gradient[span]
            if grads[0].is_cpu and not is_wide and _have_one_wide_dtype(grads):
                flat = (grad if grad.ndim == 1 else grad.flatten() for grad in grads)
                dots = [grad.dot(grad) for grad in flat]  # BLAS is twice as quick as torch's norm.
                squares.append(torch.stack(dots).to(wide))
            else:
                norms = chunks.norms(grads, wide if is_wide else None)
                squares.append(torch.stack(norms).to(wide).square_())
        return squares

    def _measure(
        self, bucket: Bucket, point: Vector, gradient: Vector, with_slopes: bool, new: Array | None
    ) -> Vector:
        """The vectors hold the bucket's own tensors, laid out like its state."""
        x, uses = bucket.flat(stacked(point)), bucket.flat(bucket.exp_avg_sq)
        grad = bucket.flat(stacked(gradient)) if with_slopes else x
        if new is not None:
            is_new = torch.as_tensor(new, device=None if torch.is_tensor(new) else "cpu")
            is_new = is_new.narrow(0, bucket.span.start, len(bucket)).to(x.device)
            uses = grad.abs().where(is_new.unsqueeze(1), uses)
        mask = uses.sign().to(x.dtype)
        sums = [mask.sum(1), _row_dots(mask.mul_(x), mask)]
        if with_slopes:
            sums.append(_row_dots(x, grad))
        if new is not None:
            shape = () if bucket.is_cut else self._buckets.params[bucket.span.start].shape
            sums += [_row_dots(x, x), *_correlation(x.view(len(bucket), *bucket.shape), shape)]
        return sums

    def _measure_in_batches(
        self, buckets: list[Bucket], point: Vector, with_slopes: bool, new: Array | None
    ) -> Iterator[tuple[int, Vector]]:
        """Parts of the buckets' sums, each with the place of its bucket's first tensor."""
        for batch in batches(buckets, self._buckets.ranks) if buckets else ():
            weights = batch.gather(reader(point))
            grads = batch.gather(reader(self._gradient)) if with_slopes else weights
            for own, x, grad in zip(batch.own, weights, grads, strict=True):
                sums = self._measure(own, x, grad, with_slopes, new)
                yield own.span.start, [self._as_a_copy(own, self._wide(each)) for each in sums]
        for bucket in buckets if new is not None else ():
            if bucket.is_cut:  # The sample of rows is drawn from this rank's whole part.
                x, shape = point[bucket.span.start], self._buckets.params[bucket.span.start].shape
                excess, pairs = _correlation(x.unsqueeze(0), shape)
                yield bucket.span.start, [*[torch.zeros_like(pairs)] * 4, excess, pairs]

    def _as_a_copy(self, bucket: Bucket, sums: Tensor) -> Tensor:
        """``_fetch`` divides by the number of replicas, of which an owner's sums have none."""
        if bucket.ownership is None:
            return sums
        return self._wide(sums) * bucket.ownership.sharding.replica_count

    def _wide(self, sums: Tensor) -> Tensor:
        return sums if sums.is_mps else sums.to(self._buckets.wide_dtype)

    def _fetch(self, extras: Vector) -> tuple[Array, Array]:
        """A row for each kind of sum, and the values of the loss and the other ``extras``."""
        buckets, ranks = self._buckets, self._ranks
        parts = [part for column in self._columns.values() for part in column]
        parts += [extra.detach().reshape(1) for extra in extras]
        if len({part.device for part in parts}) > 1:
            parts = [_moved(part, buckets) for part in parts]
        flat: Any = torch.cat(parts).to(buckets.wide_dtype)
        size = len(flat) - len(extras)
        if ranks is not None:
            shares = [ranks.share(param) for param in buckets.params] * len(self._columns)
            summed = flat.narrow(0, 0, size + 1)  # Each rank has its own loss.
            factors = torch.tensor([*shares, 1], dtype=flat.dtype, device="cpu")
            ranks.sum_(summed.mul_(_moved(factors, buckets)))
        if buckets.capturable:
            table, values = flat.split([size, len(extras)])
            return table.view(len(self._columns), -1), values.unbind()
        values = flat.tolist()
        return np.array(values[:size]).reshape(len(self._columns), -1), values[size:]


class DeadUnitCheck:
    """Warns when most of a layer's units have died, which a probe reads as a smooth loss.

    It finds the units by their biases. It changes no step, so none of it is saved.
    """

    PERIOD, WINDOW = 10, 50
    """In steps. A unit counts as alive if it has a gradient at any check in a window, since one
    small batch leaves many healthy units off."""
    MIN_UNITS = 16
    MIN_ALIVE = 1 / 3
    """Of the units that were once alive. Runs that do well can lose half."""

    def __init__(self, buckets: Buckets) -> None:
        self._buckets = buckets
        self._alive: dict[int, Tensor] = {}
        """For each bucket of vectors, the units that have had a gradient in this window."""
        self._most_alive = np.zeros(len(buckets.params))

    def observe(self, stats: TensorStats, gradient: Vector, steps_done: int) -> None:
        if steps_done % self.PERIOD:
            return
        for number, bucket in enumerate(self._buckets):
            if gradient[bucket.span.start].ndim == 1:
                alive = stacked(gradient[bucket.span]) != 0
                self._alive[number] = alive.logical_or(self._alive.get(number, alive))
        if (steps_done + self.PERIOD) % self.WINDOW == 0:
            counts = [b.exp_avg.new_zeros(len(b), dtype=b.dtype) for b in self._buckets]
            for number, alive in self._alive.items():
                counts[number] += alive.sum(1)
            stats.add("alive", counts)
            self._alive = {}

    def advice(self, stats: TensorStats) -> str | None:
        if (counts := stats.get("alive")) is None:
            return None
        alive, most = counts.round(), np.maximum(self._most_alive, counts.round())
        self._most_alive = most
        # A layer with no gradient at all may be a branch that the model has switched off.
        for i in np.flatnonzero((most >= self.MIN_UNITS) & (alive > 0)):
            if alive[i] < self.MIN_ALIVE * most[i]:
                return (
                    f"only {alive[i]:.0f} of a layer's {len(self._buckets.params[i])} units still "
                    "get a gradient. Units die when the trust radius is too long for a model. For "
                    "a GAN, pass betas=(0.5, 0.999). Otherwise give an lr as you would to AdamW, "
                    "such as 1e-3."
                )
        return None


def _is_plain(bucket: Bucket, point: Vector) -> bool:
    """Whether the weights are laid out like the state, in working precision, and not huge."""
    is_whole = bucket.ownership is None and len(bucket.chunks) == 1
    return is_whole and point[bucket.span.start].dtype is bucket.dtype


def _have_one_wide_dtype(x: Vector) -> bool:
    dtypes = {tensor.dtype for tensor in x}
    return len(dtypes) == 1 and dtypes.isdisjoint(tensors.LOW_PRECISION)


def _row_dots(a: Tensor, b: Tensor) -> Tensor:
    if len(a) == 1 and a.is_cpu:
        return a.flatten().dot(b.flatten()).unsqueeze(0)
    return (a * b).sum(1)


def _moved(part: Tensor, buckets: Buckets) -> Tensor:
    """A copy from the host need not wait, and one to the host must."""
    return part.to(buckets.device, buckets.wide_dtype, non_blocking=part.is_cpu)


def _correlation(x: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
    """By how much the squared correlations of pairs of rows exceed chance's 1, and the pairs.

    ``x`` is a stack of this rank's shards of parameters of that shape.
    """
    if not shapes.is_matrix(shape) or not x.numel():
        zeros = x.new_zeros(len(x), dtype=tensors.working_dtype(x))
        return zeros, zeros
    x = x.flatten(1, 1 + list(shape).index(shapes.outputs(shape))).flatten(2)
    x = x.narrow(2, 0, min(x.shape[2], _SAMPLE_LENGTH))
    picks = torch.arange(0, x.shape[1], math.ceil(x.shape[1] / _SAMPLE), device=x.device)
    rows = x.index_select(1, picks).to(tensors.working_dtype(x))
    rows = rows - rows.narrow(2, 0, 1)  # which makes a constant row exactly zero
    rows = torch.nn.functional.normalize(rows - rows.mean(2, keepdim=True), dim=2, eps=1e-30)
    squares = rows.bmm(rows.mT).triu(1).square().sum((1, 2))
    pairs = rows.new_full((len(x),), math.comb(len(picks), 2))
    return (rows.shape[2] - 1) * squares - pairs, pairs
