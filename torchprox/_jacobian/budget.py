"""Refuses a Jacobian that would not fit, before its memory is taken."""

from dataclasses import dataclass

_ITEM = 8


class OverBudget(MemoryError):
    """Raised before the memory is taken, so that fewer rows can be tried."""


@dataclass
class Budget:
    """Counts the float64 numbers of one Jacobian and of its system."""

    max_bytes: float
    weights: int
    residuals: int = 0
    _claimed: int = 0

    def add_residuals(self, count: int) -> None:
        self.residuals += count
        self.require(0)

    def allows(self, numbers: int) -> bool:
        return sum(self._bytes(numbers)) <= self.max_bytes

    def release(self, numbers: int) -> None:
        self._claimed -= numbers

    def claim(self, numbers: int) -> None:
        self.require(numbers)
        self._claimed += numbers

    def require(self, numbers: int) -> None:
        if not self.allows(numbers):
            side, (system, jacobian) = min(self.weights, self.residuals), self._bytes(numbers)
            raise OverBudget(
                f"GaussNewton has {self.weights:,} weights and at least {self.residuals:,} "
                f"residuals. Its {side:,} × {side:,} system and the factor take {_size(system)}, "
                f"and the Jacobian at least {_size(jacobian)}, but max_bytes allows "
                f"{_size(self.max_bytes)}. Lower max_rows, take a smaller net, or raise max_bytes."
            )

    def _bytes(self, more: int) -> tuple[int, int]:
        return 2 * min(self.weights, self.residuals) ** 2 * _ITEM, (self._claimed + more) * _ITEM


def _size(nbytes: float) -> str:
    return f"{nbytes / 2**20:,.1f} MiB"
