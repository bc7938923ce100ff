"""16-mixed precision for optimizers that need a closure."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.precision import MixedPrecision, Precision
from torch import Tensor

from torchprox._trainers.gradients import rescale
from torchprox._trainers.optimizers import params_of, skipping
from torchprox.optim.base import ProxOptimizer


class ProxMixedPrecision(MixedPrecision):
    """Use ``Trainer(plugins=[ProxMixedPrecision()])`` in place of ``precision="16-mixed"``.

    Gradients are scaled only during each backward pass, so every evaluation yields true ones. An
    overflow in a step's first evaluation lowers the scale and skips the step's gradient; at a
    trial point the solver backs away. Other optimizers behave as under the stock plugin.

    Args:
        device: the device type to autocast on. Default: the accelerator's, or ``"cpu"``.
        scaler: your own gradient scaler.
    """

    def __init__(
        self, device: str | None = None, scaler: torch.amp.GradScaler | None = None
    ) -> None:
        accelerator = torch.accelerator.current_accelerator(check_available=True)
        device = device or (accelerator.type if accelerator else "cpu")
        self._scaler = scaler or torch.amp.GradScaler(device)
        super().__init__("16-mixed", device, self._scaler)

    def pre_backward(self, tensor: Tensor, module: LightningModule) -> Tensor:  # type: ignore[override]
        return Precision.pre_backward(self, tensor, module)

    def backward(  # type: ignore[override]
        self, tensor: Tensor, model: LightningModule, optimizer: Any, *args: Any, **kwargs: Any
    ) -> None:
        optimized = (param for each in model.trainer.optimizers for param in params_of(each))
        params = dict.fromkeys([*model.parameters(), *optimized])
        rescale(self._scaler, _gradients(params), 1)  # what earlier micro-batches left
        super().backward(self._scaler.scale(tensor), model, optimizer, *args, **kwargs)
        rescale(self._scaler, _gradients(params), -1)

    def optimizer_step(  # type: ignore[override]
        self, optimizer: Any, model: LightningModule, closure: Callable[[], Any], **kwargs: Any
    ) -> Any:
        first_call = _FirstCall(self._scaler, optimizer, closure)
        if not isinstance(optimizer, ProxOptimizer):
            return super().optimizer_step(optimizer, model, first_call, **kwargs)
        skipped = optimizer.last_step.skipped_steps
        loss = Precision.optimizer_step(self, optimizer, model, first_call, **kwargs)
        if optimizer.last_step.skipped_steps > skipped:  # perhaps for its full gradient alone
            self._scaler.update(self._scaler.get_scale() * self._scaler.get_backoff_factor())
        elif first_call.checked_for_overflow:
            self._scaler.update()
        return loss


class _FirstCall:
    """Shows the scaler the gradients of a step's first evaluation, as it expects to see them."""

    def __init__(
        self, scaler: torch.amp.GradScaler, optimizer: Any, users_closure: Callable[[], Any]
    ) -> None:
        self._scaler, self._optimizer = scaler, optimizer
        self.users_closure = users_closure
        self.checked_for_overflow = False

    def __call__(self) -> Any:
        loss = self.users_closure()
        params = [param for param in params_of(self._optimizer) if param.grad is not None]
        rescale(self._scaler, _gradients(params), 1)
        if params and isinstance(self._optimizer, ProxOptimizer):
            self._scaler.unscale_(self._optimizer)
            self.checked_for_overflow = True
            # Prox-skipping methods check no gradient, and must still count the step and its round.
            if skipping(self._optimizer) and self._overflowed():
                self._optimizer.zero_grad()
        return loss

    def _overflowed(self) -> bool:
        scaler = self._scaler
        return scaler.is_enabled() and any(scaler._found_inf_per_device(self._optimizer).values())


def stock_scaler(trainer: Trainer) -> torch.amp.GradScaler | None:
    """The scaler of Lightning's own 16-mixed plugin, which leaves scaled gradients."""
    plugin = trainer.precision_plugin
    return None if isinstance(plugin, ProxMixedPrecision) else getattr(plugin, "scaler", None)


def _gradients(params: Iterable[Tensor]) -> Iterable[Tensor | None]:
    return (param.grad for param in params)
