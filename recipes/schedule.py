"""The learning-rate schedule of the recipes and the benchmarks."""

from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

WARM_UP = 0.05  # share of the run


def rate_factor(step: float, total: float) -> float:
    """Rise linearly to 1 over the warm-up, then fall linearly to 0."""
    return min((step + 1) / WARM_UP, (total - step) / (1 - WARM_UP), total) / total


def with_schedule(optimizer: Optimizer, total: float) -> OptimizerLRSchedulerConfig:
    """Return what `configure_optimizers` should, for a run of `total` steps."""
    scheduler = LambdaLR(optimizer, lambda step: rate_factor(step, total))
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}
