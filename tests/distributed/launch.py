"""Starts a program as a user would, on loopback and with a timeout."""

import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.distributed.ranks import LOOPBACK


@contextmanager
def reserved_port():
    """A port that was merely free may be another test's by the time that torch has been imported.

    The system gives a bound port to nobody else, while torch's store may bind it again, since
    both sockets allow reuse and this one does not listen.
    """
    with socket.socket() as reserved:
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind(("127.0.0.1", 0))
        yield reserved.getsockname()[1]


def launch(command, folder, torchrun=False, timeout=240):
    """What `python command` prints, when it is run in this folder."""
    with reserved_port() as port:
        if torchrun:
            address = f"--master-addr 127.0.0.1 --master-port {port}"
            command = f"-m torch.distributed.run --nproc-per-node 2 {address} {command}"
        environment = {
            "MASTER_PORT": str(port),
            "OMP_NUM_THREADS": "1",
            "PYTHONPATH": str(Path(__file__).parents[2]),
        }
        return subprocess.check_output(
            [sys.executable, *command.split()],
            cwd=folder,
            env=os.environ | LOOPBACK | environment,
            text=True,
            timeout=timeout,
        )
