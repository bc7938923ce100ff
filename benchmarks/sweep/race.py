"""Wall time: ProxSOAP's shortest run that reaches tuned AdamW's loss, against AdamW's run."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from benchmarks.sweep.results import UNTUNED, Results, Run
from benchmarks.sweep.search import least_share


class Lap(NamedTuple):
    share: float
    reached: bool
    seconds: float
    adamw_seconds: float


def read(path: Path) -> dict[str, Lap]:
    saved = json.loads(path.read_text("utf-8")) if path.exists() else {}
    return {task: Lap(**lap) for task, lap in saved.items()}


def run(
    results: Results, tasks: Iterable[str], seconds: Callable[[Run], float], path: Path
) -> None:
    """Time both runs of each task, one after the other, and save them as they come."""
    laps = read(path)
    for task in tasks:
        share = least_share(results, task)
        if (adamw := results.best(task, "adamw")) and (share or results.best(task, "proxsoap")):
            # The fused kernel, even where Nesterov's slower variant set the loss to reach.
            theirs = Run(task, "adamw", "our betas", adamw.lr, seed=0)
            ours = Run(task, "proxsoap", *UNTUNED, seed=0, share=share or 1.0)
            laps[task] = Lap(ours.share, share is not None, seconds(ours), seconds(theirs))
            saved = {name: lap._asdict() for name, lap in laps.items()}
            path.write_text(json.dumps(saved, indent=1) + "\n", "utf-8")
