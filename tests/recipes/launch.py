"""Runs a recipe on several ranks as a user would, on loopback and with a timeout."""

import os
import socket
import subprocess
import sys
from pathlib import Path

from tests.distributed.ranks import LOOPBACK


def launch(command, folder, torchrun=False):
    """What `python -m command` prints, when it is run in this folder."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    if torchrun:
        address = f"--master-addr 127.0.0.1 --master-port {port}"
        command = f"torch.distributed.run --nproc-per-node 2 {address} -m {command}"
    environment = {
        "MASTER_PORT": str(port),
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": str(Path(__file__).parents[2]),
    }
    return subprocess.check_output(
        [sys.executable, "-m", *command.split()],
        cwd=folder,
        env=os.environ | LOOPBACK | environment,
        text=True,
        timeout=240,
    )
