"""Agreement across the ranks of a process group."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchprox._core import chunks, tensors
from torchprox._core.tensors import Vector, is_sharded


@dataclass(frozen=True)
class Ranks:
    """The ranks that take a step together: only this one, if there is no process group."""

    group: "dist.ProcessGroup | None" = None
    enabled: bool = True

    def __deepcopy__(self, memo: dict[int, Any]) -> "Ranks":
        return self  # a process group is a live connection

    @property
    def size(self) -> int:
        if not (self.enabled and dist.is_available() and dist.is_initialized()):
            return 1
        size = dist.get_world_size(self.group)
        if size < 0:
            raise ValueError("This rank is not in process_group. Pass a group that it belongs to.")
        return size

    @property
    def rank(self) -> int:
        return dist.get_rank(self.group) if self.size > 1 else 0

    def sum_(self, tensor: Tensor) -> Tensor:
        if self.size > 1:
            sent = self._sendable(tensor)
            dist.all_reduce(sent, group=self.group)
            if sent is not tensor:
                tensor.copy_(sent)
        return tensor

    def gather(self, value: Any, device: torch.device) -> list[Any]:
        """Every rank's value, on every rank."""
        values = [value] * self.size
        if self.size > 1:
            # NCCL sends objects from the current device, which a plain loop may never have set.
            with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
                dist.all_gather_object(values, value, group=self.group)
        return values

    def all_gather(self, buffer: Tensor) -> Vector:
        """Every rank's flat buffer, all of one length."""
        if self.size == 1:
            return [buffer]
        sent = self._sendable(buffer)
        received = sent.new_empty(self.size, len(sent))
        dist.all_gather(list(received.unbind()), sent, group=self.group)
        return list(received.to(buffer.device).unbind())

    def all_to_all(self, buffer: Tensor, outgoing: list[int], incoming: list[int]) -> Vector:
        """What each rank has sent to this one. The lists give the lengths, by rank."""
        if self.size == 1:
            return [buffer]
        sent = self._sendable(buffer)
        received = sent.new_empty(sum(incoming))
        dist.all_to_all_single(received, sent, incoming, outgoing, group=self.group)
        return list(received.to(buffer.device).split(incoming))

    @torch.no_grad()
    def copy_from_first_(self, x: Vector) -> None:
        """Broadcast the first rank's values, packed into buffers of bounded size."""
        x = [tensors.plain(tensor.detach()) for tensor in x]
        for batch in chunks.batches(x) if self.size > 1 else ():
            own = chunks.views(x, batch)
            buffer = self._sendable(torch.cat([part.flatten() for part in own]))
            dist.broadcast(buffer.view(torch.uint8), group=self.group, group_src=0)
            parts = buffer.split([part.numel() for part in own])
            tensors.copy_(own, [new.view(old.shape) for new, old in zip(parts, own, strict=True)])

    def share(self, param: Tensor) -> float:
        """The weight of this rank's copy in a sum over ranks that counts each element once."""
        shards = 1
        if is_sharded(param):
            sharded: Any = param
            for axis, placement in enumerate(sharded.placements):
                shards *= 1 if placement.is_replicate() else sharded.device_mesh.size(axis)
            if shards > self.size:
                raise ValueError(
                    f"A parameter is sharded over {shards} ranks, but the optimizer spans "
                    f"{self.size}. Leave sync_ranks and process_group at their defaults."
                )
        return shards / self.size

    def require_equal(self, settings: dict[str, Any], device: torch.device) -> None:
        """Raise on every rank if any setting differs between ranks."""
        gathered = self.gather(settings, device)
        for name, value in settings.items():
            values = [other.get(name) for other in gathered]
            if any(other != value for other in values):
                raise ValueError(
                    f"Ranks disagree on {name}: {values}, in rank order. They would fall out of "
                    f"step, so give every rank the same {name}."
                )

    @property
    def takes_cpu_tensors(self) -> bool:
        return "cpu:" in dist.get_backend_config(self.group)

    def _sendable(self, tensor: Tensor) -> Tensor:
        """Offloaded weights, and all of them after a fit, are on the CPU, which NCCL refuses."""
        if tensor.is_cpu and not self.takes_cpu_tensors:
            return tensor.to(dist.get_backend_config(self.group).partition(":")[0])
        return tensor


ALONE = Ranks(enabled=False)
