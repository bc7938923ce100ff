"""Rounds in the proximal point family, where they cover all of the weights."""

from typing import Any

from torchprox._core import Group, Step, Vector
from torchprox.optim.model_averager import UNDER_DDP, ModelAverager
from torchprox.optim.proximal.operators import OperatorHooks, ProxCalls
from torchprox.prox import Consensus


class WholeRounds(ModelAverager, OperatorHooks):
    common = (*ModelAverager.common, "weight_decay", "maximize", "betas", "eps")

    def sync_round(
        self, step: Step, x: Vector, tag: int, buffers: Vector, values: Vector | None = None
    ) -> Vector:
        step.run_state(ProxCalls).prox_calls += 1
        return super().sync_round(step, x, tag, buffers, values)

    def check(self, groups: list[Group]) -> None:
        if not all(isinstance(group["prox"], Consensus) for group in groups):
            raise ValueError(
                "This optimizer averages all of its weights over the ranks, so a group cannot "
                'have a "prox" of its own. Scaffnew takes personal weights and other operators.'
            )

    def on_ddp_found(self, groups: list[Group]) -> None:
        raise RuntimeError(UNDER_DDP)

    def begin_run(self, groups: list[Group]) -> None:
        super().begin_run(groups)
        ProxCalls().write(groups)

    def totals(self, groups: list[Group]) -> dict[str, Any]:
        return {**super().totals(groups), **ProxCalls.totals(groups)}
