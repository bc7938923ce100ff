"""What the Trainer fed to ``training_step`` in this step, and the means to run it again."""

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from torchprox._core.patches import original
from torchprox._core.snapshot import Snapshot

GRADIENT_HOOKS = (
    "on_after_backward",
    "on_before_optimizer_step",
    "optimizer_step",
    "configure_gradient_clipping",
)
LoaderSource = Iterable[Any] | Callable[[], Iterable[Any]] | None


@dataclass
class MicroBatch:
    """For a step that evaluates once, only the loss is kept."""

    arguments: tuple[Any, ...]
    before: Snapshot | None
    loss: Tensor | None = None
    obstacle: str | None = None
    """For a step that need not replay it: why a replay would fail, or would leave a trace."""
    gradients: dict[Tensor, Tensor] | None = None
    """For such a step, copies of the window's gradients so far, which clipping does not reach."""


class Recording:
    """Made before the Trainer's methods are wrapped, so that it calls the plain ones."""

    def __init__(
        self, trainer: Trainer, module: LightningModule, full_loader: LoaderSource
    ) -> None:
        self.trainer, self.module, self.full_loader = trainer, module, full_loader
        self.training_step = trainer.strategy.training_step
        self.plain_backward = trainer.precision_plugin.backward
        self.window: list[MicroBatch] = []
        self.modules: list[nn.Module] = []
        """All submodules, as of the latest micro-batch."""
        self.active: Any = None
        """The evaluator whose evaluation is running, in a step that has several."""
        self.loose_gradients = False
        """Whether a backward pass outside of any step has run since the last one."""
        self.hooks_edit_batches = False
        self.hooks_may_edit_gradients = any(
            _overrides(owner, hook)
            for owner in (module, *trainer.callbacks)  # type: ignore[attr-defined]
            for hook in GRADIENT_HOOKS
        )

    @property
    def only_forwards(self) -> bool:
        """Whether this is the epoch in which stochastic weight averaging updates BatchNorm."""
        return original(self.trainer.fit_loop, "_skip_backward")

    def forward(self, *arguments: Any) -> Tensor | None:
        output = self.training_step(*arguments)
        self.trainer.strategy.post_training_step()
        return loss_of(output)

    def backward(self, loss: Tensor) -> None:
        self.plain_backward(loss, self.module, self.trainer.optimizers[0])

    def snapshot(self) -> Snapshot:
        self.modules = list(self.module.modules())
        return Snapshot(self.modules, [self.module.device])


def loss_of(output: Any) -> Tensor | None:
    loss = output.get("loss") if isinstance(output, Mapping) else output
    return loss if isinstance(loss, Tensor) else None


def copied(value: Any) -> Any:
    """``training_step`` may edit its batch in place."""
    # This runs in every evaluation, and the usual batches need no pytree.
    if type(value) in (tuple, list):
        return type(value)(map(copied, value))
    if isinstance(value, Tensor):
        return _copied_leaf(value)
    return value if type(value) is int else tree_map(_copied_leaf, value)


def _copied_leaf(leaf: Any) -> Any:
    if isinstance(leaf, Tensor):
        if leaf.grad_fn is not None:
            raise ValueError(
                "The batch was computed from trainable tensors, and a replay cannot follow that. "
                "Move the computation from the batch hook into training_step."
            )
        return leaf.detach().clone().requires_grad_(leaf.requires_grad)
    return copy.deepcopy(leaf)


def _overrides(owner: object, hook: str) -> bool:
    method = getattr(owner, hook, None)
    origin = getattr(method, "__module__", None) or ""
    return method is not None and not origin.startswith(("lightning.", "pytorch_lightning."))
