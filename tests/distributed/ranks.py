"""Runs a function on real gloo processes, on loopback, with a timeout."""

import multiprocessing
import os
import tempfile
import traceback
import warnings
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

TIMEOUT = timedelta(seconds=60)
LOOPBACK = {
    "GLOO_SOCKET_IFNAME": "lo0" if os.uname().sysname == "Darwin" else "lo",
    "MASTER_ADDR": "127.0.0.1",
}
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["tests.distributed.preloaded"])

on_2_and_4_ranks = pytest.mark.parametrize("size", [2, 4])


def outcomes(size, function, *arguments):
    """Each rank's result, or its traceback as a RuntimeError, or None if it died."""
    with tempfile.TemporaryDirectory() as folder:
        processes = [
            CONTEXT.Process(target=_main, args=(rank, size, Path(folder), function, arguments))
            for rank in range(size)
        ]
        for process in processes:
            process.start()
        try:
            for process in processes:
                process.join(2 * TIMEOUT.total_seconds())
                assert not process.is_alive(), "a rank hangs"
        finally:
            for process in processes:
                process.kill()
        files = [Path(folder) / f"{rank}.pt" for rank in range(size)]
        return [torch.load(file, weights_only=False) if file.exists() else None for file in files]


def run(size, function, *arguments):
    """Each rank's result, after checking that all of them finished."""
    results = outcomes(size, function, *arguments)
    if errors := [result for result in results if isinstance(result, RuntimeError)]:
        raise RuntimeError("\n".join(map(str, errors)))  # the first may be a mere consequence
    assert None not in results, "a rank died"
    return [result[0] for result in results]


def _main(rank, size, folder, function, arguments):
    os.environ.update(LOOPBACK, LOCAL_RANK=str(rank))
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", TIMEOUT, size, rank)
    try:
        result = (function(rank, size, *arguments),)
    except BaseException:
        result = RuntimeError(traceback.format_exc())
    torch.save(result, folder / f"{rank}.pt")
    os._exit(0)


class Collectives(TorchDispatchMode):
    """Records the name and size of every operation that reaches a process group."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if "c10d" in operation.namespace:
            sent = sum(t.nbytes for t in tree_leaves(args[0]) if isinstance(t, torch.Tensor))
            self.calls.append((operation.__name__.split(".")[0], sent))
        return operation(*args, **(kwargs or {}))
