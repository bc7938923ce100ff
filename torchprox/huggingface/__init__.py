"""torchprox under ``transformers.Trainer``, and the way to a smaller pretrained model."""

from importlib.util import find_spec

if not (find_spec("transformers") and find_spec("accelerate")):
    raise ModuleNotFoundError(
        "torchprox.huggingface needs transformers and accelerate. Install torchprox[huggingface]."
    )

from torchprox.huggingface._attach import attach
from torchprox.huggingface._pruning import pruning_groups, shrink

__all__ = ["attach", "pruning_groups", "shrink"]
