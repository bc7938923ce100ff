"""One step of a method that learns a metric: measure, choose the step sizes, and apply the rule.

Nothing changes until the rule runs on ``Update.phases``, and ``Update.store`` is called.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchprox._adaptive import radius as rules
from torchprox._adaptive.buckets import Bucket, Buckets, Coefficients, Phase
from torchprox._adaptive.radius import WARM_UP, Array, Radius, namespace
from torchprox._adaptive.rates import LARGE_LR, Rates
from torchprox._adaptive.repeated_edits import RepeatedEditCheck
from torchprox._adaptive.stats import TensorStats
from torchprox._adaptive.updater import Updater
from torchprox._core import Group, NonFiniteStart, Ranks, Vector, checks
from torchprox._core.stop_reason import StopReason
from torchprox._kernels.soap import ROWS, KroneckerFactor

REFRESH_PERIOD = 64
"""The most steps between two refreshes of a basis."""
_NARROW = 128
"""Up to this width a refresh costs about as much as a step's other products."""
_SETTLED = 32
"""Steps after which the momentum tells signal from noise."""
_EVERY_GRADIENT = 20
"""Before this step the covariances take in every gradient."""
_NOISE = 16
"""A gradient that should be zero comes out as a few roundings of the model's typical one."""
_LEAK = torch.finfo(torch.float32).eps
"""A rotation leaks this fraction of a gradient's norm into coordinates that should be zero."""
_EDIT_CHECKS = frozenset(100 * 2**power for power in range(20))
"""The steps after which a clamp is looked for. It may begin to bind late."""
_OUTLIER = 5
"""ProxSOAP clips a gradient's norm to this multiple of its running root mean square."""


class ProxAdjustment(NamedTuple):
    """What a prox operator asks of one tensor's step."""

    slope: float = 0.0
    """A penalty's pull, which joins ε. Or it would zero at once what has no gradient yet."""
    curvature: float = 0.0
    """What that pull grows by with the weights' size."""
    density: float = 1.0
    """The fraction of the elements that are not ``pruned``."""
    pruned: Tensor | None = None


def _load_radius(buckets: Buckets, header: Group) -> Radius:
    if buckets.numbers is None:
        return Radius.load(buckets.states, header)
    depth = buckets.array([header["depth"], header["sensitivity"]])
    return Radius(*buckets.numbers.unbind(), *depth.unbind())


class Update:
    """The draft of one step. Its lists and arrays are in the order of the buckets.

    It raises ``NonFiniteStart`` unless the loss and the gradient are finite. Under ``capturable``
    it cannot know, and such a step is multiplied by zero on the device.

    Args:
        used: which tensors have a gradient. The others' is zero, and they stay as they are.
        ranks: those that hold the shards or own the state. None if all is whole here.
    """

    @np.errstate(all="ignore")  # Masks drop what comes of the tensors that a rule is not for.
    def __init__(
        self,
        updater: Updater,
        groups: list[Group],
        point: Vector,
        gradient: Vector,
        used: list[bool],
        loss: Tensor | float | None,
        ranks: Ranks | None = None,
    ) -> None:
        assert updater.buckets is not None
        self.updater, self.buckets, self.groups, self.used = updater, updater.buckets, groups, used
        buckets, self.steps_done = self.buckets, groups[0]["step"]
        self.radius = radius = _load_radius(buckets, groups[0])
        self.steps: list[int] = (
            [updater.steps[param] for param in buckets.params]
            if buckets.capturable
            else radius.step.astype(int).tolist()
        )
        """Each tensor's steps before this one."""
        self.is_used, self.is_new = buckets.array(used) > 0, radius.scale == 0
        self.looks_trained = False
        """Whether the new tensors are a trained net's."""

        # The weights change slowly, so they are measured only now and then.
        is_due = self.steps_done < WARM_UP or self.steps_done % WARM_UP == 0
        if buckets.capturable:
            begins = is_due or any(u and not n for u, n in zip(used, self.steps, strict=True))
        else:
            begins = bool(self.is_new.any())
        is_due |= begins
        sized = self.is_used & (radius.scale > 0) & ((radius.rms == 0) | is_due)
        self.stats = stats = TensorStats(buckets, gradient, ranks)
        if updater.method.radius.whitened:
            stats.add_second_moments()
        if measures := is_due or buckets.capturable or sized.any():
            wanted = [is_due or buckets.capturable or sized[b.span].any() for b in buckets]
            stats.add_weights(point, wanted, is_due, self.is_new if begins else None)
        if updater.dead_units:
            updater.dead_units.observe(stats, gradient, self.steps_done)
        if updater.edits:
            updater.edits.observe(stats)
        self.rates = Rates(groups, not any(self.steps), self._read(loss))
        if not (buckets.capturable or stats.is_finite):
            raise NonFiniteStart

        if measures:
            weights = stats.weights()
            in_use = sized & (weights.in_use > 0)
            rules.observe_size(radius, in_use, weights.rms, self.rates.follows_radius)
        if begins:
            found = weights, stats.get("slope"), stats.is_trained(), self.rates.follows_radius
            self.looks_trained = rules.begin(radius, updater.method.radius, buckets.shapes, *found)
        if buckets.capturable:  # A tensor whose first step was skipped waits for a measurement.
            self.is_used &= radius.scale > 0
        if is_due:  # An adapter has no slope while it is zero, and is no link in the chain.
            rules.observe_depth(radius, (radius.sensitivity > 0) | self.is_new, stats.get("slope"))
        elements = (buckets.shapes.numel * self.is_used).sum()
        self.typical_grad = (stats.grad_square.sum() / elements.clip(min=1)) ** 0.5
        """The root mean square over all groups."""

    def warn(self, has_prox: bool) -> None:
        """Warn of rates that were meant for AdamW, of a clamp, and of dead units."""
        updater, found = self.updater, {}
        if not isinstance(self.rates.top, Tensor):
            found["lr"] = updater.lr_warnings.advice(self.rates)
        if updater.edits:
            found["edits"] = updater.edits.advice(self.stats)
        if updater.dead_units and self.rates.follows_radius and not has_prox:  # which makes them
            found["dead units"] = updater.dead_units.advice(self.stats)
        for topic, advice in found.items():
            if advice:
                updater.warn_once(topic, self.groups[0], advice)

    @np.errstate(all="ignore")
    def choose_step_sizes(self, adjustments: Mapping[int, ProxAdjustment]) -> None:
        """Count the step in the radii, and work out the buckets' coefficients."""
        buckets, radius, rates, stats = self.buckets, self.radius, self.rates, self.stats
        config, xp = self.updater.method.radius, namespace(radius.step)
        rows = zip(self.groups, rates.lrs, rates.peaks, strict=True)
        lr, peak, top, decay = buckets.per_tensor(
            [(lr, peak, rates.top, group["weight_decay"]) for group, lr, peak in rows]
        )
        self.relaxation = xp.where(lr > 0, lr / top, 0)
        """The fraction of the way to the proximal point that each tensor goes."""
        # Weight decay must not overshoot zero.
        limit = xp.minimum(xp.where(top >= LARGE_LR, math.inf, top), 1 / decay)
        full = radius()
        radius.step = radius.step + self.is_used
        self.sizes = sizes = xp.minimum(limit, full * rules.warm_up(radius))
        """Each tensor's η."""
        # A slower group's weights grow less, so it needs less travel for the same radius.
        effort = (lr / peak * sizes / full) ** 2 * peak / top
        # Weights that nothing pushes are not held back.
        is_pushed = self.is_used & (lr > 0) & ((stats.grad_square > 0) | config.is_carried)
        shrinkage = 1 - self.relaxation * sizes * decay
        rules.record(radius, is_pushed, config, buckets.shapes, effort, shrinkage)
        pull = 0.0
        if adjustments:
            asked = (adjustments.get(i, _NO_PROX)[:3] for i in range(len(self.used)))
            slope, curvature, density = map(buckets.array, zip(*asked, strict=True))
            self.sizes = xp.minimum(limit, sizes * rules.sparsity_factor(buckets.shapes, density))
            pull = slope + curvature * radius.scale
        step_sizes = xp.where(self.is_used, self.relaxation * self.sizes, 0)
        self.set_coefficients(self.adam_coefficients(radius.step, step_sizes, pull))

    @np.errstate(all="ignore")
    def adam_coefficients(self, steps: Array, step_sizes: Array, pull: Array) -> Coefficients:
        """The coefficients of each tensor's step, whose number in ``steps`` counts from 1."""
        method, stats, follows = self.updater.method, self.stats, self.rates.follows_radius
        betas = partial(method.betas.betas, follows_radius=follows, steps=self.steps_done + 1)
        beta1, beta2, eps, nesterov, follows = self.buckets.per_tensor(
            [
                (*betas(self.groups, number), group["eps"], bool(group["nesterov"]), follows)
                for number, group in enumerate(self.groups)
            ]
        )
        xp, norm = namespace(beta1), stats.grad_square**0.5
        eps = eps + _NOISE * self.buckets.epsilon * self.typical_grad + pull
        grad_scale = xp.ones_like(norm) * stats.grad_scale
        if method.radius.whitened:
            eps = eps + _LEAK * norm * self.buckets.is_rotated
            # One outlier would otherwise fill v, and stop the tensor for hundreds of steps.
            usual = (stats.get("second_moment") / (1 - beta2 ** (steps - 1))) ** 0.5
            is_outlier = (usual > 0) & (norm > _OUTLIER * usual)
            grad_scale = xp.where(is_outlier, grad_scale * _OUTLIER * usual / norm, grad_scale)
        filled = 1 - beta2**steps
        root, weight = filled**0.5, 1 - beta1
        return Coefficients(
            grad_scale=grad_scale,
            momentum_weight=weight,
            nesterov_weight=weight * nesterov,
            square_weight=1 - beta2,
            eps=eps * root,
            bias_correction=root / (1 - beta1 ** (steps + nesterov)),
            step_size=step_sizes,
            signal_correction=root / (1 - beta1**steps),
            square_correction=filled,
            follows_radius=follows,
        )

    def set_coefficients(self, coefficients: Coefficients) -> None:
        if self.buckets.capturable:
            moves = self.stats.is_finite & self.is_used
            coefficients = Coefficients(*torch.stack(coefficients).where(moves, 0).unbind())
            coefficients = coefficients._replace(eps=coefficients.eps.where(moves, 1))
        self.coefficients = coefficients
        self.buckets.set_coefficients(coefficients)

    def phases(self, buckets: list[Bucket]) -> list[tuple[Bucket, Phase]]:
        """The buckets' tensors that have a gradient, in runs that are in one phase."""
        capturable = self.buckets.capturable
        is_scaled = capturable or bool((self.coefficients.grad_scale != 1).any())
        if all(self.used) and len(set(self.steps)) == 1:
            return [(bucket, self._phase(bucket, is_scaled)) for bucket in buckets]
        return [(run, self._phase(run, is_scaled)) for run in self.runs(buckets)]

    def runs(self, buckets: list[Bucket]) -> Iterator[Bucket]:
        """The buckets' tensors that have a gradient, in runs with equal step counts."""
        for bucket in buckets:
            start = 0
            keys = zip(self.used[bucket.span], self.steps[bucket.span], strict=True)
            for (is_used, _), run in groupby(keys):
                stop = start + len(list(run))
                if is_used:
                    yield bucket if stop - start == len(bucket) else bucket.part(start, stop)
                start = stop

    def store(self) -> None:
        """Write the radii and the peak rates into the state, once the weights have moved."""
        buckets, header = self.buckets, self.groups[0]
        self._watch_for_edits()
        self.rates.store()
        if buckets.numbers is None:
            self.radius.store(buckets.states, header)
            return
        old = _load_radius(buckets, header)
        old.assign(self.stats.is_finite, **vars(self.radius))
        *numbers, header["depth"], header["sensitivity"] = vars(old).values()
        torch.stack(numbers, out=buckets.numbers)
        for param, is_used in zip(buckets.params, self.used, strict=True):
            self.updater.steps[param] += is_used

    def count_if_skipped(self, totals: dict[str, Any]) -> None:
        """Count a skipped step on the device, under ``capturable``."""
        totals["skipped_steps"] = totals["skipped_steps"] + self.stats.is_finite.logical_not()

    def lazy_metrics(self) -> Callable[[], dict[str, Any]]:
        """The report's fields, for whoever asks. It keeps no weights or state alive."""
        by_group = [list(map(id, group["params"])) for group in self.groups]
        numbers = self.coefficients.step_size, self.buckets.shapes.numel, self.stats.is_finite
        return partial(_metrics, by_group, list(map(id, self.buckets.params)), *numbers)

    def _watch_for_edits(self) -> None:
        """Checksums cost too much for every step."""
        updater = self.updater
        if self.steps_done + 1 in _EDIT_CHECKS and updater.buckets and not updater.capturable:
            updater.edits = RepeatedEditCheck(updater.buckets, self.groups)
        if updater.edits and updater.edits.is_over:
            updater.edits = None
        if updater.edits:
            updater.edits.record()

    def _read(self, loss: Tensor | float | None) -> list[Any]:
        """Fetch the statistics, and the groups' ``lr`` with them."""
        lrs = [group["lr"] for group in self.groups]
        given = [] if self.buckets.capturable else [lr for lr in lrs if isinstance(lr, Tensor)]
        if not (values := self.stats.read(loss, given)):
            return [self._checked_on_device(lr) if torch.is_tensor(lr) else float(lr) for lr in lrs]
        for value in values:
            if not 0 <= value < math.inf:
                checks.NON_NEGATIVE.check("lr", value)
        return [values.pop(0) if isinstance(lr, Tensor) else float(lr) for lr in lrs]

    def _checked_on_device(self, lr: Tensor) -> Tensor:
        """An ``lr`` that is negative or not finite cannot raise there, so it skips the step."""
        is_valid = ((lr >= 0) & lr.isfinite()).reshape(())
        moved = is_valid.to(self.buckets.device, non_blocking=is_valid.is_cpu)
        self.stats.is_finite = self.stats.is_finite & moved
        return lr.where(is_valid, 0)

    def _phase(self, bucket: Bucket, is_scaled: bool) -> Phase:
        index, group = bucket.span.start, bucket.group
        step, (beta1, beta2) = self.steps[index] + 1, group["betas"]
        is_clamped, capturable = beta1 * beta1 > beta2, self.buckets.capturable
        if not bucket.factors:
            is_fused = bucket.is_fused and not (is_scaled or is_clamped)
            options = self._fused_options(index, group) if is_fused else None
            return Phase(scales_grad=is_scaled, is_clamped=is_clamped, fused_options=options)
        refreshes = self.updater.method.refreshes_in_steps
        periods = (refresh_period(step, _is_costly(factor, bucket)) for factor in bucket.factors)
        due = (side for side, period in enumerate(periods) if step % period == 0)
        return Phase(
            is_first=refreshes and step == 1,
            refreshed=tuple(due) if refreshes and step > 1 else (),
            updates_factors=updates_factors(step),
            is_settled=step > _SETTLED,
            scales_grad=is_scaled,
            is_clamped=is_clamped,
            may_skip=capturable,
        )

    def _fused_options(self, index: int, group: Group) -> dict[str, Any]:
        own = self.coefficients
        correction = own.bias_correction.item(index)
        return {
            "betas": (1 - own.momentum_weight.item(index), 1 - own.square_weight.item(index)),
            "nesterov": bool(group["nesterov"]),
            "eps": own.eps.item(index),
            "step_size": own.step_size.item(index) * correction,
            "weight_decay": group["weight_decay"] / correction,
        }


_NO_PROX = ProxAdjustment()


def _metrics(
    by_group: list[list[int]], ids: list[int], step_sizes: Array, numel: Array, is_finite: Array
) -> dict[str, Any]:
    if not is_finite:
        return {"stop_reason": StopReason.NON_FINITE, "inner_iterations": None}
    sizes, counts = (dict(zip(ids, each.tolist(), strict=True)) for each in (step_sizes, numel))

    def rms(group: list[int]) -> float:
        """Over the elements that moved."""
        moved = [key for key in group if sizes.get(key)]
        squares = sum(counts[key] * sizes[key] ** 2 for key in moved)
        return math.sqrt(squares / (sum(counts[key] for key in moved) or 1))

    return {
        "step_sizes": tuple(tuple(sizes.get(key, 0.0) for key in group) for group in by_group),
        "group_step_sizes": tuple(map(rms, by_group)),
    }


def refresh_period(step: int, is_costly: bool) -> int:
    """A power of two that grows with the step, since a young covariance changes fast.

    A basis is refreshed four times while the run doubles in length, and a costly one once.
    """
    doubling = 1 << (step.bit_length() - 1)
    return min(REFRESH_PERIOD, max(doubling, 4) if is_costly else max(doubling // 4, 1))


def _is_costly(factor: KroneckerFactor, bucket: Bucket) -> bool:
    """A wide factor of a matrix's longer side, where a square matrix counts as tall."""
    rows, columns = bucket.matrix
    is_longer = (rows >= columns) == (factor.axis == ROWS)
    return is_longer and factor.basis.shape[-1] > _NARROW


def updates_factors(step: int) -> bool:
    """Gradients that follow each other show much the same, so eight a period are enough."""
    stride = max(2, refresh_period(step, is_costly=False) // 8)
    return step < _EVERY_GRADIENT or step % stride == stride - 1
