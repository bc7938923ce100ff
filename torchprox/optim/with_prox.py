"""What users see of every optimizer that takes a prox operator."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

from torchprox._core import Step, wrappers
from torchprox.optim.base import ProxOptimizer
from torchprox.optim.swap_weights import swap_weights


class WithProx(ProxOptimizer):
    def apply_prox(self) -> None:
        """Apply the prox now, so that the weights are sparse, feasible or averaged.

        Call it after training; ``ProxCallback`` does. With ``Consensus``, call it on every rank.
        A ``Sparsity`` or ``NofM`` that has not had all its ``steps`` prunes as far as it has come,
        and warns.
        """
        self._apply(self._runner.algorithm.force_prox)
        self._runner.refresh_totals(self.param_groups)

    @contextmanager
    def preview_prox(self) -> Iterator[None]:
        """Inside the block the model holds its sparse, feasible or rank-averaged weights.

        Afterwards training goes on as if nothing had happened, except that a tensor which the
        block has written to stays as it is. ``ProxCallback`` validates and saves this way. With
        ``Consensus``, enter it on every rank.
        """
        with self._opened(is_preview=True) as step:
            params, model = step.weights.params, step.model
            live, values = self._runner.algorithm.preview_prox(step)
            del step  # with its drafts
        try:
            with swap_weights(live, values):
                yield
        finally:
            wrappers.reshard(params, model)

    def _apply(self, change: Callable[[Step], None], is_preview: bool = False) -> None:
        with self._opened(is_preview) as step:
            if step.weights.params:
                change(step)

    @contextmanager
    def _opened(self, is_preview: bool) -> Iterator[Step]:
        """A step without an evaluation. A preview's changes to the state are dropped."""
        self._runner.algorithm.check(self.param_groups)
        self._follow_params()
        with torch.inference_mode(False), torch.no_grad():
            state = self._scratch_state() if is_preview else self.state
            step = self._runner.open(self.param_groups, state)
            wrappers.reshard(step.weights.params, step.model)
            yield step
