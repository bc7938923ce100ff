"""Keeps the ranks' weights equal under DDP, where each repeats the update, or pruning's choice.

Ranks with other devices or thread counts round differently. A refresh turns that into different
bases, and pruning into different zeros, so the ranks compare their weights after such steps.
"""

import math
import warnings

import torch
from torch import Tensor

from torchprox._adaptive.buckets import Buckets
from torchprox._adaptive.factors import FACTOR_KEYS, MOMENTS
from torchprox._adaptive.update import refresh_period
from torchprox._adaptive.updater import Updater
from torchprox._core import Group, Ranks, Vector, chunks, space, tensors
from torchprox._core.edits import checksums
from torchprox.optim.runner import Runner
from torchprox.prox._pruning import Pruning


class Replicas:
    """Once the weights have differed, every step ends with a broadcast of the first rank's."""

    def __init__(self) -> None:
        self._have_differed = self._are_independent = False

    @torch.no_grad()
    def reconcile(self, runner: Runner, updater: Updater, groups: list[Group]) -> Vector:
        """Called on every rank, after each step that was counted. Returns what it has replaced."""
        buckets, ranks = updater.buckets, runner.ranks
        if buckets is None or self._are_independent or not _may_drift(buckets, groups):
            return []
        if runner.setup_check.has_seen_join:
            return []
        used = (
            pair
            for pair in zip(buckets.params, buckets.states, strict=True)
            if pair[0].grad is not None
        )
        steps = {updater.steps.get(param, state["step"]) for param, state in used} - {0}
        is_due = any(step % refresh_period(step, is_costly=False) == 0 for step in steps)
        # Without reading the device there is no telling whether they differ.
        if is_due and not updater.capturable:
            self._compare(buckets.params, ranks, groups[0]["optimizer"])
        if self._have_differed or (is_due and updater.capturable):
            owned = {*MOMENTS, *FACTOR_KEYS} if buckets.ranks.size > 1 else set()
            entries = (own[key] for own in buckets.states for key in sorted(own.keys() - owned))
            kept = [entry for entry in entries if isinstance(entry, Tensor)] if is_due else []
            ranks.copy_from_first_([*buckets.params, *kept])
            return buckets.params
        return []

    def _compare(self, params: Vector, ranks: Ranks, name: str) -> None:
        grads = [
            tensors.plain(p.grad) for p in params if p.grad is not None and not p.grad.is_sparse
        ]
        device = params[0].device
        norm = sum(each.to(device, torch.float32) for each in chunks.norms(grads))
        words = checksums(params).view(torch.int16).float()  # which a float holds exactly
        own = torch.cat([words.new_zeros(1).add_(norm), words])
        rows = space.to_host(torch.stack(ranks.all_gather(own)))
        norms, *sums = zip(*rows, strict=True)
        # A local method, such as PostLocalSGDOptimizer, may leave DDP's all-reduce behind.
        self._are_independent = not math.isclose(min(norms), max(norms), rel_tol=1e-3)
        differ = any(len(set(each)) > 1 for each in sums)
        if differ and not (self._have_differed or self._are_independent):
            warnings.warn(
                f"{name}: the ranks round differently, so from now on each step sends the first "
                "rank's weights to the others. Give the ranks the same kind of device and number "
                "of threads. A ProxSOAP that does not prune may take distribute=True instead.",
                stacklevel=2,
            )
        self._have_differed = (self._have_differed or differ) and not self._are_independent


def _may_drift(buckets: Buckets, groups: list[Group]) -> bool:
    """Owners make one copy of each update, and ProxAdam's copies differ only by a rounding."""
    if any(map(tensors.is_sharded, buckets.params)):
        return False
    repeats_refreshes = buckets.has_factors and buckets.ranks.size == 1
    return repeats_refreshes or any(isinstance(g.get("prox"), Pruning) for g in groups)
