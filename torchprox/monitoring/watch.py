"""TensorBoard logging for a plain training loop."""

from typing import TYPE_CHECKING, Any, Self

from torchprox._core import Totals, checks
from torchprox.monitoring.dashboard import Dashboard, add_layout
from torchprox.monitoring.metrics import Reference, StepMetrics, copy_reference, pair_reference
from torchprox.optim.base import ProxOptimizer

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


class Watch:
    """The hooks that ``watch`` has put on an optimizer. ``close`` or ``with`` removes them."""

    def __init__(self, metrics: StepMetrics, writer: "SummaryWriter | None", every: int) -> None:
        self._metrics, self._writer, self._every = metrics, writer, every
        self._dashboard = None
        if writer is not None:
            add_layout(writer)
            self._dashboard = Dashboard(writer, "prox/")
        self._step = Totals.read(metrics.optimizer.param_groups).step
        self._hooks = [
            metrics.optimizer.register_step_pre_hook(self._before_step),
            metrics.optimizer.register_step_post_hook(self._after_step),
        ]

    def close(self) -> None:
        """Write what is pending and stop logging. The writer stays open."""
        for hook in self._hooks:
            hook.remove()
        if self._dashboard is not None:
            self._dashboard.summarise(self._step)
        self._metrics.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _before_step(self, optimizer: Any, *_: Any) -> None:
        self._step = Totals.read(optimizer.param_groups).step
        self._metrics.before_step(logged=self._step % self._every == 0)

    def _after_step(self, *_: Any) -> None:
        report, logged = self._metrics.new_report(), self._step % self._every == 0
        metrics = {**self._metrics.free(), **self._metrics.costly()} if logged else {}
        if self._writer is not None and self._dashboard is not None and report is not None:
            for name, value in metrics.items():
                self._writer.add_scalar(f"prox/{name}", value, self._step)
            self._dashboard.record(report, self._step, logged)
            if logged:
                self._dashboard.record_step_sizes(self._metrics.step_sizes(), self._step)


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
    return Watch(
        StepMetrics(optimizer, pair_reference(params, copy_reference(reference))), writer, every
    )
