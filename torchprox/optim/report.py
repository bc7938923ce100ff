"""What a step did."""

from dataclasses import dataclass, field

from torch import Tensor

from torchprox._core.stop_reason import StopReason


@dataclass(frozen=True, kw_only=True)
class StepReport:
    """An optimizer's ``last_step``. A figure that the method does not have is None.

    Metrics marked † cost an extra pass over the weights where a step does not yield them anyway.
    They are then None until ``optimizer.enable_diagnostics()``.

    Attributes:
        loss: the batch's loss before the step, on this rank.
        evaluations: gradient evaluations in this step. A full pass counts one for each batch.
        gradient_evaluations: the same, in all steps so far.
        jacobian_evaluations: Jacobians that ``solvers.GaussNewton`` has built, in all steps so far.
            Each comes on top of a gradient evaluation.
        jacobian_passes: the backward passes that one of them took in this step. On the fast path
            these are a few for each ``mean_square``.
        damping: what that solver added to 1/γ in its last iteration.
        fitted_loss: after a step of that solver on a large problem, the loss as the residuals that
            it last fitted show it.
        held_out_loss: as those show it that it did not fit. If it fitted all of them, and they are
            new in each step, this is the loss before the step.
        inner_iterations: steps that the inner loop accepted.
        stop_reason: why the inner loop ended, or why the step was skipped.
        residual: γ‖∇Ψ‖ at the solver's point. On a convex loss it bounds the distance from there
            to the exact prox.
        step_distance: † how far the weights moved.
        effective_lr: † ``step_distance`` over the norm of the (corrected) gradient.
        step_sizes: the step size of each parameter, in the layout of ``param_groups``. It is the
            ``lr`` at which AdamW would take that step: 0 for a parameter that did not move.
        group_step_sizes: for each group, their root mean square over the elements that moved.
        gradient_change: in a step that calibrates, the share of its norm by which the last trial
            step changed the batch's gradient. Good runs stay between about 0.1 and 1.
        gradient_norm: † of the batch's loss before the step.
        local_smoothness: † ‖∇f(z) − ∇f(x)‖/‖z − x‖ between the start and the solver's point, or
            that trial's.
        correction_norm: † ‖h‖.
        anchor_distance: † from the anchor to the weights before the step.
        prox_applied: whether this step applied the prox operator: a round, across ranks.
        prox_calls: how many steps have, with those forced by ``apply_prox``. Across ranks it is the
            number of all-reduces, of which a step of ``LocalLSVRP`` may take two.
        bytes_sent: the size of all that this rank has put into rounds.
        consensus_distance: † in a round, from this rank's weights to the new common ones.
        undone_steps: how often ``LocalLSVRP`` has gone back to its anchor from a higher loss.
        lr_limit: the γ to which it has backed off, while that is below ``lr``.
        missed_tolerance: solves so far that ended before reaching their tolerance.
        skipped_steps: steps so far that were skipped for a non-finite loss or gradient.
    """

    loss: Tensor | float | None = None
    evaluations: int = 0
    gradient_evaluations: int = 0
    jacobian_evaluations: int | None = None
    jacobian_passes: float | None = None
    damping: float | None = None
    fitted_loss: float | None = None
    held_out_loss: float | None = None
    inner_iterations: int | None = None
    stop_reason: StopReason | None = None
    residual: float | None = None
    step_distance: float | None = None
    effective_lr: float | None = None
    step_sizes: tuple[tuple[float, ...], ...] | None = field(default=None, repr=False)
    group_step_sizes: tuple[float, ...] | None = None
    gradient_change: float | None = None
    gradient_norm: float | None = None
    local_smoothness: float | None = None
    correction_norm: float | None = None
    anchor_distance: float | None = None
    prox_applied: bool | None = None
    prox_calls: int | None = None
    bytes_sent: int | None = None
    consensus_distance: float | None = None
    undone_steps: int | None = None
    lr_limit: float | None = None
    missed_tolerance: int = 0
    skipped_steps: int = 0

    @property
    def converged(self) -> bool | None:
        """Whether the inner loop passed its accuracy test."""
        return None if self.stop_reason is None else self.stop_reason.converged
