"""Parameter groups by the kind of layer."""

from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

from torch import Tensor, nn

from torchprox._core import checks
from torchprox.prox import GroupLasso, NofM, ProxOperator, Simplex, Sparsity

_SPARED = (nn.Embedding, nn.EmbeddingBag, nn.LayerNorm, nn.RMSNorm)
"""Tables, and the normalisation layers whose weights may have several dimensions."""
_TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
_WITH_AXIS = (GroupLasso, NofM, Simplex, Sparsity)


def param_groups(
    model: nn.Module,
    *,
    weight_decay: float = 0.0,
    prox: ProxOperator | None = None,
    exclude: Sequence[str] = (),
) -> list[dict[str, Any]]:
    """Groups in which only the layers' weight matrices and kernels get decay and a prox.

    Biases, normalisation layers, embedding tables and whatever is tied to a table get neither.
    Frozen parameters are left out. The groups hold the parameters' names, for the dashboard.

    Args:
        model: the model, with the layers that it will train frozen or unfrozen already.
        weight_decay: for the matrices and kernels. It replaces the optimizer's own.
        prox: for the same. Its ``dim``, if it has one, is read as for ``nn.Linear``: 0 for the
            outputs and 1 for the inputs. Layers that store their inputs first, as transposed
            convolutions and GPT-2's ``Conv1D`` do, get a group with the other axis. Other weights
            with three axes, such as stacked experts, have no usual order and are refused.
        exclude: more parameters that get neither, by the name of one or of a module that holds
            them. ``*`` matches any characters.

    Examples:
        >>> groups = torchprox.param_groups(model, prox=torchprox.prox.Sparsity(0.9, steps=600))
        >>> optimizer = torchprox.ProxSOAP(groups)
    """
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"param_groups needs the model itself to tell its layers, not {type(model).__name__}."
        )
    checks.NON_NEGATIVE.check("weight_decay", weight_decay)
    prox, transposed = _for_both_orders(prox)
    excluded = _excluded(model, exclude) | _params_of(model, _SPARED)
    inputs_first = stored_inputs_first(model) if transposed is not prox else set()
    in_containers = _params_of(model, (nn.ParameterDict, nn.ParameterList))

    def group(decay: float, operator: ProxOperator | None) -> dict[str, Any]:
        # A prox of None would replace the constructor's, such as the Consensus of local training.
        return {"params": [], "weight_decay": decay} | ({} if prox is None else {"prox": operator})

    groups = [group(weight_decay, prox), group(weight_decay, transposed), group(0.0, None)]
    for name, param in model.named_parameters():
        if param.requires_grad:
            # A container's keys say nothing: those of peft are the adapters' names.
            telling = name.rpartition(".")[0] if param in in_containers else name
            is_matrix = param not in excluded and _is_layer_weight(telling, param)
            groups[int(param in inputs_first) if is_matrix else 2]["params"].append((name, param))
    if prox is not None and not (groups[0]["params"] or groups[1]["params"]):
        raise ValueError(
            f"No trainable weight matrix or kernel is left for {prox}. Unfreeze a layer, or "
            "exclude fewer."
        )
    if transposed is not prox:
        _refuse_unknown_axes(model, groups[0]["params"])
    return [each for each in groups if each["params"]]


def stored_inputs_first(model: nn.Module) -> set[Tensor]:
    """The weights whose first dimension counts their layer's inputs."""
    return {
        param
        for module in model.modules()
        if isinstance(module, _TRANSPOSED) or _is_hugging_faces_conv1d(module)
        for param in module.parameters()
        if not nn.parameter.is_lazy(param) and param.ndim > 1
    }


def _params_of(model: nn.Module, kinds: tuple[type[nn.Module], ...]) -> set[Tensor]:
    return {p for each in model.modules() if isinstance(each, kinds) for p in each.parameters()}


def _refuse_unknown_axes(model: nn.Module, weights: list[tuple[str, Tensor]]) -> None:
    kernels = _params_of(model, (nn.Conv1d,))
    for name, param in weights:
        if param.ndim == 3 and param not in kernels:
            raise ValueError(
                f"{name} has shape {tuple(param.shape)}, and nothing tells which axis counts its "
                "inputs. Name such weights in exclude=, and add a group for them whose prox has "
                "their dim."
            )


def _is_hugging_faces_conv1d(module: nn.Module) -> bool:
    return hasattr(module, "nf") and "Conv1D" in (base.__name__ for base in type(module).__mro__)


def _is_layer_weight(name: str, param: Tensor) -> bool:
    if nn.parameter.is_lazy(param):
        raise ValueError(f"{name} has no shape yet. Run the lazy module once before param_groups.")
    # Position tables, class tokens and attention biases are plain parameters, known by name alone.
    is_table = any(word in name.rpartition(".")[2] for word in ("embed", "token", "pos_", "bias"))
    is_gain = name.endswith(("weight_g", "original0"))  # under weight normalisation
    return param.ndim > 1 and not (is_table or is_gain or _is_row(param, name))


def _is_row(param: Tensor, name: str) -> bool:
    """A gain or a scale that has axes of length one so that it broadcasts."""
    return param.numel() == max(param.shape) and "weight" not in name.rpartition(".")[2]


def _excluded(model: nn.Module, patterns: Sequence[str]) -> set[Tensor]:
    named = list(model.named_parameters(remove_duplicate=False))
    found: set[Tensor] = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        matches = {p for n, p in named if fnmatchcase(n, pattern) or fnmatchcase(n, f"{pattern}.*")}
        if not matches:
            raise ValueError(
                f"exclude has {pattern!r}, which matches no parameter. Take a name from "
                "model.named_modules() or named_parameters(), with * for any characters."
            )
        found |= matches
    return found


def _for_both_orders(prox: ProxOperator | None) -> tuple[ProxOperator | None, ProxOperator | None]:
    """The operators for layers that store their outputs first, and their inputs."""
    if not isinstance(prox, _WITH_AXIS) or prox.dim is None or not -2 <= prox.dim < 2:
        return prox, prox
    dim = prox.dim % 2
    return prox if dim == prox.dim else replace(prox, dim=dim), replace(prox, dim=1 - dim)
