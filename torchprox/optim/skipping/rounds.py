"""Rounds between ranks: the prox of all ``Consensus`` groups, in one all-reduce."""

from torchprox._core import Group, State, Step, Vector, Zeros
from torchprox._core.part import RankLocal
from torchprox.optim import outer_step
from torchprox.optim.model_averager import ModelAverager, consensus_ranks, float_buffers
from torchprox.optim.operators import Prox
from torchprox.optim.skipping.operators import Operators
from torchprox.prox import Consensus


class Rounds(ModelAverager, Operators, RankLocal):
    ranges = outer_step.RANGES
    shared = ("average_buffers",)
    local_state = outer_step.LOCAL_STATE

    def apply(self, step: Step, centers: Vector, taus: list[float], forced: bool) -> Vector:
        after = super().apply(step, centers, taus, forced)
        if members := _members(step):
            wanted = forced or step.options.get("average_buffers", True)
            buffers = float_buffers(step.model if wanted else None)
            tag = step.seed("round", forced, repr(taus))
            means = self.sync_round(step, [after[index] for index in members], tag, buffers)
            for index, mean in zip(members, means, strict=True):
                after[index] = mean
        return after

    def write_back_(
        self, step: Step, x: Vector, after: Vector, taus: list[float], forced: bool
    ) -> None:
        if _members(step):
            self.report_distance(step, x, after)
        super().write_back_(step, x, after, taus, forced)
        outer_step.end_round_(step, x, [tau > 0 and not forced for tau in taus])

    def preview(self, step: Step, centers: Vector, taus: list[float]) -> tuple[Vector, Vector]:
        live, after = super().preview(step, centers, taus)
        if not (members := _members(step)):
            return live, after
        averaged, means = self.preview_round(step, members, step.seed("preview"))  # as Σh = 0
        return live + averaged, after + means

    def begin(self, step: Step) -> None:
        super().begin(step)
        outer_step.begin(step)

    def needs_prox(self, groups: list[Group]) -> bool:
        apart = bool(consensus_ranks(groups)) and not groups[0].get("average_buffers", True)
        return apart or super().needs_prox(groups)

    def check(self, groups: list[Group]) -> None:
        super().check(groups)
        if any(outer_step.is_wanted(g) and not isinstance(g["prox"], Consensus) for g in groups):
            raise ValueError("outer_lr and outer_momentum need prox=Consensus(), as in Scaffnew.")

    def initial_state(self, zeros: Zeros, group: Group) -> State:
        return outer_step.initial_state(zeros, group)

    def _local_operator(self, group: Group) -> Prox:
        return None if isinstance(group["prox"], Consensus) else group["prox"]


def _members(step: Step) -> list[int]:
    """Where the tensors that a round averages are in a vector."""
    blocks = (block for group, block in step.weights.blocks if isinstance(group["prox"], Consensus))
    return [index for block in blocks for index in range(block.start, block.stop)]
