"""Adam's metric, with a step size for each tensor."""

from dataclasses import dataclass

from torchprox._core import Step, Vector
from torchprox._geometry.adam import Adam, FusedAdam, Memory
from torchprox._geometry.adaptive import Adaptive, Moments
from torchprox._geometry.plan import Block
from torchprox._geometry.radius import RadiusConfig
from torchprox._geometry.saliency import Saliency

# With a longer momentum it would be slow to follow a change of the task.
MEMORY = Memory(default=(0.9, 0.98), longest_momentum=10)


class Diagonal(Adaptive):
    radius_config = RadiusConfig(whitened=False, min_travel=0.25, max_travel=2.0)
    memory = MEMORY
    saliency = Saliency(MEMORY)
    is_diagonal = True

    def moments(self, step: Step, block: Block, gradient: Vector) -> Moments:
        return _Plain(step, block, gradient)


@dataclass
class _Plain(Moments):
    step: Step
    block: Block
    gradient: Vector

    def direction(self) -> tuple[Vector, Vector]:
        return Adam.of(self.step, self.block, self.gradient, MEMORY).direction()

    def descend_(self, point: Vector, rates: list[float], decay: float) -> None:
        kind = FusedAdam if self.block.group["fused"] and point[0].is_cpu else Adam
        kind.of(self.step, self.block, self.gradient, MEMORY).descend_(point, rates, decay)

    def diagonal(self) -> Vector:
        return Adam.of(self.step, self.block, self.gradient, MEMORY).diagonal()
