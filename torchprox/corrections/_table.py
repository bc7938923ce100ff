"""One remembered gradient for each component of a finite sum."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchprox._core import Group, State, Step, Vector, Zeros, checks, space, tensors
from torchprox.corrections._control_variate import ControlVariate


class GradientTable(ControlVariate):
    """h = g_i − mean_j g_j, where g_j is component j's gradient after its latest step."""

    shared = ("num_components",)
    learns = True

    def __init__(self, size: int) -> None:
        self._size = size

    def check(self, groups: list[Group]) -> None:
        if (size := groups[0]["num_components"]) != self._size:
            raise ValueError(
                f"This optimizer's table has num_components={self._size}, but got {size}. Build a "
                "PointSAGA of that size."
            )

    def initial_state(self, zeros: Zeros, group: Group) -> State:
        rows = {_row(index): zeros() for index in range(self._size)}
        return {**super().initial_state(zeros, group), "mean_gradient": zeros(), **rows}

    def state_keys(self, param: Tensor, group: Group) -> set[str]:
        return {"used", "mean_gradient"}  # listing the rows in every step would take too long

    def _estimate(self, step: Step) -> Vector:
        if step.ranks.size > 1 and step.evaluator.index is not None:
            _require_one_index(step, step.evaluator.index)
        return tensors.sub(step.state(self._row_of(step)), step.state("mean_gradient"))

    def update(self, step: Step, gradient: Callable[[], Vector]) -> None:
        row, new, mean = self._row_of(step), gradient(), step.edit("mean_gradient")
        old = step.state(row)
        step.stage(row, new)
        if step.number % self._size:
            tensors.add_(mean, tensors.sub(new, old), 1 / self._size)
        else:  # a running mean would keep the rounding errors of early, large gradients for ever
            tensors.zero_(mean)
            for index in range(self._size):
                tensors.add_(mean, step.state(_row(index)), 1 / self._size)

    def _row_of(self, step: Step) -> str:
        if (index := step.evaluator.index) is None:
            raise ValueError(
                "PointSAGA must know which component a batch is. Call step(closure, index=i), or "
                "in Lightning train on sampling.FixedBatches(dataset, batch_size).loader() with "
                "accumulate_grad_batches=1."
            )
        checks.Range(0, self._size, integer=True).check("index", index)
        return _row(int(index))


def _row(index: int) -> str:
    return f"gradient_{index}"


def _require_one_index(step: Step, index: int) -> None:
    powers = step.weights.live[0].new_tensor([index, index**2], dtype=torch.int64)
    total, squares = space.to_host(step.ranks.sum_(powers))
    if step.ranks.size * squares != total**2:
        raise ValueError(
            "Ranks passed different indices to PointSAGA. A component is one batch from each "
            "rank: give every rank its own FixedBatches, in the same order (in Lightning, with "
            "use_distributed_sampler=False)."
        )
