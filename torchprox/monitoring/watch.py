"""TensorBoard logging for a plain training loop."""

from typing import TYPE_CHECKING, Any, Self

from torchprox._core import Totals, checks
from torchprox.monitoring.dashboard import add_layout
from torchprox.monitoring.metrics import Reference, copy_reference, pair_reference
from torchprox.monitoring.step_log import StepLog
from torchprox.optim.base import ProxOptimizer

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


class Watch:
    """The hooks that ``watch`` has put on an optimizer. ``close`` or ``with`` removes them."""

    def __init__(
        self, optimizer: ProxOptimizer, log: StepLog, writer: "SummaryWriter | None", every: int
    ) -> None:
        self._log, self._writer, self._every = log, writer, every
        self._step = Totals.read(optimizer.param_groups).step
        self._hooks = [
            optimizer.register_step_pre_hook(self._before_step),
            optimizer.register_step_post_hook(self._after_step),
        ]

    def close(self) -> None:
        """Write what is pending and stop logging. The writer stays open."""
        for hook in self._hooks:
            hook.remove()
        self._log.summarise(self._step)
        self._log.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _before_step(self, optimizer: Any, *_: Any) -> None:
        self._step = Totals.read(optimizer.param_groups).step
        self._log.before_step(logged=self._step % self._every == 0)

    def _after_step(self, *_: Any) -> None:
        logged = self._step % self._every == 0
        if self._log.after_step(self._step, logged) is not None and logged:
            for tag, value in self._log.scalars(costly=True).items():  # on every rank
                if self._writer is not None:
                    self._writer.add_scalar(tag, value, self._step)


def watch(
    optimizer: ProxOptimizer,
    writer: "SummaryWriter | None",
    *,
    every: int = 1,
    reference: Reference | None = None,
) -> Watch:
    """From now on, log the optimizer's steps to TensorBoard as ``ProxCallback`` does.

    Args:
        optimizer: any torchprox optimizer.
        writer: where to write. Under FSDP2 every rank must call ``watch``; all but one pass None.
        every: log one step in this many.
        reference: weights to log the distance to, in the order of the optimizer's parameters.
    """
    optimizer = getattr(optimizer, "optimizer", optimizer)  # inside Fabric's wrapper
    if not isinstance(optimizer, ProxOptimizer):
        raise TypeError(f"watch needs a torchprox optimizer, but got {type(optimizer).__name__}.")
    checks.COUNT.check("every", every)
    params = [param for group in optimizer.param_groups for param in group["params"]]
    paired = pair_reference(params, copy_reference(reference))
    if writer is not None:
        add_layout(writer)
    return Watch(optimizer, StepLog(optimizer, paired, filter(None, [writer])), writer, every)
