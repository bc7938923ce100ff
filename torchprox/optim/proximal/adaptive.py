"""What users see of the methods that learn a metric, and their usual step.

A step with one gradient and no prox, average or trainer changes nothing until that gradient is
known to be finite. So it needs no transaction, and is taken here. Any other step goes through the
template, where ``adaptive_metric`` makes the same update.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchprox._adaptive import moves, radius
from torchprox._adaptive.buckets import Bucket, Phase
from torchprox._adaptive.calibration import is_probe_step
from torchprox._adaptive.update import Update
from torchprox._adaptive.updater import SKIPPED_STEPS
from torchprox._core import (
    Closure,
    NonFiniteStart,
    Ranks,
    Request,
    State,
    Vector,
    tensors,
    wrappers,
)
from torchprox._core.batch import as_scalar
from torchprox._core.guards import full_precision
from torchprox._core.snapshot import Snapshot
from torchprox._core.space import Scalar
from torchprox.optim.callback_check import comes_from_lightning
from torchprox.optim.proximal.adaptive_metric import LINEAR_MODEL, AdamMetric
from torchprox.optim.proximal.averaging import Averaging, keeps_average
from torchprox.optim.proximal.base import ProximalOptimizer
from torchprox.optim.proximal.operators import ScaledProx
from torchprox.optim.proximal.replicas import Replicas
from torchprox.optim.runner import Runner, count_skip, make_report
from torchprox.optim.with_prox import WithProx
from torchprox.prox import ProxOperator
from torchprox.solvers import Solver, StopReason

_VOLATILE = {"params", "lr", "betas", "peak_lr", "depth", "sensitivity"}
_VOLATILE |= {"step", "gradient_evaluations", "skipped_steps", "skipped_in_a_row"}
"""A group's entries that may change in every step."""
_KIND = attrgetter("requires_grad", "dtype", "device")


class AdaptiveOptimizer(ProximalOptimizer, WithProx):
    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        solver: Solver | None,
        module: nn.Module | None,
        ranks: Ranks,
        maximize: bool,
        metric: AdamMetric,
        operators: ScaledProx,
        prox: ProxOperator | None,
    ) -> None:
        self._metric, self._updater = metric, metric.updater
        self._checked_setup: list[Any] | None = None
        """``_setup()`` after the latest transaction, if it allows steps without one."""
        self._is_alone, self._replicas, self._averaging = True, Replicas(), Averaging()
        if prox is not None:  # torch.distributed.checkpoint would ask old files for the key
            defaults = {**defaults, "prox": prox}
        super().__init__(
            params,
            defaults,
            LINEAR_MODEL if solver is None else solver,
            module,
            ranks,
            maximize,
            metric=metric,
            averaging=self._averaging,
            operators=operators,
        )

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, and return the loss from before it.

        Args:
            closure: computes the batch's loss, calls ``backward`` on it and returns it.
        """
        return self._step(Request(closure))

    def apply_average(self) -> None:
        """Put the averaged weights into the model, when training ends. ``ProxCallback`` does.

        Frozen parameters, buffers, and tensors that something else has written since the latest
        step stay as they are.
        """
        self._require_average()
        self.train()
        self._apply(self._averaging.apply)

    @contextmanager
    def preview_average(self) -> Iterator[None]:
        """Inside the block the model holds its averaged weights, to validate or to save them.

        Afterwards training goes on as if nothing had happened, except that a tensor which the
        block has written to stays as it is. ``ProxCallback`` validates and saves this way.
        """
        self._require_average()
        was_shown = self._averaging.is_shown
        self.eval()
        try:
            yield
        finally:
            if not was_shown:
                self.train()

    def eval(self) -> None:
        """Put the averaged weights, if there are any, into the model until ``train`` is called.

        Trainers call this pair before they evaluate and train, as they do for Schedule-Free.
        """
        self.train()
        if keeps_average(self.param_groups):
            self._apply(self._averaging.show, is_preview=True)
            torch.clear_autocast_cache()

    def train(self) -> None:
        """Put back the weights that training goes on from, after ``eval``."""
        self._hide_average()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_checked_setup": None}

    # Under torch.compile only the rule is traced. All else here is bookkeeping on the host.
    @torch._disable_dynamo(recursive=False)
    def _step(self, request: Request) -> Any:
        steps = self.param_groups[0]["step"]
        loss, commit = self._prepare(request)
        if commit is not None:
            with commit as (phases, params, gradient):
                self._updater.method.rule(phases, params, gradient)
        if not self._is_alone and self.param_groups[0]["step"] > steps:
            self._reconcile()
        return loss

    @torch._disable_dynamo
    def _reconcile(self) -> None:
        if replaced := self._replicas.reconcile(self._runner, self._updater, self.param_groups):
            self._averaging.follow(replaced)
            if self._updater.edits:
                self._updater.edits.record()

    @torch._disable_dynamo
    def _prepare(self, request: Request) -> tuple[Any, "_Commit | None"]:
        """The loss, and the update that is still to be applied, if there is one."""
        if self._metric.capturable:
            _refuse_graph_capture()
        if self._needs_transaction(closure := request.closure):
            return self._step_in_transaction(request), None
        runner, groups, buckets = self._runner, self.param_groups, self._updater.buckets
        assert buckets is not None
        params, loss, before = buckets.params, None, None
        try:
            if closure is not None:
                modules = runner.module.modules() if runner.module is not None else ()
                before = Snapshot(modules, buckets.devices)
                torch.clear_autocast_cache()  # which may hold casts of the old weights
                with torch.enable_grad():
                    loss = runner.closure_monitor.call(closure, params, clears=True)
            number = None if loss is None else _as_number(loss)
            gradient, used = _gradient(params)
            with torch.no_grad():
                # Under DDP each rank has its own loss, and all must take the step or skip it.
                checked = number if self._is_alone else None
                update = Update(self._updater, groups, params, gradient, used, checked)
                update.warn(has_prox=False)
                update.choose_step_sizes({})
            return loss, _Commit(runner, update, gradient, number)
        except NonFiniteStart:
            if before is not None:
                before.restore(generators=False)  # or an unlucky draw would come back for ever
            metrics = {**count_skip(groups, evaluations=1), "loss": number}
            runner.pending_report = partial(make_report, runner.algorithm, groups, metrics, dict)
            return loss, None
        except BaseException:
            if before is not None:
                before.restore()
            raise
        finally:
            if closure is not None:
                runner.closure_monitor.mark_gradients_spent(params)
                torch.clear_autocast_cache()

    def _needs_transaction(self, closure: Closure | None) -> bool:
        """Also after any change to the groups or the state, which the template checks."""
        runner, groups, buckets = self._runner, self.param_groups, self._updater.buckets
        if runner.evaluator or runner.diagnostics_enabled or runner.logs_next_step:
            return True
        if self._template.solver is not LINEAR_MODEL or runner.guard.has_failed:
            return True
        if closure is not None and (
            not callable(closure)
            or (isinstance(closure, partial) and comes_from_lightning(closure))
        ):
            return True
        if self._metric.reevaluates and (closure is None or is_probe_step(groups[0]["step"] + 1)):
            return True
        return not (
            buckets is not None
            and self._checked_setup == self._setup()
            and all(map(_has_valid_rates, groups))
            and buckets.still_hold(groups, list(map(self.state.get, buckets.params)))
        )

    def _step_in_transaction(self, request: Request) -> Any:
        if self._hide_average() and request.closure is None:
            warnings.warn(
                "This step's gradient was taken at the averaged weights, and not at those that "
                "train. Call optimizer.train() before the forward pass, after optimizer.eval() or "
                "after loading a checkpoint that holds the average.",
                stacklevel=2,
            )
        self._checked_setup = None
        loss = super()._step(request)
        groups, buckets = self.param_groups, self._updater.buckets
        self._is_alone = self._runner.ranks.size == 1
        has_parts = any(
            group.get("prox") is not None or group.get("average") or group.get("maximize")
            for group in groups
        )
        if buckets and not has_parts and self._runner.has_updated:
            dtypes = {param.dtype for param in buckets.params}
            is_spread = any(map(tensors.is_sharded, buckets.params)) or buckets.ranks.size > 1
            if dtypes <= {torch.float32, torch.float64} and not is_spread:
                self._checked_setup = self._setup()
        return loss

    def _setup(self) -> list[Any]:
        """All about the groups and their parameters that the template checks."""
        return [
            (
                {key: value for key, value in group.items() if key not in _VOLATILE},
                list(map(id, group["params"])),
                list(map(_KIND, group["params"])),
            )
            for group in self.param_groups
        ]

    def _exported(self, state_dict: State) -> None:
        indices = (index for group in state_dict["param_groups"] for index in group["params"])
        params = (param for group in self.param_groups for param in group["params"])
        saved = {p: state_dict["state"][index] for index, p in zip(indices, params, strict=True)}
        self._averaging.export_(saved)
        if not self._metric.capturable:
            return
        # The numbers that capturable keeps on the device are saved as without it.
        for param, state in saved.items():
            is_counted = isinstance(state.get("step"), Tensor) and param in self._updater.steps
            for key in state.keys() & radius.NUMBERS:
                state[key] = type(radius.INITIAL_STATE[key])(state[key])
            if is_counted and (skipped := self._updater.steps[param] - state["step"]):
                state[SKIPPED_STEPS] = skipped
        for group in state_dict["param_groups"]:
            for key in group.keys() & {"peak_lr", "depth", "sensitivity", "skipped_steps"}:
                group[key] = (int if key == "skipped_steps" else float)(group[key])

    def _hide_average(self) -> bool:
        """Returns whether the model held it."""
        if not self._averaging.may_be_shown:
            return False
        params = [param for group in self.param_groups for param in group["params"]]
        wrappers.reshard(params, self._runner.model)
        torch.clear_autocast_cache()
        with torch.inference_mode(False), torch.no_grad():
            return self._averaging.hide(self.state)

    def _imported(self, states: dict[Tensor, State]) -> None:
        self._averaging.import_(states)

    def _require_average(self) -> None:
        if not keeps_average(self.param_groups):
            raise ValueError("This optimizer keeps no average. Build it with average=True.")


class _Commit:
    """Yields the rule's arguments, and counts the step once the block has applied it.

    It is a class because torch.compile can be kept out of methods, and not out of a generator.
    """

    def __init__(
        self, runner: Runner, update: Update, gradient: Vector, loss: Scalar | None
    ) -> None:
        self._runner, self._update, self._gradient, self._loss = runner, update, gradient, loss
        self._phases = update.phases(update.buckets.buckets)

    @torch._disable_dynamo
    def __enter__(self) -> tuple[list[tuple[Bucket, Phase]], Vector, Vector]:
        self._contexts = contexts = full_precision(self._update.buckets.device_types)
        contexts.enter_context(torch.no_grad())
        contexts.enter_context(self._runner.guard)
        update, phases, params = self._update, self._phases, self._update.buckets.params
        if others := [(bucket, phase) for bucket, phase in phases if not phase.fits(bucket)]:
            phases = [(bucket, phase) for bucket, phase in phases if phase.fits(bucket)]
            with contexts:  # which hears of a failure here
                moves.descend_(update, others, params, self._gradient, pruned={})
                self._contexts = contexts.pop_all()
        return phases, params, self._gradient

    @torch._disable_dynamo
    def __exit__(self, *error: Any) -> None:
        if error[0] is not None:
            self._contexts.__exit__(*error)
            return
        with self._contexts:
            self._count()

    def _count(self) -> None:
        runner, update, moved = self._runner, self._update, bool(self._phases)
        update.store()
        header = update.groups[0]
        header["step"] += 1
        header["gradient_evaluations"] += 1
        header["skipped_in_a_row"] = 0
        if update.buckets.capturable:
            update.count_if_skipped(header)
        reason = StopReason.MODEL_STEP if moved else StopReason.NO_GRADIENT
        metrics: dict[str, Any] = {"loss": self._loss, "evaluations": 1, "stop_reason": reason}
        metrics["inner_iterations"] = int(moved)
        lazy = update.lazy_metrics() if moved else dict
        runner.pending_report = partial(make_report, runner.algorithm, update.groups, metrics, lazy)


def _as_number(loss: Any) -> Scalar | None:
    is_usual = type(loss) is Tensor and loss.ndim == 0
    return loss.detach() if is_usual else as_scalar(loss)


def _gradient(params: list[Tensor]) -> tuple[Vector, list[bool]]:
    """Each parameter's gradient, dense and in its dtype, and whether it has one."""
    grads = [param.grad for param in params]
    gradient = [
        grad
        if grad is not None and grad.dtype is param.dtype and grad.layout is torch.strided
        else tensors.dense_gradient(grad, param).to(param.dtype)
        for param, grad in zip(params, grads, strict=True)
    ]
    return gradient, [grad is not None for grad in grads]


def _has_valid_rates(group: dict[str, Any]) -> bool:
    """A quick check of what schedulers set. A tensor ``lr`` is checked when it is read."""
    lr, betas = group["lr"], group["betas"]
    try:
        is_valid = lr.numel() == 1 if isinstance(lr, Tensor) else 0 <= lr < math.inf
        return is_valid and len(betas) == 2 and 0 <= betas[0] < 1 and 0 <= betas[1] < 1
    except TypeError:
        return False


def _refuse_graph_capture() -> None:
    if torch.cuda.is_available() and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "A CUDA graph would replay one step for ever, and what a step does depends on its "
            "number. Capture the forward and backward passes, and call optimizer.step() after each "
            "replay. It does not wait for the device."
        )
