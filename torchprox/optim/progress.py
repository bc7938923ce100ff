"""Tells of a solve while it runs."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from torchprox._core import Step
from torchprox.solvers._problem import Probe, Problem

EVERY = 5.0
"""Seconds between lines, by default."""


@dataclass(frozen=True)
class Progress:
    """Where lines go, and how often. A solve that ends sooner says nothing."""

    write: Callable[[str], object]
    every: float = EVERY

    def follow(self, problem: Problem, step: Step) -> Callable[[Probe], None]:
        """What the problem is to call with each trial."""
        start = written = time.monotonic()
        sign = -1 if step.options.get("maximize") else 1
        value, loss = problem.origin.value, problem.origin.loss

        def listen(trial: Probe) -> None:
            nonlocal written, value, loss
            if math.isfinite(trial.value) and trial.value < value:
                value, loss = trial.value, trial.loss
            if (now := time.monotonic()) - written < self.every:
                return
            written, work = now, problem.metrics
            line = f"step {step.number}, {now - start:.0f} s: loss {sign * loss:.3e}"
            line += f", {problem.evaluations} evaluations"
            if work.jacobians:
                line += f", {work.jacobians} Jacobians, damping {work.damping:.1e}"
            self.write(line)

        return listen
