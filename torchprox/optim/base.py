"""torch's contracts for an optimizer, around one of our algorithms."""

import copy
import warnings
from abc import ABC
from collections import defaultdict
from collections.abc import Callable
from functools import wraps
from typing import Any, Self, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.optim.optimizer import Optimizer, ParamsT

from torchprox._core import Closure, Group, Ranks, Request, State
from torchprox.optim import param_states, saved_state
from torchprox.optim.algorithm import Algorithm
from torchprox.optim.distributed_setup import refuse_flattened
from torchprox.optim.param_states import UnallocatedState, follow_params
from torchprox.optim.report import StepReport
from torchprox.optim.runner import Runner

_OPT_IN = ("average", "maximize")

StepMethod = TypeVar("StepMethod", bound=Callable[..., Any])


class ProxOptimizer(Optimizer, ABC):
    """The base of every torchprox optimizer, for ``isinstance`` and type annotations."""

    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        algorithm: Algorithm,
        module: nn.Module | None,
        ranks: Ranks,
    ) -> None:
        if module is not None and not isinstance(module, nn.Module):
            raise TypeError(f"module must be a torch.nn.Module, but got {type(module).__name__}.")
        self._runner = Runner(algorithm, module, ranks)
        # Present only if set, since torch.distributed.checkpoint asks old files for every key.
        defaults = {name: value for name, value in defaults.items() if value or name not in _OPT_IN}
        algorithm.check([defaults])
        self._operators: list[Any] = []
        self._constructed = False
        super().__init__(params, defaults)
        self._constructed = True
        decays = [group.get("weight_decay") for group in self.param_groups]
        if defaults.get("weight_decay") and not any(decays):
            warnings.warn(
                "weight_decay has no effect, since every group has its own of 0. If the groups are "
                "from param_groups or pruning_groups, pass it there.",
                stacklevel=2,
            )
        name = next(c for c in type(self).__mro__ if c.__module__.startswith("torchprox.")).__name__
        algorithm.begin(self.param_groups)
        self.param_groups[0].update(format_version=saved_state.FORMAT_VERSION, optimizer=name)
        algorithm.prepare(self.param_groups, module)
        self._runner.refresh_totals(self.param_groups)

    @property
    def last_step(self) -> StepReport:
        """What the latest step did."""
        return self._runner.report

    def enable_diagnostics(self, enabled: bool = True) -> None:
        """Fill in the metrics of ``last_step`` that cost a pass over the weights."""
        self._runner.diagnostics_enabled = enabled

    def step(self, closure: Closure | None = None) -> Any:
        """Take one step, and return the loss from before it.

        Args:
            closure: computes the batch's loss, calls ``backward`` on it and returns it.
        """
        return self._step(Request(closure))

    def zero_grad(self, set_to_none: bool = True) -> None:
        super().zero_grad(set_to_none)
        if not set_to_none:
            self._runner.closure_monitor.mark_gradients_spent(
                [p for g in self.param_groups for p in g["params"]]
            )

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            self._on_add_param_group(param_group)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        # With a non-empty state, torch.distributed.checkpoint takes no dummy step to fill it.
        for param in param_group["params"]:
            self.state[param] = UnallocatedState.of(param, param_group, self._runner.algorithm)
        self._operators.append(param_group.get("prox"))
        if self._constructed:
            self._runner.algorithm.prepare(self.param_groups, self._runner.model)

    def state_dict(self) -> dict[str, Any]:
        def complete(_: Optimizer, saved: dict[str, Any]) -> None:
            # torch.distributed.checkpoint loads only the keys that a fresh optimizer's state has.
            states = self._scratch_state()
            ready = [
                {**group, "params": [p for p in group["params"] if not nn.parameter.is_lazy(p)]}
                for group in self.param_groups
            ]
            self._runner.algorithm.allocate(ready, states)
            self._runner.algorithm.layout.export_(states)
            saved_state.pack(saved, self.param_groups, states)
            self._exported(saved)

        self._runner.guard.require_intact()
        self._follow_params()
        self._runner.algorithm.layout.follow_ranks(self.param_groups, self.state)
        with self.register_state_dict_post_hook(complete, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # As hooks, these run after a user's own pre-hooks and before their post-hooks.
        states: dict[Tensor, State] = {}
        runner, known = self._runner, [*self._operators, self.defaults.get("prox")]
        code = [saved_state.code_options(group, known) for group in self.param_groups]

        def check(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            groups, checked = saved_state.unpack(
                self._adapted(saved_state.decoded(saved)), self.param_groups, runner.algorithm
            )
            runner.algorithm.check([group | own for group, own in zip(groups, code, strict=True)])
            runner.algorithm.layout.import_(self.param_groups, checked)
            states.update(checked)
            return {"state": {}, "param_groups": groups}

        def install(_: Optimizer) -> None:
            param_states.install(self.param_groups, self.state, states, runner.algorithm)
            for group, own in zip(self.param_groups, code, strict=True):
                group.update(own)
            self._imported(states)
            runner.algorithm.resume(self.param_groups, states)
            runner.reset()
            runner.refresh_totals(self.param_groups)

        if not isinstance(state_dict, dict):
            raise TypeError(f"Expected an optimizer's state_dict, but got {type(state_dict)}.")
        with (
            torch.inference_mode(False),
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(install, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        # Hooks and a scheduler's wrapper of step() stay behind, as they do in torch.
        unsaved = ("_optimizer_", "_opt_called")
        kept = {k: v for k, v in vars(self).items() if k != "step" and not k.startswith(unsaved)}
        state = self._scratch_state()
        for entries in state.values():
            entries.update({k: saved_state.in_own_storage(v) for k, v in entries.items()})
        return {**kept, "state": state, "_runner": copy.copy(self._runner)}

    def __copy__(self) -> Self:
        """As in torch, a shallow copy shares the state."""
        twin = type(self).__new__(type(self))
        twin.__setstate__({**self.__getstate__(), "state": self.state})
        return twin

    @torch._disable_dynamo  # a step branches on values throughout, so there is nothing to compile
    def _step(self, request: Request) -> Any:
        self._follow_params()
        return self._runner.run(self.param_groups, self.state, request)

    def _follow_params(self) -> None:
        follow_params(self.param_groups, self.state, self._runner.algorithm)

    def _adapted(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        """The state in our format, if it is another optimizer's that this one can take over."""
        return state_dict

    def _exported(self, state_dict: dict[str, Any]) -> None:
        """Edit a state that is about to be returned, if it holds more than the format allows."""

    def _imported(self, states: dict[Tensor, State]) -> None:
        """Undo that edit, in the states that have just been installed."""

    def _scratch_state(self) -> defaultdict[Tensor, State]:
        """The state, in dictionaries that may be filled in without a trace."""
        return defaultdict(dict, {param: dict(state) for param, state in self.state.items()})

    def _on_add_param_group(self, group: Group) -> None:
        self._runner.algorithm.check(self.param_groups)
        refuse_flattened(group["params"])
        # The operators are the last part. Where a metric would refuse too, their advice is better.
        for part in reversed(self._runner.algorithm.parts):
            part.on_add_param_group(group, self.param_groups)


def needs_closure(step: StepMethod) -> StepMethod:
    """Some trainers pass a closure only if it has no default. The others still get our advice."""

    @wraps(step)
    def lenient(self: ProxOptimizer, closure: Any = None, *rest: Any, **named: Any) -> Any:
        return step(self, closure, *rest, **named)

    return cast(StepMethod, lenient)


def runner_of(optimizer: ProxOptimizer) -> Runner:
    return optimizer._runner


class WithClosure(ProxOptimizer):
    @needs_closure
    def step(self, closure: Closure) -> Any:  # type: ignore[override]
        """Take one step, and return the loss from before it.

        Args:
            closure: computes the batch's loss, calls ``backward`` on it and returns it.
        """
        return self._step(Request(closure))
