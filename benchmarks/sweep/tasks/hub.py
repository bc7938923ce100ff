"""Pretrained weights from the Hugging Face Hub."""

from functools import cache
from pathlib import Path
from typing import Any

import torch

from recipes.data import DataError

_FILES = ["config.json", "model.safetensors", "tokenizer.json", "vocab.txt"]


@cache
def folder(model: str) -> Path:
    """Return the folder that holds a model's files, which the first call downloads."""
    from huggingface_hub import snapshot_download

    try:
        return Path(snapshot_download(model, allow_patterns=_FILES))
    except OSError as error:
        raise DataError(
            f"could not download {model} ({error}). Connect to the Hugging Face Hub once, or set "
            "HF_HUB_CACHE to a cache that holds it."
        ) from error


def load(kind: str, model: str, **options: object) -> Any:
    """Return a model of the class of transformers that has this name, in training mode."""
    import transformers  # which takes seconds

    transformers.logging.set_verbosity_error()  # It would list the layers that are left out.
    transformers.logging.disable_progress_bar()
    loaded = getattr(transformers, kind).from_pretrained(
        folder(model), dtype=torch.float32, **options
    )
    return loaded.train()
