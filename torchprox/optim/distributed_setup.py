"""Refuses the wrappers and the ranks under which a step would be wrong, or would hang."""

import math
import warnings
import weakref
from collections.abc import Iterable
from itertools import zip_longest
from typing import Any

from torch import Tensor

from torchprox._core import Group, Ranks, Space, Step, chunks, tensors, wrappers
from torchprox.optim.algorithm import Algorithm
from torchprox.optim.model_averager import ModelAverager

_PARTITIONERS = ("ZeroRedundancyOptimizer", "OSS", "ZeROOptimizer")
"""torch's, FairScale's and DeepSpeed's wrappers that give each rank some of the parameters."""
_FLATTENED_BY = {"_is_flat_param": "FSDP 1", "_fsdp_flattened": "FSDP 1", "ds_id": "DeepSpeed ZeRO"}


class DistributedSetupCheck:
    """Looks once, before the first step, since finding wrappers takes a search."""

    def __init__(self) -> None:
        self._has_looked = self._ranks_agree = False
        self._ddps: list[weakref.ref[Any]] = []
        self._joins: list[Any] = []
        self._open_joins: weakref.WeakSet[Any] = weakref.WeakSet()

    def check(self, groups: list[Group], algorithm: Algorithm, ranks: Ranks) -> None:
        if not self._has_looked:
            params = [param for group in groups for param in group["params"]]
            refuse_flattened(params)
            if Ranks().size > 1:
                _refuse_partitioning(groups, params, algorithm, ranks)
                self._ddps = list(map(weakref.ref, wrappers.ddp_around(params)))
            for part in algorithm.parts_of(ModelAverager) if self._ddps else ():
                part.on_ddp_found(groups)
            self._has_looked = True
        if ranks.size == 1 or not self._ranks_may_leave():
            return
        advice = "Give every rank as many batches, or pass join(throw_on_early_termination=True)"
        if algorithm.reevaluates or algorithm.layout.is_spread:
            raise RuntimeError(
                f"{groups[0]['optimizer']} makes the ranks agree within each step, which "
                "DistributedDataParallel.join() cannot do for a rank that has run out of batches. "
                f"{advice}, or use ProxAdam."
            )
        if algorithm.has_prox(groups):
            warnings.warn(
                "Under DistributedDataParallel.join(), a rank that runs out of batches misses "
                f"proxes, and its later ones differ from the other ranks'. {advice}.",
                stacklevel=2,
            )

    def check_ranks(self, step: Step, shared_options: list[str]) -> None:
        """Raise on every rank unless their options, weights and gradients agree."""
        if not self._ranks_agree and step.ranks.size > 1 and not self._ranks_may_leave():
            _check_data_parallel(step, shared_options)
        self._ranks_agree = True

    @property
    def has_seen_join(self) -> bool:
        """Whether ranks may have taken different numbers of steps, under DDP's ``join()``."""
        return any(
            join.enable and not join.throw_on_early_termination for join in self._joins_now()
        )

    def _joins_now(self) -> list[Any]:
        return [ddp._join_config for reference in self._ddps if (ddp := reference()) is not None]

    def _ranks_may_leave(self) -> bool:
        # A wrapper keeps its settings after the block, so only a live Join shows that one is open.
        joins = self._joins_now()
        if any(join is not seen for join, seen in zip_longest(joins, self._joins)):
            self._joins = joins
            ddp: Any = next(filter(None, (reference() for reference in self._ddps)), None)
            found = wrappers.instances(list(ddp.parameters()), "Join") if self.has_seen_join else ()
            self._open_joins = weakref.WeakSet(found)
        return bool(self._open_joins)


def refuse_flattened(params: Iterable[Tensor]) -> None:
    for param in params:
        if marks := _FLATTENED_BY.keys() & vars(param).keys():
            raise ValueError(
                f"{_FLATTENED_BY[marks.pop()]} hands the optimizer flat pieces of the weights, and "
                "torchprox cannot tell which rank holds what. Shard with FSDP2 "
                "(torch.distributed.fsdp.fully_shard), or use DistributedDataParallel."
            )


def _refuse_partitioning(
    groups: list[Group], params: list[Tensor], algorithm: Algorithm, ranks: Ranks
) -> None:
    name = groups[0]["optimizer"]
    for wrapper in wrappers.instances(params, *_PARTITIONERS):
        inner = (vars(wrapper).get(attribute) for attribute in ("optim", "optimizer"))
        if not any(getattr(optimizer, "param_groups", None) is groups for optimizer in inner):
            continue
        fact = f"{type(wrapper).__name__} gives each rank's {name} a part of the parameters"
        instead = "Shard with FSDP2 (torch.distributed.fsdp.fully_shard), or leave the wrapper out"
        if algorithm.reevaluates or algorithm.is_local(groups):
            raise ValueError(f"{fact}, but its step needs them all. {instead}.")
        if ranks.enabled and algorithm.has_prox(groups):
            raise ValueError(f"{fact}, so apply_prox() would leave the ranks unequal. {instead}.")
        if ranks.enabled:
            raise ValueError(
                f"{fact}. {instead}. Or pass sync_ranks=False to step each part on its own, "
                "though a trust radius then sees fewer layers, and may allow longer steps."
            )


def _check_data_parallel(step: Step, shared_options: list[str]) -> None:
    ranks, weights = step.ranks, step.weights
    device = weights.live[0].device
    shapes = ranks.gather([tuple(param.shape) for param in weights.params], device)
    if any(other != shapes[0] for other in shapes):
        raise ValueError(
            "The ranks' optimizers hold different parameters, as in a pipeline. Pass as "
            "process_group the ranks that hold the same ones, or sync_ranks=False if there are "
            "none. A method that evaluates several times a step cannot span a pipeline."
        )
    settings = {name: step.options.get(name) for name in shared_options}
    ranks.require_equal({"step": step.number, "lr": weights.option("lr"), **settings}, device)

    replicated = [i for i, p in enumerate(weights.params) if not tensors.is_sharded(p)]
    if not replicated:
        return
    vectors = ([vector[i] for i in replicated] for vector in (weights.live, step.batch.gradient()))
    own = Space([1.0] * len(replicated)).read(list(map(chunks.norms, vectors)))
    norms = ranks.gather(own, device)
    for name, values in zip(("weights", "gradients"), zip(*norms, strict=True), strict=True):
        finite = all(map(math.isfinite, values))
        if finite and not math.isclose(min(values), max(values), rel_tol=1e-4):
            raise RuntimeError(
                f"A process group is initialised, but the ranks' {name} differ (norms {values}). "
                "Wrap the model in DistributedDataParallel or fully_shard to train it together, "
                "or pass sync_ranks=False if the ranks step on their own, as independent runs and "
                "PostLocalSGDOptimizer do."
            )
