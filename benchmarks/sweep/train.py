"""One training run in a plain loop, with every gradient evaluation counted."""

import math
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import torch
from schedulefree import AdamWScheduleFree
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

import torchprox
from benchmarks.sweep.methods import Method
from benchmarks.sweep.results import Outcome, Setting
from benchmarks.sweep.tasks import Batch, Task
from recipes.schedule import rate_factor

PATIENCE = 0.25  # A run has diverged once its loss spends this share of the budget above the first.


class BudgetSpent(Exception):
    """Cuts short a step that would overrun the budget. A torchprox optimizer then undoes it."""


class Meter:
    """The closures of one run. They count each backward pass, and refuse to exceed the limit."""

    def __init__(
        self,
        task: Task,
        model: nn.Module,
        limit: float,
        clock: Callable[[], float] = time.process_time,
    ) -> None:
        self.task, self.model, self.limit, self.clock = task, model, limit, clock
        self.parameters = list(model.parameters())
        self.evaluations, self.seconds = 0, 0.0

    def on_batch(self, batch: Batch) -> Tensor:
        """Evaluate the loss and its gradient on one batch."""
        start = self.clock()
        self._begin(cost=1)
        loss = self.task.loss(self.model, batch)
        loss.backward()
        self.seconds += self.clock() - start
        return loss.detach()

    def on_all_data(self) -> Tensor:
        """Evaluate them on the whole training set, at the cost of one evaluation a batch."""
        batches = self.task.full_pass()
        self._begin(cost=len(batches))
        examples = sum(len(batch[0]) for batch in batches)
        shares = []
        for batch in batches:
            share = self.task.loss(self.model, batch) * (len(batch[0]) / examples)
            share.backward()
            shares.append(share.detach())
        return torch.stack(shares).sum()

    def _begin(self, cost: int) -> None:
        if self.evaluations + cost > self.limit:
            raise BudgetSpent
        self.evaluations += cost
        for parameter in self.parameters:
            parameter.grad = None


def train(
    task: Task,
    method: Method,
    setting: Setting,
    seed: int,
    share: float = 1.0,
    clock: Callable[[], float] = time.process_time,
) -> Outcome:
    """Train until the budget is spent, then measure the final weights."""
    task = replace(task, evaluations=round(share * task.evaluations))
    task.read()  # before the clock starts
    torch.manual_seed(seed)
    model, budget = task.model(), task.evaluations
    optimizer = method.variants[setting.variant](model, setting.lr, task)
    meter = Meter(task, model, budget, clock)
    scheduled = method.scheduled and task.scheduled
    scheduler = LambdaLR(
        optimizer, lambda _: rate_factor(meter.evaluations, budget) if scheduled else 1.0
    )
    step: Callable[..., Tensor] = optimizer.step  # type: ignore[assignment]
    if isinstance(optimizer, torchprox.LSVRP):
        step = partial(step, full_closure=meter.on_all_data)
    if isinstance(optimizer, AdamWScheduleFree):
        optimizer.train()

    checkpoints = task.checkpoints if method.scheduled and share == 1 else 0
    curve: list[float] = []
    steps, first_loss, last_progress, diverged = 0, math.nan, 0, False
    start = clock()
    with (
        method.context(),
        suppress(BudgetSpent),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        for batch in task.batches(seed):
            try:
                loss = float(step(partial(meter.on_batch, batch)))
            except FloatingPointError:  # A torchprox optimizer has skipped too many steps.
                loss = math.nan
            steps, spent = steps + 1, meter.evaluations
            first_loss = loss if steps == 1 else first_loss
            last_progress = spent if loss <= first_loss or not task.loss_falls else last_progress
            diverged = spent - last_progress > PATIENCE * budget or not math.isfinite(loss)
            if diverged or method.single_step or spent >= budget:
                break
            scheduler.step()
            if len(curve) < checkpoints * spent // budget:
                paused = clock()
                curve.append(task.measure(model.eval(), "validation")[0])
                model.train()
                start += clock() - paused
    cost = steps, meter.evaluations, clock() - start
    warned = any("trust radius" in str(warning.message) for warning in caught)
    if diverged:
        return Outcome(math.nan, math.nan, math.nan, *cost, warned=warned)

    if optimizer.defaults.get("average"):
        optimizer.apply_average()  # type: ignore[attr-defined]
    if isinstance(optimizer, AdamWScheduleFree):
        optimizer.eval()
        _refresh_batch_norm(task, model, seed)
    validation_loss, _ = task.measure(model.eval(), "validation")
    test_loss, test_metric = task.measure(model, "test")
    whole_curve = [*curve, validation_loss] if checkpoints else ()
    losses = validation_loss, test_loss, test_metric
    return Outcome(*losses, *cost, whole_curve, warned, meter.seconds)


@torch.no_grad()
def _refresh_batch_norm(task: Task, model: nn.Module, seed: int) -> None:
    """Recompute running statistics at Schedule-Free's averaged weights, as its authors advise."""
    if any(isinstance(layer, nn.BatchNorm2d) for layer in model.modules()):
        for batch in islice(task.batches(seed), 50):
            task.loss(model, batch)
