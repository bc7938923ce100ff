"""How much memory a device has left."""

import math
import os
from contextlib import suppress
from pathlib import Path

import torch


def free_bytes(device: torch.device) -> float:
    """An upper bound; infinite where the platform does not tell."""
    if device.type not in ("cpu", "meta"):
        backend = torch.get_device_module(device)
        if not (hasattr(backend, "mem_get_info") and backend.is_available()):
            return math.inf
        cached = backend.memory_reserved(device) - backend.memory_allocated(device)
        return backend.mem_get_info(device)[0] + cached

    bounds = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        bounds.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(IndexError, OSError, ValueError):
        kibibytes = Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]
        bounds.append(1024 * int(kibibytes))
    with suppress(OSError, ValueError):  # a container's limit
        bounds.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(bounds)
