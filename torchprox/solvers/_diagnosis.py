"""Says why a Gauss-Newton solve has ended, and warns of what holds it back."""

import warnings

import torch

from torchprox.solvers._base import StopReason
from torchprox.solvers._iterations import Iterations
from torchprox.solvers._linear_model import LinearModel
from torchprox.solvers._problem import Problem

_LOW_CURVATURE = 1e-6
"""A curvature below this comes from a parameter's units, and no γ was meant to outweigh it."""
_LEAST_SHARE = 1e-4
"""Of the greatest effect on the residuals, for a net's free parameter to be worth a warning."""
_COARSEST_GAIN = 1e-5
"""The greatest share of Ψ that counts as no gain while steps still succeed."""


def final_reason(
    problem: Problem, walk: Iterations, reason: StopReason, has_tolerance: bool
) -> StopReason:
    """A stationary point meets any tolerance, if the solver has one."""
    model = walk.model
    if model is not None and has_tolerance and not reason.converged:
        hidden = model.resolution
        if reason is not StopReason.STALLED:  # In 16 bits that bound is far above the true noise.
            hidden = min(hidden, _COARSEST_GAIN * abs(model.point.value))
        reason = StopReason.STATIONARY if _is_stationary(model, hidden) else reason
    if model is not None and (index := _held_parameter(model)) is not None:
        problem.context.warn_once(
            "held back",
            f"The proximal term holds {problem.context.name_of(index)} back: in its units the loss "
            f"curves far less than 1/lr = {problem.proximal_curvatures[index]:.3g}, so it hardly "
            "moves. To fit it, pass lr=math.inf.",
        )
        return StopReason.HELD_BACK if reason.converged else reason
    if walk.contradicts_gradient and not reason.converged:
        problem.context.warn_once(
            "wrong gradient",
            "The loss rises where its gradient says that it falls, so GaussNewton cannot make "
            "progress. The usual cause is weights that the closure computes and detaches, as "
            "causal and robust ones are. Compute them before each step, outside of the closure.",
        )
    elif reason is StopReason.BUDGET and walk.is_held_by_other_terms:
        warnings.warn(
            "GaussNewton is held back by terms of the loss that are no mean_square, which it "
            "minimises only as fast as gradient descent. Write every square as a mean_square, "
            "outside of any compiled function; or take solvers.LBFGS.",
            RuntimeWarning,
            stacklevel=2,
        )
    return reason


def is_on_plateau(model: LinearModel | None) -> bool:
    """Whether a parameter has lost its effect, as a rate does whose exponential underflows."""
    if model is None:
        return False
    is_idle = model.column_squares == 0
    return bool(is_idle.all() or (model.is_free & is_idle).any())


def _is_stationary(model: LinearModel, hidden: float) -> bool:
    """Whether even an undamped step would gain no more than rounding hides."""
    if model.gain(model.velocity) > hidden:
        return False
    is_blind = model.sample is not None and not model.sample.is_corrected
    if is_blind or is_on_plateau(model):
        return model.all_squares <= hidden
    return model.undamped_gain() <= hidden


def _held_parameter(model: LinearModel) -> int | None:
    """The index of one that could lower the loss, but for the proximal term."""
    curvatures, low = model.column_squares, model.proximal_curvatures.clamp_max(_LOW_CURVATURE)
    is_held = (curvatures > 0) & (curvatures < low)
    if model.has_layers and curvatures.max() >= low.max():  # Any net has weights of little effect.
        is_held &= model.is_free & (model.effects > _LEAST_SHARE * model.effects.max())
    if not is_held.any():
        return None
    gains = (model.slope_without_prox().square() / (2 * curvatures)).where(is_held, 0)
    if not gains.max() > model.resolution:
        return None
    ends = torch.tensor(model.sizes).cumsum(0)
    return int((ends <= int(gains.argmax())).sum())
