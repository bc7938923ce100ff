"""A step as a transaction: until its commit, a failure leaves weights and state as they were."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchprox._core import tensors, wrappers
from torchprox._core.batch import Batch
from torchprox._core.coins import derive_seed, uniform
from torchprox._core.evaluator import Evaluator
from torchprox._core.guards import CommitGuard, uninterrupted
from torchprox._core.part import RunState
from torchprox._core.ranks import Ranks
from torchprox._core.space import Space
from torchprox._core.tensors import Vector
from torchprox._core.weights import Weights

T = TypeVar("T", bound=RunState)
V = TypeVar("V")


class NonFiniteStart(Exception):
    """Raised before the commit, to skip a step whose first evaluation is not finite."""


@dataclass
class Totals(RunState):
    step: int = 0
    gradient_evaluations: int = 0
    missed_tolerance: int = 0
    skipped_steps: int = 0
    skipped_in_a_row: int = 0


@dataclass(eq=False)
class Step:
    """Drafts of the optimizer's state, which ``commit`` makes real and ``rollback`` drops.

    A change waits in one of two places. ``stage`` holds the parameters' new state entries, and
    ``edit`` stages a copy. ``on_commit`` holds all else, and ``run_state`` puts its draft there.
    """

    weights: Weights
    evaluator: Evaluator
    ranks: Ranks
    """The ranks whose batches make up one loss."""
    model: nn.Module | None
    guard: CommitGuard
    is_counted: bool = False
    diagnostics: bool = False
    """Whether the report needs the metrics that cost a pass over the weights."""
    watched: bool = False
    """Whether a logger follows the run, though perhaps not this step."""
    on_first_gradient: "Callable[[Step], None] | None" = None
    """Called once the step has a gradient."""
    follow: "Callable[[Any, Step], Callable[[Any], None]] | None" = None
    """Given a subproblem and this step, returns what is to hear of each trial."""

    def __post_init__(self) -> None:
        self.batch = Batch(self.weights, self.evaluator)
        self.options = self.weights.groups[0]
        """Where to read the options that all groups share."""
        self.number: int = self.options["step"]
        self.metrics: dict[str, Any] = {}
        """The fields of the report."""
        self.lazy_metrics: Callable[[], dict[str, Any]] = dict
        """Further fields, which are worked out only if the report is read."""
        self._staged: dict[str, list[Any]] = {}
        self._run_states: dict[type[RunState], Any] = {}
        self._on_commit: list[Callable[[], Any]] = []
        self._known: dict[Hashable, Any] = {}
        self.is_committed = False

    @cached_property
    def space(self) -> Space:
        alone = self.ranks.size == 1 and not self.weights.sharded
        shares = [1.0 if alone else self.ranks.share(param) for param in self.weights.params]
        return Space(shares, self.ranks)

    def evaluate(self) -> bool:
        """Make the first evaluation. Returns whether it left a gradient."""
        self.batch.start()
        if not any(self.batch.used):
            return False
        self._mark_used()
        if self.on_first_gradient is not None:
            self.on_first_gradient(self)
        return True

    def full_gradient(self) -> Vector:
        gradient = self.batch.full_gradient(self.ranks)
        self._mark_used()
        return gradient

    def clipped(self, gradient: Vector) -> Vector:
        if (clipping := self.evaluator.clipping) is None:
            return gradient
        return tensors.scale(gradient, clipping.factors(gradient, self.space))

    def rounding(self) -> float:
        """The relative rounding error of the loss."""
        dtypes = {param.dtype for param in self.weights.params}
        return max(self.evaluator.precision.epsilon, *(torch.finfo(dtype).eps for dtype in dtypes))

    def decays(self) -> list[float]:
        """Each parameter's weight decay. As in torch, one without a gradient is not decayed.

        A corrected step moves parameters that its own batch does not use, so where the state has
        ``"used"`` any gradient so far counts: decay on some steps only would shift the optimum.
        """
        used = self.state("used") if "used" in self.weights.states[0] else self.batch.used
        decays = self.weights.option("weight_decay")
        return [decay * counts for decay, counts in zip(decays, used, strict=True)]

    def seed(self, *names: int | str) -> int:
        return derive_seed(self.options.get("seed", 0), self.number, *names)

    def coin(self, name: str, probability: float) -> bool:
        return uniform(self.seed(name)) < probability

    def log(self, **metrics: Any) -> None:
        self.metrics.update(metrics)

    def measure(self, **vectors: Vector) -> None:
        """Report the norms of these vectors."""
        self.metrics.update(self.space.norms(vectors))

    def state(self, name: str) -> list[Any]:
        """Each parameter's entry of this name, to read; None where it has none."""
        if name in self._staged:
            return self._staged[name]
        values = [state.get(name) for state in self.weights.states]
        return values if self.weights.is_plain else list(map(tensors.plain, values))

    def edit(self, name: str) -> list[Any]:
        """Each parameter's entry of this name, to change in place. Before the commit, a copy."""
        if not self.is_committed and name not in self._staged:
            olds = self.state(name)
            copies = iter(tensors.clone([old for old in olds if old is not None]))
            self.stage(name, [None if old is None else next(copies) for old in olds])
        return self.state(name)

    def stage(self, name: str, values: list[Any]) -> None:
        """Replace the entries of this name in the commit, by what ``values`` holds then."""
        self._staged[name] = values

    def unstage(self, *names: str) -> None:
        for name in names:
            self._staged.pop(name, None)

    def run_state(self, kind: type[T]) -> T:
        """A draft of some of the run's numbers."""
        if kind not in self._run_states:
            self._run_states[kind] = draft = kind.read(self.weights.groups)
            self.on_commit(partial(draft.write, self.weights.groups))
        return self._run_states[kind]

    def once(self, key: Hashable, compute: Callable[[], V]) -> V:
        """The first result for this key, for what has to be read before the weights move."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def on_commit(self, change: Callable[[], Any]) -> None:
        """Make a change as part of the commit."""
        self._on_commit.append(change)

    @contextmanager
    def commit(self, widens: bool = True) -> Iterator[Vector]:
        """Make the step real. The block edits the weights that ``Weights.editing`` yields."""
        with self.guard:
            self.is_committed = True
            with self.weights.editing(widens) as point:
                self._store_staged()
                yield point
            self.evaluator.finish()
            if self.is_counted:
                self._count()
            for change in self._on_commit:
                change()

    @contextmanager
    def moving(self, in_place: bool, widens: bool = True) -> Iterator[Vector]:
        """Yield weights to edit, and commit them. A block that may raise works on a copy."""
        if in_place:
            with self.commit(widens) as point:
                yield point
        else:
            yield (draft := tensors.clone(self.weights.point))
            with self.commit() as point:
                tensors.copy_(point, draft)

    def undo_repeats(self) -> None:
        """Put weights, gradients, buffers and generators back as the first evaluation left them."""
        self.weights.restore()
        self.evaluator.finish()
        wrappers.reshard(self.weights.params, self.model)

    def rollback(self, *, draws_again: bool) -> None:
        """With ``draws_again`` the generators go back too, so that a retry repeats the step."""
        if not self.is_committed:
            with uninterrupted(), torch.no_grad():
                self.weights.restore()
                self.evaluator.abort(draws_again)
                wrappers.reshard(self.weights.params, self.model)

    def _count(self) -> None:
        totals, reason = self.run_state(Totals), self.metrics.get("stop_reason")
        totals.step += 1
        totals.gradient_evaluations += self.evaluator.evaluations
        totals.missed_tolerance += reason is not None and reason.converged is False
        totals.skipped_in_a_row = 0

    def _mark_used(self) -> None:
        if "used" in self.weights.states[0]:
            pairs = zip(self.state("used"), self.weights.have_gradients(), strict=True)
            self.stage("used", [before or now for before, now in pairs])

    def _store_staged(self) -> None:
        kept, new = [], []
        for name, values in self._staged.items():
            for state, value in zip(self.weights.states, values, strict=True):
                if isinstance(state.get(name), Tensor):
                    kept.append(tensors.plain(state[name]))
                    new.append(value)
                elif value is not None:
                    state[name] = value
        tensors.copy_(kept, new)
        self._staged = {}
