"""What the Trainer fed to ``training_step`` in this step, and the means to run it again."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from torchprox._core.patches import original
from torchprox._core.snapshot import Snapshot
from torchprox._trainers.side_effects import Scope
from torchprox._trainers.window import Window

GRADIENT_HOOKS = (
    "on_after_backward",
    "on_before_optimizer_step",
    "optimizer_step",
    "configure_gradient_clipping",
)
LoaderSource = Iterable[Any] | Callable[[], Iterable[Any]] | None


class Recording:
    """Made before the Trainer's methods are wrapped, so that it calls the plain ones."""

    def __init__(
        self, trainer: Trainer, module: LightningModule, full_loader: LoaderSource
    ) -> None:
        self.trainer, self.module, self.full_loader = trainer, module, full_loader
        self.training_step = trainer.strategy.training_step
        self.plain_backward = trainer.precision_plugin.backward
        self.window = Window()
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

    @property
    def scope(self) -> Scope:
        return Scope(self.module, self.module, self.module.device, _built_in_attributes())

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


@cache
def _built_in_attributes() -> set[str]:
    return set(vars(LightningModule()))


def _overrides(owner: object, hook: str) -> bool:
    method = getattr(owner, hook, None)
    origin = getattr(method, "__module__", None) or ""
    return method is not None and not origin.startswith(("lightning.", "pytorch_lightning."))
