"""Why an inner loop ended."""

from enum import StrEnum


class StopReason(StrEnum):
    """Why a solve ended."""

    RELATIVE_TOLERANCE = "relative_tolerance"
    ABSOLUTE_TOLERANCE = "absolute_tolerance"
    EXACT = "exact"
    STATIONARY = "stationary"
    """No step can gain more than rounding hides: a minimum, to this precision."""
    HELD_BACK = "held_back"
    """The subproblem is solved, but its proximal term keeps a parameter from fitting the loss."""
    BUDGET = "budget"
    STALLED = "stalled"
    """Further steps are too small to change the weights in this precision."""
    MODEL_STEP = "model_step"
    """A step on a model of the loss, whose accuracy nothing measured."""
    NON_FINITE = "non_finite"
    """The step was skipped, since its first loss or gradient was not finite."""
    NO_GRADIENT = "no_gradient"
    """The step was skipped, since the closure declined the batch or nothing is trainable."""
    UNDONE = "undone"
    """The step went back to the anchor, since the one before it had raised the loss."""

    @property
    def converged(self) -> bool | None:
        """Whether the solve is as accurate as asked, or None if nothing was asked."""
        if self in (self.MODEL_STEP, self.NO_GRADIENT, self.UNDONE):
            return None
        return self in (
            self.RELATIVE_TOLERANCE,
            self.ABSOLUTE_TOLERANCE,
            self.EXACT,
            self.STATIONARY,
        )
