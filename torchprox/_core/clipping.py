"""Gradient clipping for steps that evaluate more than once."""

from dataclasses import dataclass

from torchprox._core.space import Space
from torchprox._core.tensors import Vector


@dataclass(frozen=True)
class Clipping:
    """A clipped gradient is no loss's gradient, so a step applies these factors itself, once."""

    limit: float
    by_value: bool

    def factors(self, gradient: Vector, space: Space) -> Vector:
        """What torch's clipping would multiply each element of the gradient by."""
        if self.by_value:
            return [(self.limit / tensor.abs()).clamp_(max=1.0) for tensor in gradient]
        factor = (self.limit / (space.dot(gradient, gradient).sqrt() + 1e-6)).clamp(max=1.0)
        return [factor.to(tensor).expand_as(tensor) for tensor in gradient]
