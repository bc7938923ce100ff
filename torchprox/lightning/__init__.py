"""torchprox under a Lightning Trainer."""

from torchprox.lightning._callback import ProxCallback
from torchprox.lightning._precision import ProxMixedPrecision
from torchprox.lightning._strategy import LocalStrategy

__all__ = ["LocalStrategy", "ProxCallback", "ProxMixedPrecision"]
