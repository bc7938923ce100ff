"""A reference point with a known full gradient, shared by L-SVRP and ProxSkip-VR."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchprox._core import tensors
from torchprox._core.objective import Objective
from torchprox._core.tensors import Vector
from torchprox.corrections._base import Correction


class Anchor(Correction):
    """h = ∇f_i(w) − ∇f(w), where the anchor w jumps to the iterate with probability p."""

    def initial_state(self, zeros: Callable[[], Tensor]) -> dict[str, Any]:
        return {"anchor": zeros(), "full_gradient": zeros(), "anchor_step": -1, "anchor_size": 0}

    def __call__(self, batch: Objective) -> Vector:
        # The jump that ends one step is made at the start of the next, which saves an evaluation.
        if self.is_stale(batch) or batch.coin("anchor", batch._options["p"]):
            self.move(batch)
            gradient = batch.gradient()
        else:
            gradient = batch.gradient(at=batch.state("anchor"))
        return tensors.sub(gradient, batch.state("full_gradient"))

    def is_stale(self, batch: Objective) -> bool:
        """Whether there is no anchor yet, or parameters were added, frozen or unfrozen since."""
        steps, sizes = batch.state("anchor_step"), batch.state("anchor_size")
        return len(set(steps)) > 1 or any(size != len(sizes) for size in sizes)

    def move(self, batch: Objective) -> None:
        """Put the anchor at the current weights."""
        count = len(batch.point)
        batch.stage("full_gradient", batch.full_gradient())
        batch.stage("anchor", batch.point)
        batch.stage("anchor_step", [batch.step] * count)
        batch.stage("anchor_size", [count] * count)
