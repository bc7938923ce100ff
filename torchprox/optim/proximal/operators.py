"""Applies each group's prox operator after a proximal-point step, in that step's metric."""

from dataclasses import dataclass
from typing import Any, cast

from torch import Tensor

from torchprox._adaptive.saliency import Saliency
from torchprox._adaptive.update import ProxAdjustment
from torchprox._core import (
    Group,
    OptionalRunState,
    Part,
    State,
    Step,
    Totals,
    Vector,
    Zeros,
    tensors,
)
from torchprox._core.guards import full_precision
from torchprox.optim.frozen_params import FrozenParamTracker
from torchprox.optim.operators import GroupOperators
from torchprox.optim.proximal.adaptive_metric import TrustRegion
from torchprox.optim.proximal.convex import EveryStep, Skipped, Solved
from torchprox.optim.proximal.handler import PERIOD, GroupSlice, ProxHandler
from torchprox.optim.proximal.metric import Geometry
from torchprox.optim.proximal.pruned import Pruned
from torchprox.prox import L1, Box, ElasticNet, GroupLasso, Inexact, L2Ball, NofM, Simplex, Sparsity

CONVEX = L1, ElasticNet, GroupLasso, Box, L2Ball, Simplex
"""Handlers go by exact type, since a subclass may stand for another penalty."""


@dataclass
class ProxCalls(OptionalRunState):
    prox_calls: int = 0


class OperatorHooks(Part):
    """What runs around a proximal-point step's move: prox operators, or rounds between ranks."""

    def require_model_step(self, groups: list[Group]) -> bool:
        """Whether these groups' operators are right only after a step in closed form."""
        return any(group.get("prox") is not None for group in groups)

    def adjustments(self, step: Step) -> dict[int, ProxAdjustment]:
        """Open a step. Returns what the operators ask of their tensors' steps."""
        return {}

    def may_fail(self, step: Step) -> bool:
        return False

    def after_step_(self, step: Step, geometry: Geometry, point: Vector) -> None:
        """Edit the weights, which have just moved."""

    def on_skipped_step(self, step: Step) -> None:
        """Keep up with the other ranks, after a step in which the weights have not moved."""

    def force(self, step: Step) -> None:
        """Apply the operators now, between two steps."""

    def preview(self, step: Step) -> tuple[Vector, Vector]:
        """The tensors of the model that ``force`` would change, and their values after it."""
        return [], []


class ScaledProx(GroupOperators, OperatorHooks):
    holds_zeros = True

    def __init__(self, saliency: Saliency, *, is_diagonal: bool, capturable: bool) -> None:
        """``is_diagonal`` says whether the metric is, in the weights' own basis."""
        super().__init__()
        self._capturable = capturable
        self._frozen_params = FrozenParamTracker()
        self._handlers: dict[type, ProxHandler] = {}
        if is_diagonal:
            self._handlers = dict.fromkeys(CONVEX, EveryStep())
            self._handlers |= {GroupLasso: Skipped(), Inexact: Solved()}
        self._handlers |= dict.fromkeys((Sparsity, NofM), Pruned(saliency, self.ramp))

    def adjustments(self, step: Step) -> dict[int, ProxAdjustment]:
        self.begin(step)
        adjustments: dict[int, ProxAdjustment] = {}
        skipping: list[Tensor] = []
        for handler, group_slice in self._group_slices(step):
            adjustments.update(
                zip(group_slice.indices, handler.adjustments(group_slice), strict=True)
            )
            if handler.skips_steps() and not handler.is_due(group_slice):
                skipping += step.weights.params[group_slice.span]
        self._frozen_params.follow(step, skipping)
        return adjustments

    def may_fail(self, step: Step) -> bool:
        return any(
            handler.may_fail(group_slice) for handler, group_slice in self._group_slices(step)
        )

    def after_step_(self, step: Step, geometry: Geometry, point: Vector) -> None:
        if not (group_slices := self._group_slices(step)):
            return
        with full_precision({x.device.type for x in point}):
            for handler, group_slice in group_slices:
                handler.after_step_(
                    group_slice, point[group_slice.span], cast(TrustRegion, geometry)
                )
        applied = all(handler.is_due(group_slice) for handler, group_slice in group_slices)
        step.run_state(ProxCalls).prox_calls += applied
        step.log(prox_applied=applied)

    def force(self, step: Step) -> None:
        if self._group_slices(step):
            self.warn_of_unfinished_ramps(step)
            self._frozen_params.clear(step)
            step.run_state(ProxCalls).prox_calls += 1
            with step.moving(in_place=False) as point:
                self._force_(step, point)

    def preview(self, step: Step) -> tuple[Vector, Vector]:
        indices = [
            index for _, group_slice in self._group_slices(step) for index in group_slice.indices
        ]
        point = list(step.weights.point)
        for index, copy in zip(indices, tensors.clone([point[i] for i in indices]), strict=True):
            point[index] = copy
        self._force_(step, point)
        return [step.weights.live[i] for i in indices], [point[i] for i in indices]

    def resume(self, groups: list[Group], moved: set[Tensor]) -> None:
        skipping = (g for g in groups if (handler := self._handler(g)) and handler.skips_steps())
        self._frozen_params.resume(groups, {p for g in skipping for p in g["params"] if p in moved})

    def frozen_params_needing_prox(self, groups: list[Group]) -> set[Tensor]:
        return self._frozen_params.frozen_params_needing_prox(groups)

    def needs_prox(self, groups: list[Group]) -> bool:
        skips_steps = any(each.skips_steps() for each in map(self._handler, groups) if each)
        between = skips_steps and Totals.read(groups).step % PERIOD > 0
        return between or self._frozen_params.needs_prox(groups) or super().needs_prox(groups)

    def check(self, groups: list[Group]) -> None:
        super().check(groups)
        for group in (group for group in groups if group.get("prox") is not None):
            prox = group["prox"]
            if not (handler := self._handler(group)):
                name = getattr(prox, "__name__", type(prox).__name__)
                known = ", ".join(sorted(kind.__name__ for kind in self._handlers))
                others = "" if Inexact in self._handlers else "ProxAdam takes more, and "
                raise ValueError(
                    f"{name} has no prox in this optimizer's metric, and the plain one would "
                    f"solve another problem. Take one of {known}. {others}ProxSkip takes any."
                )
            if self._capturable and handler.reads_device:
                raise ValueError(
                    f"{type(prox).__name__} reads the device, and capturable=True promises not to. "
                    "Leave one of the two out."
                )
            if group.get("average"):
                raise ValueError(
                    f"average=True would undo {prox}, since its mean is taken outside of the "
                    'prox. Give that group "average": False, and decay lr instead.'
                )

    def initial_state(self, zeros: Zeros, group: Group) -> State:
        handler = self._handler(group)
        return handler.initial_state(zeros) if handler else {}

    def begin_run(self, groups: list[Group]) -> None:
        if any(map(self._handler, groups)):
            ProxCalls().write(groups)

    def totals(self, groups: list[Group]) -> dict[str, Any]:
        return ProxCalls.totals(groups)

    def _force_(self, step: Step, point: Vector) -> None:
        self.validate(step)
        with full_precision({x.device.type for x in point}):
            for handler, group_slice in self._group_slices(step):
                handler.force_(group_slice, point[group_slice.span])

    def _handler(self, group: Group) -> ProxHandler | None:
        return self._handlers.get(type(group.get("prox")))

    def _group_slices(self, step: Step) -> list[tuple[ProxHandler, GroupSlice]]:
        found = ((self._handler(group), group, span) for group, span in step.weights.blocks)
        return [(each, GroupSlice(step, group, span)) for each, group, span in found if each]
