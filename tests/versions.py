"""What the oldest supported torch and Lightning lack, for `make test-oldest`."""

import lightning
import pytest
import torch
from packaging.version import Version

OLD_TORCH = torch.__version__ < (2, 8)
OLD_LIGHTNING = Version(lightning.__version__) < Version("2.6")
SAFELY = {} if OLD_LIGHTNING else {"weights_only": True}
"""How `Trainer.fit` is told to load a checkpoint that must hold no code."""
needs_newer_torch = pytest.mark.skipif(OLD_TORCH, reason="Muon and torchao need a newer torch")


def methods_of(methods, but):
    """As parameters of a test, of which the peer ``but`` needs a newer torch."""
    return [pytest.param(name, marks=[needs_newer_torch] * (name == but)) for name in methods]


def needs_newer_lightning(reason):
    return pytest.mark.skipif(OLD_LIGHTNING, reason=reason)
