"""The linear algebra of a damped Gauss-Newton step."""

import math

import torch
from torch import Tensor

from torchprox._jacobian.matrix import Jacobian


class DampedSystem:
    """Minimises ‖r + Jv‖²/2 + ⟨e, v⟩ + ⟨v, (Q + damping)v⟩/2 for any r and e.

    It factorises JᵀJ or JJᵀ, whichever is smaller. To raise the damping it scales the whole
    diagonal, so that neither has to be formed again.

    Args:
        quadratic: Q's diagonal, which is not negative.

    Attributes:
        damping: what it has taken: more than was asked, if rounding left the matrix indefinite.
    """

    def __init__(self, jacobian: Jacobian, quadratic: Tensor, damping: float) -> None:
        self._jacobian, self._by_residuals = jacobian, jacobian.count < len(quadratic)
        softest, eps = float(quadratic.min()), torch.finfo(quadratic.dtype).eps
        if not softest + damping:  # JJᵀ has to be divided by something.
            damping = eps**2 * float(jacobian.column_squares().max()) or 1.0
        self._shares = (softest + damping) / (quadratic + damping)
        matrix = (jacobian.kernel if self._by_residuals else jacobian.gram)(self._shares.sqrt())
        diagonal = matrix.diagonal().clone()
        self.damping = damping
        while not self._factorise(matrix, diagonal, softest + self.damping):
            self.damping = 10 * max(self.damping, eps * float(diagonal.max()))
            if not math.isfinite(self.damping):
                raise FloatingPointError(
                    "The Gauss-Newton system has overflowed, so nothing was changed. Scale the "
                    "residuals down, or take solvers.LBFGS."
                )

    def solve(self, residuals: Tensor, rest: Tensor | None = None) -> Tensor:
        """v, for these r and e."""
        jacobian, shares = self._jacobian, self._shares
        if not self._by_residuals:
            gradient = jacobian.vjp(residuals) + (0 if rest is None else rest)
            return -shares.sqrt() * self._inverse(shares.sqrt() * gradient)
        drift = torch.zeros_like(shares) if rest is None else -shares * rest / self._shift
        left_over = residuals if rest is None else residuals + jacobian.jvp(drift)
        return drift - shares * jacobian.vjp(self._inverse(left_over))

    def _factorise(self, matrix: Tensor, diagonal: Tensor, shift: float) -> bool:
        matrix.diagonal().copy_(diagonal + shift)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            self._factor, self._shift = factor, shift
        return not failed

    def _inverse(self, vector: Tensor) -> Tensor:
        # cholesky_solve would copy the factor.
        half = torch.linalg.solve_triangular(self._factor, vector[:, None], upper=False)
        return torch.linalg.solve_triangular(self._factor.T, half, upper=True)[:, 0]
