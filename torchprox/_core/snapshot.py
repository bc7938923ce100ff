"""What a forward pass changes on the side: random generators, buffers and metrics."""

import random
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torchprox._core import tensors

_METRIC_BOOKKEEPING = ("_update_count", "_computed", "_forward_cache")
_REWINDS: dict[type, Callable[[Any], Callable[[], Any]]] = {
    torch.Generator: lambda own: partial(own.set_state, own.get_state()),
    random.Random: lambda own: partial(own.setstate, own.getstate()),
    np.random.RandomState: lambda own: partial(own.set_state, own.get_state()),
    np.random.Generator: lambda own: partial(
        setattr, own.bit_generator, "state", own.bit_generator.state
    ),
}
"""For each kind of generator that a module may hold, how to get back to where it is now."""
_STATEFUL = {Tensor, tuple, *_REWINDS}
"""The types of the attributes that a snapshot looks at."""


@dataclass(frozen=True)
class Generators:
    """The global generators of Python, NumPy, torch and each given accelerator."""

    python: Any
    numpy: Any
    cpu: Tensor
    accelerators: dict[torch.device, Tensor]

    @classmethod
    def capture(cls, devices: Iterable[torch.device]) -> "Generators":
        accelerators = {
            device: torch.get_device_module(device).get_rng_state(device)
            for device in devices
            if device.type not in ("cpu", "meta")
        }
        numpy = np.random.get_state(legacy=False)
        return cls(random.getstate(), numpy, torch.get_rng_state(), accelerators)

    def to_primitives(self) -> dict[str, Any]:
        """A form that ``torch.load(weights_only=True)`` accepts."""
        return {
            "python": self.python,
            "numpy": tree_map_only(np.ndarray, np.ndarray.tolist, self.numpy),
            "cpu": self.cpu,
            "accelerators": {device.type: state for device, state in self.accelerators.items()},
        }

    @classmethod
    def from_primitives(cls, saved: dict[str, Any], device: torch.device) -> "Generators":
        state = saved["accelerators"].get(device.type)
        accelerators = {} if state is None else {device: state}
        return cls(saved["python"], saved["numpy"], saved["cpu"], accelerators)

    def restore(self) -> None:
        random.setstate(self.python)
        if self.numpy["bit_generator"] == "MT19937" and hasattr(
            key := self.numpy["state"]["key"], "tolist"
        ):
            self.numpy["state"]["key"] = key.tolist()  # which NumPy reads many times faster
        np.random.set_state(self.numpy)
        torch.set_rng_state(self.cpu)
        for device, state in self.accelerators.items():
            torch.get_device_module(device).set_rng_state(state, device)


class Snapshot:
    """Generators, buffers, tensor attributes and torchmetrics state, to put back at any time.

    Values go back into the tensors they came from, and those back under their names, because a
    module may update a buffer in place or assign a new one.
    """

    def __init__(self, modules: Iterable[nn.Module], devices: Iterable[torch.device]) -> None:
        self._generators = Generators.capture(devices)
        self._own_generators: list[Callable[[], Any]] = []
        self._assigned: list[tuple[Any, str, Any]] = []
        self._numbers: dict[int, tuple[dict[str, Any], dict[str, Any]]] = {}
        """By a tensor's owner, the attributes of its module, now and as they were."""
        self._metrics: list[tuple[dict[str, Any], str, Any]] = []
        values: list[Any] = []
        for module in modules:
            buffers, attributes = module._buffers, vars(module)
            if (
                not buffers
                and _STATEFUL.isdisjoint(map(type, attributes.values()))
                and "_defaults" not in attributes
            ):
                continue
            known = len(self._assigned)
            named = [(buffers, name, b) for name, b in buffers.items() if b is not None]
            if "_update_count" in attributes and "_defaults" in attributes:
                names = (*attributes["_defaults"], *_METRIC_BOOKKEEPING)
                self._metrics += [(attributes, name, attributes.get(name)) for name in names]
            else:
                self._note_attributes(attributes)
            self._assigned += named
            if len(self._assigned) > known:
                self._numbers[id(buffers)] = self._numbers[id(attributes)] = (
                    attributes,
                    {**attributes},
                )
            values += [buffer for _, _, buffer in named]
        values += [value for _, _, value in self._metrics]
        self._lists = [(value, list(value)) for value in values if isinstance(value, list)]
        live = [tensors.local(value) for value in values if _is_writable(value)]
        self._tensors = list(zip(live, tensors.clone(live) if live else [], strict=True))

    def restore(self, *, generators: bool = True) -> None:
        if generators:
            self._generators.restore()
            for rewind in self._own_generators:
                rewind()
        # A buffer whose shape changed is a cache that grew, and its module relies on the new one.
        for owner, name, buffer in self._assigned:
            current = owner[name] if name in owner else None  # noqa: SIM401 (TorchScript has no get)
            if current is not buffer and _shapes(current) == _shapes(buffer):
                owner[name] = buffer
                live, saved = self._numbers[id(owner)]  # such as the key of a cache
                live.update({key: old for key, old in saved.items() if _is_key(old)})
        for owner, name, value in self._metrics:
            owner[name] = value
        for items, saved_items in self._lists:
            items[:] = saved_items
        if pairs := [(live, saved) for live, saved in self._tensors if live.shape == saved.shape]:
            tensors.put_back_([live for live, _ in pairs], [saved for _, saved in pairs])

    def rewind_accelerators(self) -> None:
        """cuDNN's recurrent nets draw their dropout from a generator only after it has been set."""
        if self._generators.accelerators:
            self._generators.restore()

    def _note_attributes(self, attributes: dict[str, Any]) -> None:
        for name, value in attributes.items():
            if (kind := type(value)) in (Tensor, tuple):  # such as a recurrent net's hidden state
                self._assigned += [(attributes, name, value)] if _shapes(value) else []
            elif kind in _REWINDS:
                self._own_generators.append(_REWINDS[kind](value))


def _is_key(value: Any) -> bool:
    is_tuple = isinstance(value, tuple) and all(map(_is_key, value))
    return is_tuple or isinstance(value, int | float | str | torch.dtype | torch.device)


def _shapes(value: Any) -> list[torch.Size]:
    parts = value if isinstance(value, tuple) else (value,)
    return [part.shape for part in parts if isinstance(part, Tensor)]


def _is_writable(value: Any) -> bool:
    if not isinstance(value, Tensor) or nn.parameter.is_lazy(value):
        return False
    if value.layout != torch.strided or value.is_inference():
        return False
    return value.is_contiguous() or 0 not in value.stride()
