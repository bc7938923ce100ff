"""The one thing that an optimizer must know of trainers: when it runs there unattended."""

import traceback
import warnings
from functools import partial

from torchprox._core import Closure, Group, Ranks, Totals, tensors
from torchprox.optim.algorithm import Algorithm
from torchprox.optim.proximal.averaging import keeps_average

_ADD_IT = "Trainer(callbacks=[torchprox.lightning.ProxCallback()])"
_ATTACH = "torchprox.huggingface.attach(trainer)"


def comes_from_lightning(closure: Closure | None) -> bool:
    return isinstance(closure, partial) and getattr(closure.func, "__name__", "") == "_wrap_closure"


def ask_for_callback(algorithm: Algorithm, groups: list[Group]) -> None:
    if algorithm.reevaluates or algorithm.needs_whole_batch:
        name = groups[0]["optimizer"]
        raise RuntimeError(f"{name} needs its callback in Lightning. Add it:\n\n    {_ADD_IT}\n")
    if Totals.read(groups).step == 0 and (missing := _missing_from_weights(algorithm, groups)):
        warnings.warn(
            f"Without {_ADD_IT}, validation, checkpoints and the final weights will not have the "
            f"{missing} applied.",
            stacklevel=2,
        )


def comes_from_hugging_face() -> bool:
    modules = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return "transformers.trainer" in modules


def ask_to_attach(algorithm: Algorithm, groups: list[Group]) -> None:
    name = groups[0]["optimizer"]
    if algorithm.reevaluates:
        raise ValueError(
            f"{name} evaluates the loss several times a step, and transformers.Trainer does not "
            f"call step(closure). Before trainer.train(), call {_ATTACH}."
        )
    is_sharded = any(tensors.is_sharded(param) for group in groups for param in group["params"])
    if algorithm.layout.is_spread and Ranks().size > 1 and not is_sharded:
        raise ValueError(
            "Under distribute=True every rank must save the state, and transformers.Trainer would "
            f"hang at its first checkpoint. Before trainer.train(), call {_ATTACH}."
        )
    if missing := _missing_from_weights(algorithm, groups):
        warnings.warn(
            f"Without {_ATTACH}, checkpoints and the final weights may not have {name}'s {missing} "
            "applied.",
            stacklevel=2,
        )


def _missing_from_weights(algorithm: Algorithm, groups: list[Group]) -> str | None:
    if algorithm.has_prox(groups):
        return "prox"
    return "average" if keeps_average(groups) else None
