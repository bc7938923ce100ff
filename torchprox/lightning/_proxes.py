"""Applies a prox or an average where a Trainer uses the weights: to validate, to save, to end."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from lightning.pytorch import Trainer
from torch.optim import Optimizer

from torchprox._core import tensors
from torchprox._core.patches import original, patched
from torchprox._trainers.optimizers import finishes, params_of
from torchprox.lightning import _averaging as averaging
from torchprox.lightning._ramps import BestCheckpointCheck
from torchprox.optim.model_averager import consensus_ranks
from torchprox.optim.swap_weights import swap_weights
from torchprox.optim.with_prox import WithProx


class Proxes:
    """Wraps the loops that call the hooks, so that the order of the callbacks does not matter."""

    def __init__(self, trainer: Trainer) -> None:
        self._trainer = trainer
        self._preview: ExitStack | None = None
        self.is_final = False
        """Whether the model's weights are no longer those that the optimizers work on."""
        self._holds_average = False
        self._versions: dict[Optimizer, list[int]] = {}
        """Of each optimizer's parameters, after its latest step."""
        self._hooks = ExitStack()
        self._early_bests = BestCheckpointCheck(trainer)

    @contextmanager
    def installed(self) -> Iterator[None]:
        fit, loop = self._trainer.fit_loop, self._trainer.fit_loop.epoch_loop.val_loop
        begin = _chain(self._begin, original(loop, "_on_evaluation_start"))
        end = _chain(original(loop, "_on_evaluation_end"), self._end)
        with (
            self._hooks,
            patched(loop, _on_evaluation_start=begin, _on_evaluation_end=end),
            patched(fit, on_run_end=_chain(self._finish, original(fit, "on_run_end"))),
        ):
            self._hooks.callback(self._end)
            yield

    def before_step(self, only_forwards: bool) -> None:
        self.is_final = False  # a tuner may have run a whole fit in the meantime
        self._early_bests.before_step()
        self._follow_optimizers()
        if only_forwards and not self._holds_average:  # SWA has put its average into the model
            tensors.put_back_(*averaging.projection(self._trainer, with_module=True))
        self._holds_average = only_forwards

    @contextmanager
    def raw(self) -> Iterator[None]:
        """The weights that training goes on from, also in the middle of a validation."""
        validating = self._preview is not None
        self._end()
        yield
        if validating:
            self._begin()

    @contextmanager
    def previewed(self, sharded_too: bool = False) -> Iterator[bool]:
        """Yields whether that changed anything. FSDP2's checkpoints cannot hold both kinds."""
        if self.is_final:
            yield False
            return
        self._follow_optimizers()
        pending = [] if self._holds_average else finishes(self._trainer.optimizers)
        if not sharded_too:
            pending = [
                f for f in pending if not any(map(tensors.is_sharded, params_of(f.optimizer)))
            ]
        averages, projected = averaging.projection(self._trainer, self._holds_average)
        with ExitStack() as stack:
            stack.enter_context(swap_weights(averages, projected))
            for finish in pending:
                stack.enter_context(finish.preview())
            yield bool(pending or averages)

    def _begin(self) -> None:
        self._preview = ExitStack()
        self._preview.enter_context(self.previewed(sharded_too=True))

    def _end(self) -> None:
        preview, self._preview = self._preview, None
        if preview is not None:
            preview.close()

    def _finish(self) -> None:
        self._follow_optimizers()
        for finish in () if self._holds_average else finishes(self._trainer.optimizers):
            finish.apply()
        tensors.put_back_(*averaging.projection(self._trainer, self._holds_average))
        self.is_final = True
        self._early_bests.warn()

    def _follow_optimizers(self) -> None:
        """Finish an optimizer that a callback has swapped out, if the weights are still its."""
        current = self._trainer.optimizers
        for optimizer in [retired for retired in self._versions if retired not in current]:
            untouched = self._versions.pop(optimizer) == _versions(optimizer)
            # Ranks must not differ on a round, which anyway leaves equal weights as they are.
            for finish in finishes([optimizer]):
                if untouched or consensus_ranks(optimizer.param_groups):
                    finish.apply()
        for optimizer in current:
            if optimizer not in self._versions and isinstance(optimizer, WithProx):
                self._note_versions(optimizer)
                self._hooks.enter_context(optimizer.register_step_post_hook(self._note_versions))

    def _note_versions(self, optimizer: Optimizer, *_: Any) -> None:
        self._versions[optimizer] = _versions(optimizer)


def _versions(optimizer: Optimizer) -> list[int]:
    """Taken after every step, where ``EditDetector`` would cost as much as a skipped prox saves."""
    return [param._version for param in params_of(optimizer)]


def _chain(first: Callable[[], None], second: Callable[[], None]) -> Callable[[], None]:
    def both() -> None:
        first()
        second()

    return both
