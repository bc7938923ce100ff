"""Finds the wrappers around a model or an optimizer, most of which leave no mark on either."""

import gc
import sys
import sysconfig
import traceback
from typing import Any

from torch import Tensor, nn

from torchprox._core import tensors


def instances(params: list[Tensor], *class_names: str) -> list[Any]:
    """All live objects of these classes. By name, so that none of them has to be imported.

    Objects that are older than ``params`` may be missed, since they cannot have been built on them.
    """
    classes, pending = {object}, [object]
    while pending:
        found = set(type.__subclasses__(pending.pop())) - classes
        classes |= found
        pending += found
    kinds = {kind for kind in classes if any(b.__name__ in class_names for b in kind.__mro__)}
    candidates = [*gc.get_referrers(*kinds), *_frozen_objects(params)] if kinds else []
    return list({id(item): item for item in candidates if type(item) in kinds}.values())


def ddp_around(params: list[Tensor]) -> list[nn.Module]:
    ours = set(params)
    built = (ddp for ddp in instances(params, "DistributedDataParallel") if hasattr(ddp, "reducer"))
    return [ddp for ddp in built if not ours.isdisjoint(ddp.parameters())]


def modules_around(params: list[Tensor]) -> nn.Module:
    """All live modules that hold any of these parameters, at any depth."""
    ours, objects = set(params), [*gc.get_objects(), *_frozen_objects(params)]
    live = (item for item in objects if issubclass(type(item), nn.Module))
    built = (module for module in live if "_modules" in vars(module))
    return nn.ModuleList(module for module in built if not ours.isdisjoint(module.parameters()))


def reshard(params: list[Tensor], model: nn.Module | None) -> None:
    """Make FSDP2 gather these weights anew: after a forward pass alone it keeps what it had."""
    if any(map(tensors.is_sharded, params)):
        for module in instances(params, "FSDPModule") if model is None else model.modules():
            if hasattr(module, "reshard") and hasattr(module, "unshard"):
                module.reshard()  # type: ignore[operator]


def _frozen_objects(params: list[Tensor]) -> list[Any]:
    """All that the running program refers to, if ``gc.freeze()`` has hidden its model from gc."""
    if not params or not gc.get_freeze_count() or id(params[0]) in map(id, gc.get_objects()):
        return []
    # The globals of installed libraries lead to millions of objects, and to no model.
    installed = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    modules = (getattr(module, "__dict__", {}) for module in list(sys.modules.values()))
    skipped = {id(own) for own in modules if str(own.get("__file__")).startswith(installed)}
    frames = (f for top in sys._current_frames().values() for f, _ in traceback.walk_stack(top))
    pending: list[Any] = [own for frame in frames for own in (frame.f_globals, {**frame.f_locals})]
    found: dict[int, Any] = {}
    while pending:
        new = {id(x): x for x in pending if id(x) not in found and id(x) not in skipped}
        found |= new
        pending = list(filter(gc.is_tracked, gc.get_referents(*new.values())))
    return list(found.values())
