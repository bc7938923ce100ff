"""Runs an optimizer's steps, each to its commit or its rollback, and reports them."""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core import Group, NonFiniteStart, State, Step, Totals, space, wrappers
from torchprox._core.closure_monitor import ClosureMonitor
from torchprox._core.evaluator import Evaluator, Request
from torchprox._core.guards import CommitGuard
from torchprox._core.ranks import ALONE, Ranks
from torchprox._core.rounding import LossPrecision
from torchprox._core.stop_reason import StopReason
from torchprox._core.weights import Weights
from torchprox.optim import callback_check
from torchprox.optim.algorithm import Algorithm
from torchprox.optim.distributed_setup import DistributedSetupCheck
from torchprox.optim.progress import Progress
from torchprox.optim.report import StepReport

MAX_SKIPS_IN_A_ROW = 30
"""Enough for a gradient scaler to come down from its initial scale."""
_SKIPPED = (StopReason.NON_FINITE, StopReason.NO_GRADIENT)


@dataclass(eq=False)
class Runner:
    """The side of an optimizer that loggers and trainers work with.

    Unlike an attribute of the optimizer, it can be reached through a framework's wrapper.
    """

    algorithm: Algorithm
    module: nn.Module | None
    ranks: Ranks
    guard: CommitGuard = field(default_factory=CommitGuard)
    latest_report: StepReport = field(default_factory=StepReport)
    pending_report: Callable[[], StepReport] | None = None
    """Makes a later one, which may have to read the device, once it is asked for."""
    has_updated: bool = False
    """Whether the latest transaction had a finite gradient."""

    diagnostics_enabled: bool = False
    watched: bool = False
    """Whether a logger is attached, and ``logs_next_step`` whether it reads the next report."""
    logs_next_step: bool = False
    progress: Progress | None = None
    evaluator: Callable[[Request, list[Tensor]], Evaluator] | None = None
    """A trainer's way to evaluate, and ``trained_module`` the model that it trains."""
    trained_module: nn.Module | None = None
    setup_check: DistributedSetupCheck = field(default_factory=DistributedSetupCheck)
    closure_monitor: ClosureMonitor = field(default_factory=ClosureMonitor)
    precision: LossPrecision = field(default_factory=LossPrecision)
    _is_first_call: bool = True

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy leaves the ties to its surroundings behind.
        return Runner, (self.algorithm, self.module, self.ranks, copy.copy(self.guard), self.report)

    @property
    def model(self) -> nn.Module | None:
        return self.module if self.trained_module is None else self.trained_module

    @property
    def report(self) -> StepReport:
        if self.pending_report is not None:
            self.latest_report, self.pending_report = self.pending_report(), None
        return self.latest_report

    def reset(self) -> None:
        """A state has been loaded."""
        self.guard.has_failed, self.setup_check = False, DistributedSetupCheck()
        self.latest_report, self.pending_report = StepReport(), None

    def run(self, groups: list[Group], state: dict[Tensor, State], request: Request) -> Any:
        with nullcontext() if self.algorithm.capturable else _lrs_as_floats(groups):
            return self._run(groups, state, request)

    def _run(self, groups: list[Group], state: dict[Tensor, State], request: Request) -> Any:
        self.algorithm.check(groups)
        step = self.open(groups, state, self._checked(request, groups))
        try:
            with torch.no_grad():
                self.algorithm.advance(step)
        except NonFiniteStart:
            step.rollback(draws_again=False)  # or an unlucky draw would come back for ever
            step.metrics = count_skip(groups, step.evaluator.evaluations)
        except BaseException:
            step.rollback(draws_again=True)
            raise
        self.has_updated = step.metrics.get("stop_reason") not in _SKIPPED
        if not self.has_updated and self.algorithm.is_local(groups):
            with torch.no_grad():
                self.algorithm.on_skipped_step(_unevaluated(step, groups, state))
        step.log(loss=step.batch.reported_loss, evaluations=step.evaluator.evaluations)
        metrics = step.metrics, step.lazy_metrics
        self.pending_report = partial(make_report, self.algorithm, groups, *metrics)
        return step.evaluator.loss

    def open(
        self, groups: list[Group], state: dict[Tensor, State], request: Request | None = None
    ) -> Step:
        """A transaction. Without a request it is no step of training, and is not counted."""
        self.guard.require_intact()
        self.algorithm.prepare(groups, self.model)
        self.algorithm.allocate(groups, state)
        weights = Weights(
            groups,
            state,
            set() if request else self.algorithm.frozen_params_needing_prox(groups),
            is_step=request is not None,
            widens_gradient=self.algorithm.widens_gradient,
        )
        if request is not None and self.evaluator is not None:
            evaluator = self.evaluator(request, weights.params)
        else:
            module = self.module
            # Probes are few, so they can afford a search for the buffers that they must put back.
            if module is None and request and self.algorithm.probes(groups, state, default=False):
                module = wrappers.modules_around(weights.params)
            evaluator = Evaluator(
                request or Request(), weights.params, module, self.closure_monitor, self.precision
            )
        step = Step(weights, evaluator, self.loss_ranks(groups), self.model, self.guard)
        if request is not None:
            step.diagnostics = self.diagnostics_enabled or self.logs_next_step
            step.watched, shared = self.watched, self.algorithm.shared
            step.on_first_gradient = partial(self.setup_check.check_ranks, shared_options=shared)
            step.follow = None if self.progress is None else self.progress.follow
            step.is_counted = True
        return step

    def loss_ranks(self, groups: list[Group]) -> Ranks:
        """The ranks whose batches make up one loss."""
        return ALONE if self.algorithm.is_local(groups) else self.ranks

    def refresh_totals(self, groups: list[Group]) -> None:
        self.latest_report = replace(self.report, **self.algorithm.totals(groups))

    def _checked(self, request: Request, groups: list[Group]) -> Request:
        closure = request.closure
        if closure is not None and not callable(closure):
            raise TypeError(f"closure must be callable, but got {type(closure).__name__}.")
        if closure is None and self._is_first_call and callback_check.comes_from_hugging_face():
            callback_check.ask_to_attach(self.algorithm, groups)
        self._is_first_call = False
        if closure is None and self.algorithm.reevaluates:
            raise ValueError(
                f"{groups[0]['optimizer']} evaluates the loss several times a step, so call "
                "step(closure), where closure() computes the loss, calls backward() and returns "
                "it. If a trainer or a GradScaler makes this call and passes none, write the loop "
                "yourself, or take an optimizer that evaluates once: ProxSkip, or ProxAdam with no "
                "solver and without calibrate=True."
            )
        self.setup_check.check(groups, self.algorithm, self.loss_ranks(groups))
        request = replace(request, repeats=self.algorithm.reevaluates)
        if self.evaluator is not None or not callback_check.comes_from_lightning(closure):
            return request
        callback_check.ask_for_callback(self.algorithm, groups)
        return replace(request, managed=True)


def _unevaluated(skipped: Step, groups: list[Group], state: dict[Tensor, State]) -> Step:
    """A new transaction on the same weights, which adds to the same report."""
    weights = Weights(groups, state, frozen=set())
    evaluator = Evaluator(Request(), weights.params, None, ClosureMonitor(), LossPrecision())
    step = Step(weights, evaluator, ALONE, skipped.model, skipped.guard)
    step.metrics = skipped.metrics
    return step


def make_report(
    algorithm: Algorithm,
    groups: list[Group],
    metrics: dict[str, Any],
    lazy_metrics: Callable[[], dict[str, Any]],
) -> StepReport:
    return StepReport(**metrics | lazy_metrics(), **algorithm.totals(groups))


@contextmanager
def _lrs_as_floats(groups: list[Group]) -> Iterator[None]:
    """Read each tensor ``lr`` once for the whole step, and not wherever a part needs it."""
    own = [(g, lr) for g in groups if isinstance(lr := g["lr"], Tensor) and lr.numel() == 1]
    device = own[0][1].device if own else None
    values = space.to_host(torch.stack([lr.to(device).view(()) for _, lr in own])) if own else []
    for (group, _), value in zip(own, values, strict=True):
        group["lr"] = value
    try:
        yield
    finally:
        for (group, lr), value in zip(own, values, strict=True):
            group["lr"] = lr if group["lr"] is value else lr.fill_(group["lr"])


def count_skip(groups: list[Group], evaluations: int) -> dict[str, Any]:
    """Count a step whose loss or gradient was not finite, and return its report's fields."""
    totals = Totals.read(groups)
    if totals.skipped_in_a_row + 1 >= MAX_SKIPS_IN_A_ROW:
        raise FloatingPointError(
            f"The loss, gradient or full gradient was not finite in {MAX_SKIPS_IN_A_ROW} "
            "steps in a row. The weights are those of the last good step. Check the data."
        ) from None
    warnings.warn(
        "Skipped a step whose loss or gradient was not finite. "
        "optimizer.last_step.skipped_steps counts such steps.",
        RuntimeWarning,
        stacklevel=6,
    )
    totals.skipped_steps += 1
    totals.skipped_in_a_row += 1
    totals.gradient_evaluations += evaluations
    totals.write(groups)
    return {"stop_reason": StopReason.NON_FINITE, "evaluations": evaluations}
