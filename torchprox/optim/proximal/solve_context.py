"""Gives a built-in solver its part of the run's state, as drafts of the step."""

from functools import partial

from torchprox._core import Step, Vector, tensors
from torchprox.solvers._context import SearchState, SolveContext

_MOMENTUM = "momentum_buffer"


def context_of(step: Step, warned: set[str], needs_exact_prox: bool) -> SolveContext:
    return SolveContext(
        seed=step.seed("solver"),
        maximizes=bool(step.options.get("maximize")),
        needs_exact_prox=needs_exact_prox,
        name_of=partial(_name_of, step),
        search_state=partial(step.run_state, SearchState),
        momentum=partial(_momentum, step),
        keep_momentum=lambda values: step.on_commit(partial(_store_momentum, step, values)),
        warned=warned,
    )


def _name_of(step: Step, index: int) -> str:
    param, group = step.weights.params[index], step.weights.group_of(index)
    known = list(zip(group.get("param_names", ()), group["params"], strict=False))
    known += step.model.named_parameters() if step.model is not None else ()
    return next((name for name, other in known if other is param), f"parameter {index}")


def _momentum(step: Step) -> Vector | None:
    buffers = step.state(_MOMENTUM)
    return None if any(buffer is None for buffer in buffers) else buffers


def _store_momentum(step: Step, values: Vector) -> None:
    for param, state in zip(step.weights.params, step.weights.states, strict=True):
        if _MOMENTUM not in state:
            state[_MOMENTUM] = tensors.new_buffer(param)
    tensors.copy_(step.state(_MOMENTUM), values)
