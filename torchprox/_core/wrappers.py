"""Finds the wrappers around a model or an optimizer, most of which leave no mark on either."""

import gc
from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn

from torchprox._core import tensors


def instances(*class_names: str) -> list[Any]:
    """All live objects of these classes. By name, so that none of them has to be imported."""
    classes, pending = {object}, [object]
    while pending:
        found = set(type.__subclasses__(pending.pop())) - classes
        classes |= found
        pending += found
    kinds = {kind for kind in classes if any(b.__name__ in class_names for b in kind.__mro__)}
    return [item for item in gc.get_referrers(*kinds) if type(item) in kinds] if kinds else []


def ddp_around(params: Iterable[Tensor]) -> list[nn.Module]:
    ours = set(params)
    built = (ddp for ddp in instances("DistributedDataParallel") if hasattr(ddp, "reducer"))
    return [ddp for ddp in built if not ours.isdisjoint(ddp.parameters())]


def modules_around(params: Iterable[Tensor]) -> nn.Module:
    """All live modules that hold any of these parameters, at any depth."""
    ours = set(params)
    live = (item for item in gc.get_objects() if issubclass(type(item), nn.Module))
    built = (module for module in live if "_modules" in vars(module))
    return nn.ModuleList(module for module in built if not ours.isdisjoint(module.parameters()))


def reshard(params: list[Tensor], model: nn.Module | None) -> None:
    """Make FSDP2 gather these weights anew: after a forward pass alone it keeps what it had."""
    if any(map(tensors.is_sharded, params)):
        for module in instances("FSDPModule") if model is None else model.modules():
            if hasattr(module, "reshard") and hasattr(module, "unshard"):
                module.reshard()  # type: ignore[operator]
