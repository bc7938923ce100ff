"""Control variates, which take the sampling noise out of a proximal step."""

from torchprox._core.objective import Objective
from torchprox.corrections._base import Correction

__all__ = ["Correction", "Objective"]
