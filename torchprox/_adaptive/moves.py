"""Applies a method's rule to the buckets that it cannot update in place.

Those have half-precision weights or state, an owner, pruned weights, or one tensor that is too
large for a step's temporaries. The rule runs on zeros, in float32, one batch at a time, and the
moves that it leaves are added to the weights.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchprox._adaptive.batches import Block, Read, batches
from torchprox._adaptive.buckets import Bucket, Phase
from torchprox._adaptive.update import Update
from torchprox._core import Vector, master, tensors
from torchprox._core.chunks import Rows
from torchprox._core.guards import full_precision
from torchprox._core.ranks import ALONE
from torchprox._kernels import soap
from torchprox._kernels.rounding import dither, round_into_
from torchprox._kernels.soap import KroneckerFactor

Phases = list[tuple[Bucket, Phase]]


def descend_(
    update: Update, phases: Phases, point: Vector, gradient: Vector, pruned: Mapping[int, Tensor]
) -> None:
    """Take the step. Vectors and ``pruned`` masks go by the tensors' places in the buckets."""
    direct: Phases = []
    others: Phases = []
    for bucket, phase in phases:
        dtypes = {x.dtype for x in (*point[bucket.span], *gradient[bucket.span])}
        is_plain = dtypes == {bucket.dtype} and pruned.keys().isdisjoint(bucket.places)
        (direct if is_plain and phase.fits(bucket) else others).append((bucket, phase))
    with full_precision(update.buckets.device_types):
        update.updater.method.rule(direct, point, gradient)

    def read(place: int, rows: Rows) -> Tensor:
        # A pull on a weight that cannot move would be rotated onto those that can.
        grad = rows.of(gradient[place])
        return grad.masked_fill(rows.of(pruned[place]), 0) if place in pruned else grad

    decays = _decays(update, others)
    for blocks in filter(None, moves(update, others, read)):
        _add_(blocks, point, update.buckets.states, decays)


def moves(
    update: Update, phases: Phases, read: Read, *, is_trial: bool = False
) -> Iterator[list[Block]]:
    """The rule's moves for the gradient that ``read`` gives, without weight decay.

    A trial leaves the state as it is.
    """
    writer = _Writer(None if is_trial else dither(update.steps_done))
    by_place = {bucket.span.start: phase for bucket, phase in phases}
    tables = {
        bucket.span.start: _TableFactor(update, bucket, phase, read, writer)
        for bucket, phase in phases
        if bucket.factors and bucket.is_cut and not bucket.has_experts
    }
    for batch in batches([bucket for bucket, _ in phases], update.buckets.ranks):
        results = []
        for bucket, grads in zip(batch.own, batch.gather(read), strict=True):
            phase, moved = by_place[bucket.span.start], bucket.unstack(bucket.zeros())
            with full_precision(update.buckets.device_types), writer.moments(bucket) as wide:
                if table := tables.get(bucket.span.start):
                    phase = phase._replace(is_first=False, refreshed=())
                    update.updater.method.rule([(table.lent_to(wide), phase)], moved, grads)
                else:
                    sides = writer.widened(bucket.factors)
                    update.updater.method.rule(
                        [(replace(wide, factors=sides), phase)], moved, grads
                    )
                    writer.store_factors(bucket.factors, sides, phase)
            results.append(moved)
        yield from batch.scatter(results)
    for table in tables.values():
        table.finish()


class _Writer:
    """Lends out state in working precision, and stores it again.

    Args:
        dither: for the rounding to bfloat16. With None, copies are lent and nothing is stored.
    """

    def __init__(self, dither: int | None) -> None:
        self._dither = dither

    @contextmanager
    def moments(self, bucket: Bucket) -> Iterator[Bucket]:
        """The bucket with such moments. Its span indexes a vector of its own tensors alone."""
        stored = [bucket.exp_avg, bucket.exp_avg_sq]
        mean, square = wide = list(map(self._wide, stored))
        yield replace(bucket, span=slice(0, len(bucket)), exp_avg=mean, exp_avg_sq=square)
        self._store(stored, wide)

    def widened(self, factors: list[KroneckerFactor]) -> list[KroneckerFactor]:
        return [
            f._replace(basis=self._wide(f.basis), covariance=self._wide(f.covariance))
            for f in factors
        ]

    def store_factors(
        self, stored: list[KroneckerFactor], wide: list[KroneckerFactor], phase: Phase
    ) -> None:
        for side, (old, new) in enumerate(zip(stored, wide, strict=True)):
            if has_turned := phase.is_first or side in phase.refreshed:
                self._store([old.basis], [new.basis])
            if has_turned or phase.updates_factors:
                self._store([old.covariance], [new.covariance])

    def _wide(self, x: Tensor) -> Tensor:
        return x.to(tensors.working_dtype(x), copy=self._dither is None)

    def _store(self, stored: Vector, wide: Vector) -> None:
        for old, new in zip(stored, wide, strict=True):
            if self._dither is not None and old is not new:
                round_into_(old, new, self._dither)


class _TableFactor:
    """The one factor of a table whose rows are updated apart: in chunks, or on several ranks.

    Its basis is refreshed here, before the rule runs. Each chunk then adds to its covariance.
    """

    def __init__(
        self, update: Update, bucket: Bucket, phase: Phase, read: Read, writer: _Writer
    ) -> None:
        self._bucket, self._phase, self._writer = bucket, phase, writer
        self._ranks = update.buckets.ranks if bucket.ownership else ALONE
        (self._factor,) = writer.widened(bucket.factors)
        with full_precision(update.buckets.device_types):
            if phase.is_first:
                self._begin(read)
            if phase.refreshed:
                self._refresh()
        if phase.updates_factors:
            soap.decay_covariance_(self._factor, bucket.coefficients.square_correction)
            if self._ranks.rank:  # so that the sum over the ranks counts the old one once
                self._factor.covariance.zero_()

    def lent_to(self, chunk: Bucket) -> Bucket:
        return replace(chunk, factors=[self._factor._replace(window=torch.inf)])

    def finish(self) -> None:
        if self._phase.updates_factors:
            self._ranks.sum_(self._factor.covariance)
        self._writer.store_factors(self._bucket.factors, [self._factor], self._phase)

    def _begin(self, read: Read) -> None:
        gram = torch.zeros_like(self._factor.covariance)
        for batch in batches([self._bucket], self._ranks):
            for chunk, (grad,) in zip(batch.own, batch.gather(read), strict=True):
                own = replace(chunk, span=slice(0, 1))
                gram += soap.gram(own.scaled_grad([grad], self._phase.scales_grad), self._factor)
        soap.set_eigenbasis_(self._factor, self._ranks.sum_(gram))
        self._ranks.copy_from_first_([self._factor.basis])

    def _refresh(self) -> None:
        factor, bucket = self._factor, self._bucket
        where = bucket.coefficients.square_correction if self._phase.may_skip else None
        rotation = soap.rotate_eigenbasis_(factor, where)
        # Ranks that round differently would find different bases.
        self._ranks.copy_from_first_([factor.basis, factor.covariance, rotation])
        for batch in batches([bucket], self._ranks):
            for chunk in batch.own:
                with self._writer.moments(chunk) as wide:
                    soap.rotate_moments_(factor, rotation, [wide.exp_avg], wide.exp_avg_sq)


def _decays(update: Update, phases: Phases) -> dict[int, Any]:
    """−step_size·weight_decay, by place. Tensors, under ``capturable``."""
    decayed = [bucket for bucket, _ in phases if bucket.group["weight_decay"]]
    if not decayed:
        return {}
    (decays,) = update.buckets.per_tensor([(group["weight_decay"],) for group in update.groups])
    array = -decays * update.coefficients.step_size
    values = array.unbind() if isinstance(array, Tensor) else array.tolist()
    return {place: values[place] for bucket in decayed for place in bucket.places}


def _add_(blocks: list[Block], point: Vector, states: list[Any], decays: Mapping[int, Any]) -> None:
    weights = [block.rows.of(point[block.place]) for block in blocks]
    masters = [
        block.rows.of(tensors.plain(states[block.place][master.KEY]))
        if x.dtype in tensors.LOW_PRECISION
        else None
        for block, x in zip(blocks, weights, strict=True)
    ]
    values = [block.values for block in blocks]
    with master.editing(weights, masters) as wide:
        if decayed := [i for i, block in enumerate(blocks) if block.place in decays]:
            factors = [decays[blocks[i].place] for i in decayed]
            shrinkage = tensors.scale([wide[i] for i in decayed], factors)
            tensors.add_([values[i] for i in decayed], shrinkage)
        tensors.add_(wide, values)
