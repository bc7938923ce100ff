"""The linear algebra of a damped Gauss-Newton step."""

import math

import torch
from torch import Tensor

from torchprox._jacobian.matrix import Jacobian

_FIRST_DAMPING = 1e-3
"""Times the largest diagonal element: Marquardt's choice."""


class DampedSystem:
    """Minimises ‖r + Jv‖²/2 + ⟨e, v⟩ + ⟨v, (Q + damping)v⟩/2 for any r and e.

    It factorises JᵀJ or JJᵀ, whichever is smaller. To raise the damping it scales the whole
    diagonal, so that neither has to be formed again.

    Args:
        quadratic: Q's diagonal, which is positive.
        damping: None for a first guess.

    Attributes:
        damping: what it has taken: more than was asked, if rounding left the matrix indefinite.
        size: J's Frobenius norm, roughly.
    """

    def __init__(self, jacobian: Jacobian, quadratic: Tensor, damping: float | None) -> None:
        self._jacobian, self._by_residuals = jacobian, jacobian.count < len(quadratic)
        softest, asked = float(quadratic.min()), damping or 0.0
        self._shares = (softest + asked) / (quadratic + asked)
        matrix = (jacobian.kernel if self._by_residuals else jacobian.gram)(self._shares.sqrt())
        diagonal = matrix.diagonal().clone()
        largest, self.size = float(diagonal.max()), math.sqrt(diagonal.sum())
        if not math.isfinite(self.size):
            raise FloatingPointError(
                "The residuals' Jacobian is not finite, though the gradient is, so nothing was "
                "changed. Scale the residuals down, or take solvers.LBFGS."
            )
        self.damping = _FIRST_DAMPING * largest if damping is None else damping
        while not self._factorise(matrix, diagonal, softest + self.damping):
            self.damping = 10 * max(self.damping, torch.finfo(matrix.dtype).eps * largest)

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
