"""ProxSOAP's update against release 0.2.0's, while each trains a six-layer transformer."""

import importlib
import io
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType

import torch
from torch.optim import Optimizer

import torchprox
from benchmarks.steps.timing import Row
from recipes import transformer
from recipes.data import python_manual

COMMIT = "caf4129"
SPANS = {"Steps 1 to 64": range(64), "Steps 257 to 384": range(256, 384)}
_ALIAS = "torchprox_release"


@contextmanager
def _released() -> Iterator[ModuleType]:
    """The release's package from git's history, under a name of its own."""
    command = ["git", "archive", f"--prefix={_ALIAS}/", f"{COMMIT}:torchprox"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[2])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        for member in filter(tarfile.TarInfo.isfile, tar):
            file, path = tar.extractfile(member), Path(folder, member.name)
            assert file is not None
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(file.read().replace(b"torchprox", _ALIAS.encode()))
        sys.path.insert(0, folder)
        try:
            yield importlib.import_module(_ALIAS)
        finally:
            sys.path.remove(folder)


def _update_seconds(make: Callable[..., Optimizer], seed: int) -> Iterator[float]:
    """Trains, and yields the time of each ``step()``."""
    codes, alphabet = transformer.encode(python_manual())
    windows = transformer.split_windows(codes)[0]
    torch.manual_seed(seed)
    net = transformer.Transformer(len(alphabet), width=64, depth=6)
    optimizer, generator = make(net.parameters()), torch.Generator().manual_seed(seed)
    while True:
        optimizer.zero_grad()
        batch = windows[torch.randint(len(windows), (8,), generator=generator)]
        transformer.next_character_loss(net, batch).backward()
        start = time.perf_counter()
        optimizer.step()
        yield time.perf_counter() - start


def measure(makers: dict[str, Callable[..., Optimizer]], seeds: int, steps: int) -> list[Row]:
    """The optimizers take turns step by step. The first is compared with the second."""
    runs = []
    for seed in range(seeds):
        turns = zip(*(_update_seconds(make, seed) for make in makers.values()), strict=True)
        runs.append(torch.tensor([next(turns) for _ in range(steps)]))
    rows = []
    for name, span in SPANS.items():
        means = [run[torch.tensor(span) % steps].mean(0).tolist() for run in runs]
        medians = map(statistics.median, zip(*means, strict=True))
        times = {f"{key}, ms": round(1e3 * s, 1) for key, s in zip(makers, medians, strict=True)}
        ratio = statistics.median(mean[0] / mean[1] for mean in means)
        rows.append({"Mean of": name, **times, "Ratio to 0.2.0": round(ratio, 2)})
    return rows


def run(quick: bool) -> list[Row]:
    makers: dict[str, Callable[..., Optimizer]] = {"ProxSOAP": torchprox.ProxSOAP}
    adamw = {"AdamW, fused": partial(torch.optim.AdamW, fused=True)}
    if quick:  # A shallow clone has no release.
        return measure(makers | adamw, seeds=1, steps=2)
    with _released() as release:
        return measure(makers | {"Release 0.2.0": release.ProxSOAP} | adamw, seeds=5, steps=384)
