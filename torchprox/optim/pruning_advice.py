"""Notices groups that would prune what users seldom mean to: vectors, or the wrong axis."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torch import Tensor, nn

from torchprox._core import Group
from torchprox.optim.groups import stored_inputs_first
from torchprox.prox._pruning import NofM, Pruning

_USE_GROUPS = "Give the optimizer torchprox.param_groups(model, prox=...), and no prox of its own"


def warn_of_vectors(group: Group, groups: list[Group]) -> None:
    """An operator that is passed to the constructor reaches every group that has no other."""
    prox = group.get("prox")
    if _is_mixed(prox, (p for each in groups if each.get("prox") is prox for p in each["params"])):
        warnings.warn(
            f"{prox} will prune biases or normalisation gains along with the matrices. "
            f"{_USE_GROUPS}. To prune vectors too, give them a group and an operator of their own.",
            stacklevel=2,
        )


@contextmanager
def about_vectors_on_error(prox: object, params: list[Tensor]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if _is_mixed(prox, params):
            raise ValueError(f"{error} {_USE_GROUPS}.") from None
        raise


def warn_of_axis(prox: object, params: list[Tensor], model: nn.Module | None) -> None:
    is_default = isinstance(prox, NofM) and prox.dim == 1
    if is_default and model is not None and not stored_inputs_first(model).isdisjoint(params):
        warnings.warn(
            f"{prox} runs along the outputs of a layer that stores its inputs first, such as "
            f"GPT-2's Conv1D, where sparse kernels cannot use it. {_USE_GROUPS}.",
            stacklevel=2,
        )


def _is_mixed(prox: object, params: Iterable[Tensor]) -> bool:
    if not isinstance(prox, Pruning):
        return False
    shaped = (p for p in params if p.requires_grad and not nn.parameter.is_lazy(p))
    return len({param.ndim > 1 for param in shaped}) > 1
