"""What all methods share whose ranks work alone between rounds of one all-reduce."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torchprox._core import Group, Part, RunState, Step, Vector, space, tensors, wrappers
from torchprox._core.edits import checksums
from torchprox._core.ranks import ALONE, Ranks
from torchprox.prox import Consensus
from torchprox.prox._consensus import ADVICE, average, ranks_of

_LEAVE_IT_BARE = (
    "Pass the bare model's parameters and do not wrap it; in Lightning, use "
    "Trainer(strategy=torchprox.lightning.LocalStrategy())."
)
UNDER_DDP = (
    "Local training saves nothing under DistributedDataParallel, which averages the gradients in "
    f"every step. {_LEAVE_IT_BARE}"
)


class StopSignal(Protocol):
    """A number that rides along with each round, and is summed over the ranks."""

    def cast(self) -> float: ...
    def count(self, votes: float) -> None: ...


@dataclass
class CommStats(RunState):
    bytes_sent: int = 0


class ModelAverager(Part):
    """Joins the ranks of the ``Consensus`` groups, and holds their rounds."""

    options = ("prox",)
    run_state: type[RunState] = CommStats
    advice = ADVICE
    """For ranks whose tags differ."""
    common: tuple[str, ...] = ("lr", "outer_lr", "outer_momentum")
    """Options that may differ between groups, but not between ranks."""

    def __init__(self) -> None:
        super().__init__()
        self.stop_signal: StopSignal | None = None
        self._joined_groups = 0
        self._copied: int | None = None
        """The checksum of the first rank's weights, if they have replaced others."""
        self._resumes_apart = False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "stop_signal": None}

    def means(self, step: Step, x: Vector, tag: int) -> Vector:
        """An all-reduce that leaves no trace."""
        return average(x, sync_group(step), tag=tag, advice=self.advice).means

    def sync_round(
        self, step: Step, x: Vector, tag: int, buffers: Vector, values: Vector | None = None
    ) -> Vector:
        """A round. Returns the means of x, and the commit gives the buffers theirs.

        ``values`` stand for the buffers, if trial points have passed through them since.
        """
        vote, sent = self.stop_signal.cast() if self.stop_signal else 0, x + (values or buffers)
        outcome = average(sent, sync_group(step), tag=tag, vote=vote, advice=self.advice)
        step.run_state(CommStats).bytes_sent += outcome.bytes_sent
        step.on_commit(partial(tensors.put_back_, buffers, outcome.means[len(x) :]))
        if self.stop_signal:
            step.on_commit(partial(self.stop_signal.count, outcome.votes))
        return outcome.means[: len(x)]

    def report_distance(self, step: Step, own: Vector, mean: Vector) -> None:
        """Log how far this rank had drifted from the mean, if anyone reads it."""
        if step.watched or step.diagnostics:
            step.measure(consensus_distance=tensors.sub(own, mean))

    def preview_round(self, step: Step, indices: Sequence[int], tag: int) -> tuple[Vector, Vector]:
        """These weights and the model's buffers, and the means that a round would give them."""
        buffers = float_buffers(step.model)
        live, own = ([x[i] for i in indices] for x in (step.weights.live, step.weights.point))
        return live + buffers, self.means(step, own + buffers, tag)

    def prepare(self, groups: list[Group], model: nn.Module | None, shared: list[str]) -> None:
        if (
            self._joined_groups != len(groups)
            and (ranks := consensus_ranks(groups) or ALONE).size > 1
        ):
            self._join(groups, model, shared, ranks)
        if self._resumes_apart and self._copied is not None:
            self._warn_of_lost_weights(groups)
        self._resumes_apart = False

    def on_ddp_found(self, groups: list[Group]) -> None:
        """Called when the first step finds weights under DDP.

        Wrapped after joining, a model trains correctly, only with no saving.
        """
        if wrappers.ddp_around(_averaged(groups)):
            warnings.warn(UNDER_DDP, stacklevel=2)

    def resume(self, groups: list[Group], moved: set[Tensor]) -> None:
        self._resumes_apart = bool(moved)

    def on_add_param_group(self, group: Group, groups: list[Group]) -> None:
        if isinstance(group["prox"], Consensus):
            _refuse_shards(group["params"])
            if ranks_of(group["prox"]) != consensus_ranks(groups):
                raise ValueError(
                    "All Consensus groups of one optimizer must use the same process group."
                )
        super().on_add_param_group(group, groups)

    def totals(self, groups: list[Group]) -> dict[str, Any]:
        return {
            "bytes_sent": CommStats.read(groups).bytes_sent if consensus_ranks(groups) else None
        }

    def _join(
        self, groups: list[Group], model: nn.Module | None, shared: list[str], ranks: Ranks
    ) -> None:
        """Start new groups from the same weights on every rank."""
        new, is_first = groups[self._joined_groups :], not self._joined_groups
        params = _averaged(new)
        if wrappers.ddp_around(params):
            raise RuntimeError(UNDER_DDP)
        if any(map(nn.parameter.is_lazy, params)):
            raise ValueError(
                "Local training starts from the first rank's weights, but a lazy module has none "
                "yet. Run one forward pass before building the optimizer."
            )
        buffers = float_buffers(
            model if is_first and groups[0].get("average_buffers", True) else None
        )
        settings = {name: groups[0].get(name) for name in shared} | self._own_settings()
        for name in self.common:
            settings[name] = [_plain(g.get(name)) for g in new if isinstance(g["prox"], Consensus)]
        sent = params + buffers
        settings["parameter shapes"] = [tuple(tensor.shape) for tensor in sent]
        settings["frozen parameters"] = [i for i, p in enumerate(params) if not p.requires_grad]
        ranks.require_equal(settings, sent[0].device if sent else torch.device("cpu"))
        own = checksum(_averaged(groups))
        ranks.copy_from_first_(sent)
        if (copied := checksum(_averaged(groups))) != own:
            self._copied = copied
        self._joined_groups = len(groups)

    def _warn_of_lost_weights(self, groups: list[Group]) -> None:
        if checksum(_averaged(groups)) == self._copied:
            warnings.warn(
                "This state was saved between two rounds, but building the optimizer replaced "
                "this rank's weights by the first rank's, so the run does not resume exactly. "
                "Load each rank's weights after building the optimizer.",
                stacklevel=2,
            )

    def _own_settings(self) -> dict[str, Any]:
        """What the ranks must agree on, beside the groups' options."""
        return {}


def consensus_ranks(groups: list[Group]) -> Ranks | None:
    """The ranks that average in rounds, if these groups have any."""
    operators = (group.get("prox") for group in groups)
    return next((ranks_of(prox) for prox in operators if isinstance(prox, Consensus)), None)


def sync_group(step: Step) -> Ranks:
    """The ranks of this step's rounds, or this rank alone if there are none."""
    return consensus_ranks(step.weights.groups) or ALONE


def float_buffers(model: nn.Module | None) -> Vector:
    """The floating-point buffers that a checkpoint holds, which leaves caches out."""
    found = [
        buffer
        for owner in (() if model is None else model.modules())
        for name, buffer in owner.named_buffers(recurse=False)
        if name not in owner._non_persistent_buffers_set
    ]
    return [b for b in map(tensors.plain, dict.fromkeys(found)) if b.is_floating_point()]


def checksum(x: Vector) -> int:
    return sum(space.to_host(checksums(x))) if x else 0


def _averaged(groups: list[Group]) -> Vector:
    return [p for group in groups if isinstance(group["prox"], Consensus) for p in group["params"]]


def _plain(option: Any) -> Any:
    return float(option) if isinstance(option, Tensor) else option


def _refuse_shards(params: list[Tensor]) -> None:
    """Frozen ones too, since they are copied from the first rank."""
    if any(map(tensors.is_sharded, params)):
        raise ValueError(
            "In local training each rank needs a whole model of its own, and FSDP2 and tensor "
            f"parallelism give it only a shard. {_LEAVE_IT_BARE}"
        )
