"""Checks, once, that ranks which step together are really training one model."""

import math

from torchprox._core import tensors
from torchprox._core.objective import Objective
from torchprox._core.space import Space


def check_data_parallel(batch: Objective, shared_options: tuple[str, ...]) -> None:
    """Raise on every rank unless their options, weights and gradients agree."""
    ranks = batch._ranks
    if ranks.size == 1:
        return
    settings = {name: batch._options[name] for name in shared_options if name in batch._options}
    ranks.require_equal({"step": batch.step, "lr": batch._weights.option("lr"), **settings})

    replicated = [i for i, p in enumerate(batch._weights.params) if not tensors.is_sharded(p)]
    if not replicated:
        return
    vectors = [[vector[i] for i in replicated] for vector in (batch.point, batch.gradient())]
    norms = ranks.gather(Space([1.0] * len(replicated)).read(vectors))
    for name, values in zip(("weights", "gradients"), zip(*norms, strict=True), strict=True):
        finite = all(map(math.isfinite, values))
        if finite and not math.isclose(min(values), max(values), rel_tol=1e-4):
            raise RuntimeError(
                f"A process group is initialised, but the ranks' {name} differ (norms {values}). "
                "Wrap the model in DistributedDataParallel or fully_shard to train it together, "
                "or pass sync_ranks=False if the ranks are independent runs."
            )
