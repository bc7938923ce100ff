"""One remembered gradient for each component of a finite sum."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchprox._core import checks, tensors
from torchprox._core.objective import Objective
from torchprox._core.tensors import Vector
from torchprox.corrections._base import Correction


class GradientTable(Correction):
    """h = g_i − mean_j g_j, where g_j is component j's gradient after its latest step."""

    def __init__(self, size: int) -> None:
        self._size = size

    def initial_state(self, zeros: Callable[[], Tensor]) -> dict[str, Any]:
        return {"mean_gradient": zeros(), **{_row(i): zeros() for i in range(self._size)}}

    def __call__(self, batch: Objective) -> Vector:
        return tensors.sub(batch.state(_row(self._index(batch))), batch.state("mean_gradient"))

    def update(self, batch: Objective, gradient: Callable[[], Vector]) -> None:
        row, new = _row(self._index(batch)), gradient()
        change = tensors.sub(new, batch.state(row))
        batch.stage(row, new)
        if batch.step % self._size:
            mean = tensors.add(batch.state("mean_gradient"), change, 1 / self._size)
        else:  # a running mean would keep the rounding errors of early, large gradients for ever
            mean = tensors.zeros_like(new)
            for index in range(self._size):
                tensors.add_(mean, batch.state(_row(index)), 1 / self._size)
        batch.stage("mean_gradient", mean)

    def _index(self, batch: Objective) -> int:
        if batch.index is None:
            raise ValueError(
                "PointSAGA must know which component a batch is. Call step(closure, index=i), or "
                "in Lightning train on sampling.FixedBatches(dataset, batch_size).loader() with "
                "accumulate_grad_batches=1."
            )
        checks.Range(0, self._size, integer=True).check("index", batch.index)
        return int(batch.index)


def _row(index: int) -> str:
    return f"gradient_{index}"
