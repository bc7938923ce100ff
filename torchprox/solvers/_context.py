"""What passes between a run and a built-in solver, beside the subproblem and its solution."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

from torchprox._core import Vector
from torchprox._core.part import OptionalRunState


@dataclass
class SearchState(OptionalRunState):
    """What one ``GaussNewton`` solve hands on to the next."""

    step_fraction: float = 1.0
    """The share of the model's step to try first."""
    sample_growth: float = 1.0
    """A factor on the usual size of a sample."""
    linear_weights: int = 0
    """The number of weights in which a sample has shown the residuals to be linear."""
    last_loss: float = -1.0
    """Where the solve ended, or −1 before the first. Another loss at a start means new points."""

    def has_new_points(self, loss: float) -> bool:
        """Whether a solve that starts from this loss has. A run's first solve cannot know."""
        return self.last_loss != -1 and not math.isclose(loss, self.last_loss, rel_tol=1e-6)


@dataclass
class SolveContext:
    """The defaults suit a solve that belongs to no run."""

    seed: int = 0
    maximizes: bool = False
    """Whether the closure calls backward() on the negative of what is minimised."""
    needs_exact_prox: bool = True
    """Whether the method rests on this subproblem's minimiser, and not just on a lower loss."""
    name_of: Callable[[int], str] = "tensor {}".format
    search_state: Callable[[], SearchState] = SearchState
    """A draft, whose changes last if the step does."""
    momentum: Callable[[], Vector | None] = lambda: None
    """What an earlier solve gave to ``keep_momentum``, with a tensor for each parameter."""
    keep_momentum: Callable[[Vector], None] = lambda _: None
    warned: set[str] = field(default_factory=set)

    def warn_once(self, kind: str, message: str) -> None:
        if kind not in self.warned:
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            self.warned.add(kind)


@dataclass
class SolveMetrics:
    """For the step's report."""

    jacobians: int = 0
    passes: int = 0
    """The backward passes that they took."""
    damping: float | None = None
    fitted_loss: float | None = None
    held_out_loss: float | None = None
