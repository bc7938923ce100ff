"""Refuses a Jacobian that would not fit, before its memory is taken."""

from dataclasses import dataclass

_ITEM = 8


@dataclass
class Budget:
    """Counts the float64 numbers of one Jacobian and of its system."""

    max_bytes: float
    weights: int
    residuals: int = 0
    _claimed: int = 0

    def add_residuals(self, count: int) -> None:
        self.residuals += count
        self.claim(0)

    def claim(self, numbers: int) -> None:
        self.require(numbers)
        self._claimed += numbers

    def require(self, numbers: int) -> None:
        """Raise unless there is room for so many more, for a while."""
        side = min(self.weights, self.residuals)
        system, jacobian = 2 * side**2 * _ITEM, (self._claimed + numbers) * _ITEM
        if system + jacobian > self.max_bytes:
            raise MemoryError(
                f"GaussNewton has {self.weights:,} weights and at least {self.residuals:,} "
                f"residuals. Its {side:,} × {side:,} system and the factor take {_size(system)}, "
                f"and the Jacobian at least {_size(jacobian)}, but max_bytes allows "
                f"{_size(self.max_bytes)}. Take fewer points a step, with a smaller lr if they "
                "change; or a smaller net; or raise max_bytes."
            )


def _size(nbytes: float) -> str:
    return f"{nbytes / 2**20:,.1f} MiB"
