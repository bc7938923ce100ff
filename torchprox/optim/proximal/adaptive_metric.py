"""The one-gradient step as a metric of the template, for the steps that need a transaction.

With momentum n, a metric D and a step size η for each tensor, the subproblem is

    z = argmin f(z) + ⟨n + λDx − ∇f(x), z⟩ + ‖z − x‖²_D/(2η)

and the weights go the fraction of the way to z that their schedule has reached.
"""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchprox._adaptive import moves, radius
from torchprox._adaptive.buckets import Bucket, Buckets
from torchprox._adaptive.calibration import Calibration
from torchprox._adaptive.state_layout import MomentLayout
from torchprox._adaptive.update import Update
from torchprox._adaptive.updater import Method, Updater
from torchprox._core import Group, State, Step, Totals, Vector, checks, chunks, tensors
from torchprox._core.guards import full_precision
from torchprox._kernels.soap import KroneckerFactor, project, project_back
from torchprox.optim.proximal.metric import Geometry, Metric, Move, ProxAdjustments
from torchprox.solvers import ModelStep, Solver, StopReason
from torchprox.solvers._problem import SubproblemTerms

LINEAR_MODEL = ModelStep()
RADIUS = "radius"
"""The key under which a step keeps its draft of the radii."""
_SOFTEST = 0.01
"""The least D in a solve, against the typical gradient. A weight that has had no gradient may get
one at a trial point, and nothing else would hold it."""


class AdamMetric(Metric):
    """Adam's diagonal metric."""

    ranges = {"eps": checks.POSITIVE}
    options: tuple[str, ...] = ("nesterov",)
    group_entries = ("peak_lr",)
    run_state = radius.Depth

    def __init__(
        self, method: Method, layout: MomentLayout, calibrate: bool | None, capturable: bool = False
    ) -> None:
        if not isinstance(capturable, bool):
            raise TypeError(f"capturable must be True or False, but got {capturable!r}.")
        if capturable and calibrate is True:
            raise ValueError(
                "calibrate=True reads the device, and capturable=True promises not to. Leave one "
                "of the two out. Without calibration, give a pretrained model an lr such as 3e-5."
            )
        self.layout, self.updater = layout, Updater(method, capturable, layout.owners)
        self.calibration = Calibration(False if capturable else calibrate)
        self.reevaluates, self.capturable = bool(calibrate), capturable

    def at(self, step: Step, shift: Vector | None, adjustments: ProxAdjustments) -> Geometry:
        return TrustRegion(self, step, adjustments)

    def buckets(self, step: Step) -> Buckets:
        weights = step.weights
        return self.updater.buckets_for(weights.groups, weights.params, weights.states)

    def editable_buckets(self, step: Step) -> list[Bucket]:
        """Copies, which the commit stores, unless the commit has begun."""
        if step.is_committed:
            assert self.updater.buckets is not None
            return self.updater.buckets.buckets
        return step.once(Bucket, lambda: _staged_copies(step, self.buckets(step)))

    def probes(self, groups: list[Group], states: Mapping[Tensor, State], default: bool) -> bool:
        return (default or self.reevaluates) and self.calibration.is_due(groups, states)

    def check(self, groups: list[Group]) -> None:
        unset = dict.fromkeys(("calibrate", "state_dtype", "distribute"))
        for name, value in (*unset.items(), ("capturable", self.capturable)):
            if any(group.get(name, value) is not value for group in groups):
                raise ValueError(
                    f"{name} holds for all groups. Pass it to the optimizer, not in a group."
                )
        for betas in (group["betas"] for group in groups):
            if not isinstance(betas, tuple | list) or len(betas) != 2:
                raise ValueError(f"betas must be a pair of numbers in [0, 1), but got {betas!r}.")
            for index, beta in enumerate(betas):
                checks.BELOW_ONE.check(f"betas[{index}]", beta)

    def has_zero_lr(self, step: Step) -> bool:
        return False  # the moments move on

    def has_closed_form(self, solver: Solver) -> bool:
        return solver == LINEAR_MODEL

    def needs_one_gradient(self, solver: Solver) -> bool:
        return isinstance(solver, ModelStep)

    def on_add_param_group(self, group: Group, groups: list[Group]) -> None:
        checks.NON_NEGATIVE.check("lr", group["lr"])
        group.setdefault("peak_lr", float(group["lr"]))
        self.updater.method.betas.mark_if_given(groups)

    def resume(self, groups: list[Group], moved: set[Tensor]) -> None:
        self.updater.lr_warnings.resume(groups)


class KroneckerMetric(AdamMetric):
    """Adam's metric in the eigenbasis of each matrix's two gradient covariances."""

    ranges = {**AdamMetric.ranges, "max_block": checks.NATURAL}
    options = (*AdamMetric.options, "max_block")


class TrustRegion(Geometry):
    """One step's metric and step sizes. Indices are those of the step's weights."""

    def __init__(self, metric: AdamMetric, step: Step, adjustments: ProxAdjustments) -> None:
        self._metric, self._step = metric, step
        self._buckets = buckets = metric.buckets(step)
        may_probe, is_solved = metric.calibration.may_probe(step), step.weights.widens_gradient
        if is_solved and any(bucket.ownership for bucket in buckets):
            raise ValueError(
                "An inner loop needs ProxSOAP's whole metric on every rank, and FSDP2 and "
                "distribute=True give each matrix to one. Leave solver out, or use plain DDP."
            )
        self.gradient = self._clipped_gradient(may_probe or is_solved or step.diagnostics)
        # Plain DDP's ranks hold the same gradient, so they agree without a collective.
        is_spread = step.weights.sharded or buckets.ranks.size > 1
        ranks = step.ranks if is_spread and step.ranks.size > 1 else None
        loss = step.batch.loss if ranks or step.ranks.size == 1 else None
        point, gradient = buckets.sorted(step.weights.live), buckets.sorted(self.gradient)
        groups, used = step.weights.groups, buckets.sorted(step.batch.used)
        self._update = update = Update(metric.updater, groups, point, gradient, used, loss, ranks)
        if metric.calibration.has_work(update):
            if may_probe:
                self.gradient = gradient = []  # A probe reuses its memory.
            metric.calibration(step, update, adjustments)
            self.gradient = self.gradient or self._clipped_gradient(keeps_original=True)
        update.warn(has_prox=bool(adjustments))
        places = {index: place for place, index in enumerate(buckets.order)} if adjustments else {}
        update.choose_step_sizes({places[index]: each for index, each in adjustments.items()})
        step.once(RADIUS, lambda: update.radius)
        step.on_commit(update.store)
        if metric.capturable:
            update.count_if_skipped(vars(step.run_state(Totals)))
        masks = adjustments.items() if buckets.has_factors else ()
        self._pruned = {places[i]: each.pruned for i, each in masks if each.pruned is not None}
        has_parts = any(group.get("prox") is not None or group.get("average") for group in groups)
        self.moves_masters = not (has_parts or is_solved or step.diagnostics)
        self._start = tensors.clone(step.weights.point) if step.diagnostics else None
        self._bounds: Vector = []

    def closed_form(self, solver: Solver) -> Move | None:
        if not self._metric.has_closed_form(solver) and self._update.coefficients.step_size.any():
            return None
        self._step.log(inner_iterations=1, stop_reason=StopReason.MODEL_STEP)
        return self._descend_

    def terms(self) -> SubproblemTerms:
        update, x = self._update, self._step.weights.point
        relaxations, sizes = (self._by_index(each) for each in (update.relaxation, update.sizes))
        coefficients = update.coefficients
        update.set_coefficients(coefficients._replace(step_size=-1.0 * update.is_used))
        self._descend_(direction := tensors.zeros_like(x))
        update.set_coefficients(coefficients)
        decays, diagonal = self._step.weights.option("weight_decay"), self._diagonal()
        descent = self._rotated(tensors.add(direction, tensors.scale(x, decays)), project)
        gradient = self._rotated(self._step.batch.gradient(), project)
        metric, correction, self._bounds = (tensors.zeros_like(x) for _ in range(3))
        # A tensor that will not move is left out, or the others would count on its move.
        for i in (i for i, relaxation in relaxations.items() if relaxation):
            D = diagonal[i].clamp_min_(_SOFTEST * update.typical_grad)
            correction[i] = torch.addcmul(gradient[i], descent[i], D, value=-1)
            metric[i], self._bounds[i] = sizes[i] / D, descent[i].abs_().add_(1).mul_(sizes[i])
        ones, zeros = [1.0] * len(x), [0.0] * len(x)  # η is in the metric
        return SubproblemTerms(ones, zeros, metric, correction, self._rotate_)

    def towards(self, target: Vector) -> Move:
        """No coordinate goes more than a radius beyond the length of the linearised step."""
        move = self._rotated(tensors.sub(target, self._step.weights.point), project)
        for part, bound in zip(move, self._bounds, strict=True):
            part.clamp_(-bound, bound)
        move, relaxations = (
            self._rotated(move, project_back),
            self._by_index(self._update.relaxation),
        )
        tensors.scale_(move, [relaxations.get(index, 0.0) for index in range(len(move))])
        self._step.log(step_distance=None, effective_lr=None)  # those were z's
        return lambda point: tensors.add_(point, move)

    def report(self, point: Vector) -> None:
        step = self._step
        step.lazy_metrics = self._update.lazy_metrics()
        if self._start is not None:
            tensors.add_(self._start, point, -1.0)
            step.measure(
                step_distance=self._start, gradient_norm=chunks.norms(step.batch.gradient())
            )
            norm = step.metrics["gradient_norm"]
            step.log(effective_lr=step.metrics["step_distance"] / norm if norm else None)

    def step_sizes(self, span: slice) -> dict[int, Any]:
        """The step sizes of a span's tensors that have a gradient. Tensors, under capturable."""
        sizes = self._by_index(self._update.coefficients.step_size)
        return {i: sizes[i] for i in range(span.start, span.stop) if i in sizes}

    def diagonals(self, span: slice) -> dict[int, Tensor]:
        """D of the tensors in a span that have a gradient, in new memory, once they have moved."""
        return self._diagonal(self._step.weights.group_of(span.start))

    def is_first(self, span: slice) -> bool:
        """Whether no tensor in the span has taken a step before."""
        return not any(self._buckets.unsorted(self._update.steps)[span])

    def _clipped_gradient(self, keeps_original: bool) -> Vector:
        """Clipping belongs in the moments, as under AdamW, and not in a solve or a probe."""
        step, gradient = self._step, self._step.batch.gradient()
        if (clipping := step.evaluator.clipping) is not None:
            gradient = tensors.clone(gradient) if keeps_original else gradient
            clipping.clip_(gradient, step.space)
        return gradient

    def _descend_(self, point: Vector) -> None:
        phases = self._update.phases(self._metric.editable_buckets(self._step))
        point, gradient = map(self._buckets.sorted, (point, self.gradient))
        moves.descend_(self._update, phases, point, gradient, self._pruned)

    def _by_index(self, array: radius.Array) -> dict[int, Any]:
        values = array.unbind() if isinstance(array, Tensor) else array.tolist()
        rows = zip(self._buckets.order, values, self._update.used, strict=True)
        return {index: value for index, value, is_used in rows if is_used}

    def _diagonal(self, group: Group | None = None) -> dict[int, Tensor]:
        """D = √v + ε, in the basis in which it is diagonal."""
        found: dict[int, Tensor] = {}
        for run in self._update.runs(self._metric.editable_buckets(self._step)):
            if group is None or run.group is group:
                own = run.coefficients
                D = run.exp_avg_sq.to(run.dtype).sqrt()
                D.add_(own.eps).div_(own.square_correction.sqrt())
                found.update(zip(self._buckets.order[run.span], run.unstack(D), strict=True))
        return found

    def _rotated(
        self, vector: Vector, rotate: Callable[[Tensor, list[KroneckerFactor]], Tensor]
    ) -> Vector:
        """The tensors that have no factor stay the same objects."""
        vector = self._buckets.sorted(vector)
        with full_precision(self._buckets.device_types):
            for bucket in self._metric.editable_buckets(self._step):
                if bucket.factors:
                    sides = [f._replace(basis=f.basis.to(bucket.dtype)) for f in bucket.factors]
                    vector[bucket.span] = bucket.unstack(rotate(bucket.stack(vector), sides))
        return self._buckets.unsorted(vector)

    def _rotate_(self, vector: Vector, back: bool) -> None:
        if self._buckets.has_factors:
            tensors.copy_(vector, self._rotated(vector, project_back if back else project))


def _staged_copies(step: Step, buckets: Buckets) -> list[Bucket]:
    copies = [bucket.clone() for bucket in buckets]
    entries = [entry for copy in copies for entry in buckets.entries(copy)]
    for key in {key for entry in entries for key in entry}:
        step.stage(key, buckets.unsorted([entry.get(key) for entry in entries]))
    return copies
