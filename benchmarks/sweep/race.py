"""Wall time: ProxSOAP's shortest run that reaches tuned AdamW's loss, against AdamW's run."""

import json
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from benchmarks.sweep.results import UNTUNED, Results, Run
from benchmarks.sweep.search import least_share

Seconds = tuple[float, float]
"""A run's wall time, and the part of it spent on gradients."""
TURNS, ENOUGH = 3, 8.0
"""Short runs are repeated in turn, until AdamW's have taken this many seconds. The best counts."""


class Lap(NamedTuple):
    share: float
    reached: bool
    seconds: float
    gradient_seconds: float
    adamw_seconds: float
    adamw_gradient_seconds: float

    @property
    def overhead(self) -> float:
        """ProxSOAP's time outside of its gradients, over that in them."""
        return self.seconds / self.gradient_seconds - 1

    def break_even(self) -> float:
        """The multiple of the batch at which both runs would take equally long.

        It assumes that a gradient's time grows with the batch, and that ``share`` stays.
        """
        gradients = self.adamw_gradient_seconds
        extra = (self.seconds - self.share * gradients) - (self.adamw_seconds - gradients)
        return extra / ((1 - self.share) * gradients) if self.share < 1 else math.inf


def read(path: Path) -> dict[str, Lap]:
    saved = json.loads(path.read_text("utf-8")) if path.exists() else {}
    return {task: Lap(**lap) for task, lap in saved.items()}


def run(
    results: Results, tasks: Iterable[str], seconds: Callable[[Run], Seconds], path: Path
) -> None:
    """Time both runs of each task, one after the other, and save them as they come."""
    laps = read(path)
    for task in tasks:
        share = least_share(results, task)
        if (adamw := results.best(task, "adamw")) and (share or results.best(task, "proxsoap")):
            # The fused kernel, even where Nesterov's slower variant set the loss to reach.
            theirs = Run(task, "adamw", "our betas", adamw.lr, seed=0)
            ours = Run(task, "proxsoap", *UNTUNED, seed=0, share=share or 1.0)
            turns: list[tuple[Seconds, Seconds]] = []
            while len(turns) < TURNS and sum(turn[1][0] for turn in turns) < ENOUGH:
                turns.append((seconds(ours), seconds(theirs)))
            own, adamws = map(min, zip(*turns, strict=True))
            laps[task] = Lap(ours.share, share is not None, *own, *adamws)
            saved = {name: lap._asdict() for name, lap in laps.items()}
            path.write_text(json.dumps(saved, indent=1) + "\n", "utf-8")
