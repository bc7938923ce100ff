"""What all optimizers share: torch's contracts, and the step as a transaction."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.optim.optimizer import Optimizer, ParamsT

from torchprox._core import checks, tensors
from torchprox._core.evaluator import Closure, Evaluator, comes_from_lightning
from torchprox._core.objective import Objective
from torchprox._core.ranks import Ranks
from torchprox._core.weights import Group, Weights
from torchprox.optim import saved_state
from torchprox.optim.agreement import check_data_parallel
from torchprox.optim.report import StepReport
from torchprox.solvers import StopReason

MAX_SKIPS_IN_A_ROW = 30
"""Enough for a gradient scaler to come down from its initial scale."""


class NonFiniteStart(Exception):
    """Raised before the commit, to skip a step whose first evaluation is not finite."""


@dataclass
class Link:
    """The optimizer's unsaved ties to its surroundings.

    They are one shared object because an attribute set on Lightning's or Fabric's wrapper of an
    optimizer does not reach the optimizer.
    """

    report: StepReport
    diagnostics_enabled: bool = False
    watched: bool = False
    """Whether a logger is attached, and ``logs_next_step`` whether it reads the next report."""
    logs_next_step: bool = False
    evaluator: Callable[..., Evaluator] | None = None
    module: nn.Module | None = None
    ranks_checked: bool = False
    stop_requested: bool = False
    stop_agreed: bool = False
    """Whether some rank had asked to stop by the latest round."""

    @property
    def diagnostics(self) -> bool:
        return self.diagnostics_enabled or self.logs_next_step


class ProxOptimizer(Optimizer, ABC):
    """The base of every torchprox optimizer, for ``isinstance`` and type annotations."""

    _RANGES: ClassVar[dict[str, checks.Range]] = {
        "lr": checks.NON_NEGATIVE,
        "weight_decay": checks.NON_NEGATIVE,
    }
    """The group options that are numbers, and what they may be."""
    _SHARED: ClassVar[tuple[str, ...]] = ()
    """The options that decide for all groups at once."""
    _COUNTERS: ClassVar[dict[str, Any]] = {
        "step": 0,
        "gradient_evaluations": 0,
        "missed_tolerance": 0,
        "skipped_steps": 0,
        "skipped_in_a_row": 0,
    }
    """State of the whole run. It lives in the first group, where every checkpointer keeps it."""

    def __init__(
        self, params: ParamsT, defaults: dict[str, Any], module: nn.Module | None, ranks: Ranks
    ) -> None:
        if module is not None and not isinstance(module, nn.Module):
            raise TypeError(f"module must be a torch.nn.Module, but got {type(module).__name__}.")
        self._module = module
        self._ranks = ranks
        self._link = Link(StepReport())
        self._check_group(defaults)
        super().__init__(params, defaults)
        name = next(c for c in type(self).__mro__ if c.__module__.startswith("torchprox.")).__name__
        self.param_groups[0].update(
            self._COUNTERS, format_version=saved_state.FORMAT_VERSION, optimizer=name
        )

    @property
    def last_step(self) -> StepReport:
        """What the latest step did."""
        return self._link.report

    def enable_diagnostics(self, enabled: bool = True) -> None:
        """Fill in the figures of ``last_step`` that cost a pass over the weights."""
        self._link.diagnostics_enabled = enabled

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, and return the loss from before it.

        Args:
            closure: computes the batch's loss, calls ``backward`` on it and returns it.
        """
        return self._step(closure)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            self._check_group(param_group)
            self._check_shared_options()
            self._check_params(param_group)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        # With a non-empty state, torch.distributed.checkpoint takes no dummy step to fill it.
        for param in param_group["params"]:
            self.state[param]["shape"] = [] if nn.parameter.is_lazy(param) else list(param.shape)

    def state_dict(self) -> dict[str, Any]:
        # torch.distributed.checkpoint loads only the keys that a fresh optimizer's state has.
        self._allocate()
        with self.register_state_dict_post_hook(lambda _, s: saved_state.pack(s), prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # As hooks, these run after a user's own pre-hooks and before their post-hooks.
        states: dict[Tensor, dict[str, Any]] = {}
        live_groups = self.param_groups

        def check(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            groups, checked = saved_state.unpack(saved, live_groups, self._state_keys)
            for group, live in zip(groups, live_groups, strict=True):
                self._check_group({**group, **_code_options(live)})
            states.update(checked)
            return {"state": {}, "param_groups": groups}

        def install(_: Optimizer) -> None:
            self.state.update(states)
            for group, live in zip(self.param_groups, live_groups, strict=True):
                group.update(_code_options(live))
            self._link.ranks_checked = False
            self._link.report = self._with_totals(StepReport())

        if not isinstance(state_dict, dict):
            raise TypeError(f"Expected an optimizer's state_dict, but got {type(state_dict)}.")
        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(install, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        # Hooks and a scheduler's wrapper of step() stay behind, as they do in torch.
        unsaved = ("_optimizer_", "_opt_called", "_link")
        kept = {k: v for k, v in vars(self).items() if k != "step" and not k.startswith(unsaved)}
        return {**kept, "_link": Link(self.last_step)}

    @property
    @abstractmethod
    def _reevaluates(self) -> bool:
        """Whether a step may evaluate more than once, and so cannot do without a closure."""

    @abstractmethod
    def _advance(self, batch: Objective) -> StepReport:
        """Take the step, changing nothing outside of ``batch._commit()``."""

    def _initial_state(self, zeros: Callable[[], Tensor], group: Group) -> dict[str, Any]:
        """What the method keeps for one parameter of this group."""
        return {}

    def _step(
        self,
        closure: Closure | None,
        full_closure: Closure | None = None,
        index: int | None = None,
        others: Sequence[Closure] = (),
    ) -> Any:
        for group in self.param_groups:
            self._check_group(group)
        self._check_shared_options()
        self._allocate()
        weights = Weights(self.param_groups, self.state)
        evaluator = self._evaluator(closure, full_closure, index, weights.params)
        evaluator.others = others
        batch = Objective(weights, evaluator, self._objective_ranks)
        totals = self.param_groups[0]
        try:
            with torch.no_grad():
                report = self._advance(batch)
        except NonFiniteStart:
            batch._rollback()
            report = self._skip_non_finite(evaluator)
        except BaseException:
            batch._rollback()
            raise
        else:
            totals["skipped_in_a_row"] = 0
            totals["missed_tolerance"] += report.converged is False
        self._link.report = self._with_totals(
            report, loss=batch._loss, evaluations=evaluator.evaluations
        )
        return evaluator.loss

    def _start(self, batch: Objective) -> None:
        """Make the step's first evaluation."""
        batch._start()
        if not self._link.ranks_checked and any(batch._used):
            check_data_parallel(batch, self._SHARED)
            self._link.ranks_checked = True

    @property
    def _objective_ranks(self) -> Ranks:
        """The ranks whose batches make up one loss."""
        return self._ranks

    def _evaluator(self, closure: Closure | None, *rest: Any) -> Evaluator:
        if closure is not None and not callable(closure):
            raise TypeError(f"closure must be callable, but got {type(closure).__name__}.")
        name = type(self).__name__
        if comes_from_lightning(closure) and self._needs_callback and not self._link.evaluator:
            raise RuntimeError(
                f"{name} needs its callback in Lightning. Add it:\n\n"
                "    Trainer(callbacks=[torchprox.lightning.ProxCallback()])\n"
            )
        if closure is None and self._reevaluates:
            raise ValueError(
                f"{name} evaluates the loss several times a step, so call step(closure), where "
                "closure() computes the loss, calls backward() and returns it. A GradScaler passes "
                "no closure: use bfloat16, or torchprox.lightning.ProxMixedPrecision."
            )
        build = self._link.evaluator or partial(Evaluator, module=self._module)
        return build(closure, *rest)

    @property
    def _needs_callback(self) -> bool:
        return self._reevaluates

    def _skip_non_finite(self, evaluator: Evaluator) -> StepReport:
        totals = self.param_groups[0]
        if totals["skipped_in_a_row"] + 1 >= MAX_SKIPS_IN_A_ROW:
            raise FloatingPointError(
                f"The loss, gradient or full gradient was not finite in {MAX_SKIPS_IN_A_ROW} "
                "steps in a row. The weights are those of the last good step. Check the data."
            ) from None
        warnings.warn(
            "Skipped a step whose loss or gradient was not finite. "
            "optimizer.last_step.skipped_steps counts such steps.",
            RuntimeWarning,
            stacklevel=5,
        )
        totals["skipped_steps"] += 1
        totals["skipped_in_a_row"] += 1
        totals["gradient_evaluations"] += evaluator.evaluations
        return StepReport(stop_reason=StopReason.NON_FINITE)

    def _with_totals(self, report: StepReport, **more: Any) -> StepReport:
        totals = self.param_groups[0]
        names = ("gradient_evaluations", "missed_tolerance", "skipped_steps")
        return replace(report, **{name: totals[name] for name in names}, **more)

    def _check_group(self, group: Group) -> None:
        for name, allowed in self._RANGES.items():
            if name in group:
                allowed.check(name, group[name])

    def _check_params(self, group: Group) -> None:
        if any(param.is_complex() for param in group["params"]):
            raise TypeError(
                "Complex parameters are not supported. Keep a real parameter, and apply "
                "torch.view_as_complex to it in the forward pass."
            )

    def _check_shared_options(self) -> None:
        first, *others = self.param_groups
        for name in self._SHARED:
            if any(group.get(name) != first.get(name) for group in others):
                values = [group.get(name) for group in self.param_groups]
                raise ValueError(f"{name} must be the same in every group, but got {values}.")

    def _state_keys(self, param: Tensor, group: Group) -> set[str]:
        return set(self._initial_state(lambda: param, group))

    def _allocate(self) -> None:
        """Give every parameter that is or was trainable the state that it lacks."""
        for group in self.param_groups:
            keys: set[str] | None = None
            for param in group["params"]:
                state = self.state[param]
                if len(state) <= 1 and not param.requires_grad:
                    continue
                if keys is None:
                    keys = {"shape", *self._state_keys(param, group)}
                halved = param.dtype in tensors.LOW_PRECISION
                if halved != ("master" in state) or not 1 < len(state) == len(keys) + halved:
                    self._allocate_one(param, group, keys)

    def _allocate_one(self, param: Tensor, group: Group, keys: set[str]) -> None:
        if nn.parameter.is_lazy(param):
            raise ValueError("A parameter is uninitialised. Run the lazy module once before this.")
        state = self.state[param]
        state["shape"] = list(param.shape)
        if param.dtype not in tensors.LOW_PRECISION:
            state.pop("master", None)
        elif "master" not in state:
            state["master"] = param.detach().float()
        if not keys <= state.keys():
            for key, value in self._initial_state(lambda: tensors.new_buffer(param), group).items():
                state.setdefault(key, value)


def _code_options(group: Group) -> Group:
    return {key: group[key] for key in saved_state.CODE_OPTIONS if key in group}
