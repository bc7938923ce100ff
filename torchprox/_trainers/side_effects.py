"""The Python side effects of ``training_step``: those that can be undone, and those that cannot.

The search covers the attributes of its owner and of all submodules, the global and enclosing
variables that the owner's methods name, and what these hold.
"""

import inspect
import operator
import pickle
import random
from collections import deque
from collections.abc import Iterable, Iterator, Set
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchprox._core.edits import checksums
from torchprox._core.snapshot import Snapshot

_DEPTH, _ITEMS, _BYTES = 4, 32, 2**20
"""How far into objects, containers and arrays the search goes. What lies beyond is mostly data."""
_HUGGING_FACE = ("transformers", "accelerate", "datasets", "peft", "tokenizers")
_LIGHTNING = ("lightning", "pytorch_lightning", "torchmetrics")
_FRAMEWORKS = ("torch", "torchprox", "logging", *_HUGGING_FACE, *_LIGHTNING)
"""Packages whose objects a Snapshot covers, or a replay leaves alone."""
_CONCURRENT = ("queue", "threading", "multiprocessing", "concurrent")
_GENERATORS = (torch.Generator, random.Random, np.random.Generator, np.random.RandomState)
_CONTAINERS = (dict, list, set, deque)


class Scope(NamedTuple):
    """Where a ``training_step`` may keep things."""

    owner: object
    """The object whose method it is."""
    model: nn.Module
    device: torch.device
    built_in: Set[str]
    """The attributes, of the owner or of any module, that only its framework touches."""

    @property
    def model_name(self) -> str:
        return "self" if self.owner is self.model else "model"

    def owners(self) -> dict[str, object]:
        """The owner and the modules, by name. A Snapshot covers torchmetrics."""
        modules = self.model.named_modules(prefix=self.model_name)
        return {"self": self.owner} | {n: m for n, m in modules if "_defaults" not in vars(m)}

    def attributes(self, owner: object) -> dict[str, Any]:
        built_in = self.built_in if owner is self.owner or isinstance(owner, nn.Module) else ()
        return {name: value for name, value in vars(owner).items() if name not in built_in}


class PythonSnapshot(Snapshot):
    """A snapshot that also puts back counters, lists and the like."""

    def __init__(self, scope: Scope) -> None:
        super().__init__(scope.model.modules(), [scope.device])
        found = [value for _, value in _reachable(scope)]
        self._containers = [(c, _contents(c)) for c in found if isinstance(c, _CONTAINERS)]
        owners = (*scope.owners().values(), *filter(_is_plain_object, found))
        self._attributes = [(vars(owner), scope.attributes(owner)) for owner in owners]

    def restore(self, *, generators: bool = True) -> None:
        super().restore(generators=generators)
        for live, saved in self._attributes:  # A new attribute stays, since it is mostly a cache.
            live.update(saved)
        for container, saved_items in self._containers:
            items = _contents(container)
            if len(items) != len(saved_items) or any(map(operator.is_not, items, saved_items)):
                _refill(container, saved_items)


class LastingChanges:
    """Made before a call, it tells afterwards what changed that no snapshot would put back."""

    def __init__(self, scope: Scope) -> None:
        self._watched = dict([*scope.model.named_parameters(scope.model_name), *_reachable(scope)])
        self._fingerprints = {name: _fingerprint(x) for name, x in self._watched.items()}
        self._kind = type(scope.owner)
        self._variables = list(_outer_variables(self._kind))

    def find(self) -> str | None:
        """The name of one such thing."""
        now = (value for _, value in _outer_variables(self._kind))
        for (name, old), new in zip(self._variables, now, strict=False):
            if new is not old:
                return name
        watched = self._watched.items()
        return next((n for n, x in watched if _fingerprint(x) != self._fingerprints[n]), None)


def _reachable(scope: Scope) -> Iterator[tuple[str, Any]]:
    seen = {id(scope.owner), *map(id, scope.model.modules())}

    def walk(items: Iterable[tuple[str, Any]], depth: int) -> Iterator[tuple[str, Any]]:
        for name, value in items:
            if id(value) not in seen:
                seen.add(id(value))
                yield name, value
                if depth:
                    yield from walk(((name + key, x) for key, x in _parts(value)), depth - 1)

    for prefix, owner in scope.owners().items():
        attributes = scope.attributes(owner).items()
        if isinstance(owner, nn.Module):  # whose own generators a Snapshot rewinds
            seen.update(id(value) for _, value in attributes if isinstance(value, _GENERATORS))
        yield from walk(((f"{prefix}.{name}", value) for name, value in attributes), _DEPTH)
    yield from walk(_outer_variables(type(scope.owner)), _DEPTH)


def _parts(value: Any) -> Iterable[tuple[str, Any]]:
    if isinstance(value, nn.Module):  # one that is no submodule
        return [(f".{key}", x) for key, x in (*value.named_parameters(), *value.named_buffers())]
    if isinstance(value, (*_CONTAINERS, tuple)):
        pairs = value.items() if isinstance(value, dict) else enumerate(value)
        return [(f"[{key!r}]", item) for key, item in islice(pairs, _ITEMS)]
    return [(f".{key}", x) for key, x in vars(value).items()] if _is_plain_object(value) else ()


def _fingerprint(value: Any) -> Any:
    """Equal for as long as a value that no snapshot copies stays the same."""
    if isinstance(value, Tensor):
        # A version counter would miss what is written through .data, as to a teacher's weights.
        with suppress(RuntimeError, ValueError):  # a sparse, lazy or quantised tensor
            return checksums([value]).item()
    if isinstance(value, np.ndarray) and value.nbytes <= _BYTES:
        return value.tobytes()
    if isinstance(value, torch.Generator):
        return value.get_state().numpy().tobytes()
    if isinstance(value, _GENERATORS):
        return pickle.dumps(value)
    is_opaque = isinstance(value, Iterator) or type(value).__name__ == "SummaryWriter"
    return object() if is_opaque or _package(type(value)) in _CONCURRENT else None


def _outer_variables(kind: type) -> Iterator[tuple[str, Any]]:
    for base in (base for base in kind.__mro__ if _package(base) not in _FRAMEWORKS):
        for method in filter(inspect.isfunction, vars(base).values()):
            with suppress(ValueError, TypeError):  # as for a variable that is not assigned yet
                variables = inspect.getclosurevars(inspect.unwrap(method))
                yield from {**variables.globals, **variables.nonlocals}.items()


def _is_plain_object(value: Any) -> bool:
    is_special = isinstance(value, (type, Tensor, nn.Module, Iterator, *_GENERATORS))
    is_foreign = _package(type(value)) in ("builtins", *_FRAMEWORKS, *_CONCURRENT)
    return not (is_special or is_foreign or inspect.ismodule(value)) and hasattr(value, "__dict__")


def _package(kind: type) -> str:
    return str(kind.__module__).partition(".")[0]


def _contents(container: Any) -> list[Any]:
    """A dictionary's keys are followed by its values."""
    return [*container, *(container.values() if isinstance(container, dict) else ())]


def _refill(container: Any, items: list[Any]) -> None:
    container.clear()
    if isinstance(container, dict):
        for key, value in zip(items, items[len(items) // 2 :], strict=False):
            container[key] = value
    else:
        (container.update if isinstance(container, set) else container.extend)(items)
