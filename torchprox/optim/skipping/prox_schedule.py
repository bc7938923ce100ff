"""When the prox is due, and how large its step τ is then."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torchprox._core import Group, RunState, Step, Vector, checks
from torchprox._core.part import PendingProx, RankLocal


@dataclass
class Proxes(RunState):
    prox_calls: int = 0
    steps_since_prox: int = 0


class ProxSchedule(PendingProx, RankLocal):
    """A coin of probability ``p``, or with ``periodic`` every round(1/p) steps."""

    ranges = {"p": checks.PROBABILITY}
    shared: tuple[str, ...] = ("p", "periodic")
    group_entries = ("mean_lr",)
    run_state: type[RunState] = Proxes

    def is_due(self, step: Step) -> bool:
        if step.options.get("periodic"):
            return (step.number + 1) % self.steps_per_prox(step) == 0
        return step.coin("prox", step.options["p"])

    def steps_per_prox(self, step: Step) -> float:
        steps = 1 / step.options["p"]
        return round(steps) if step.options.get("periodic") else steps

    def interpolate(self, step: Step, before: Vector, after: Vector) -> Vector:
        """x⁺, from x̂ and the prox."""
        return after

    def needs_prox(self, groups: list[Group]) -> bool:
        return Proxes.read(groups).steps_since_prox > 0

    def count(self, step: Step) -> list[float]:
        """Count this step, and return each group's mean rate since the last prox.

        Under a schedule τ follows the steps that led here, not the last of them.
        """
        proxes, lrs = step.run_state(Proxes), []
        proxes.steps_since_prox = count = proxes.steps_since_prox + 1
        for group, _ in step.weights.blocks:
            lr, mean = float(group["lr"]), group["mean_lr"]
            lrs.append(lr if count == 1 else mean + (lr - mean) / count)
            step.on_commit(partial(group.update, mean_lr=lrs[-1]))
        return lrs

    def restart(self, step: Step) -> None:
        proxes = step.run_state(Proxes)
        proxes.prox_calls += 1
        proxes.steps_since_prox = 0

    def reset_local_state(self, groups: list[Group]) -> None:
        replace(Proxes.read(groups), steps_since_prox=0).write(groups)

    def mean_lrs(self, step: Step) -> list[float]:
        return [group["mean_lr"] for group, _ in step.weights.blocks]

    def taus(self, step: Step, lrs: list[float]) -> list[float]:
        # Momentum lengthens the steps, and with them the drift that h has to undo.
        steps, blocks = self.steps_per_prox(step), zip(step.weights.blocks, lrs, strict=True)
        return [lr * steps / (1 - group.get("momentum", 0.0)) for (group, _), lr in blocks]

    def on_add_param_group(self, group: Group, groups: list[Group]) -> None:
        group["mean_lr"] = float(group["lr"])

    def totals(self, groups: list[Group]) -> dict[str, Any]:
        return {"prox_calls": Proxes.read(groups).prox_calls}
