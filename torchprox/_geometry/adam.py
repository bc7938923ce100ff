"""Adam's moments, and the steps that they give."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchprox._core import Group, Step, Vector, tensors
from torchprox._geometry.plan import Block

_LARGE = 2**14
"""Bytes from which a tensor is worth a call of its own."""
_NOISE = 16
"""A gradient that should be zero comes out as a few roundings of the model's typical one."""
_RECALLED = 1 / 20
"""The share of the run so far that momentum averages over."""
_SHORTEST, _LONGEST = 5, 500
"""In steps. The second moment recalls twice as many."""

Betas = tuple[float, float]


class Memory(NamedTuple):
    """Under the radius a metric's default betas follow the run. Those that a user chose stay.

    Early gradients are soon out of date. Late ones differ mostly by noise, and only a long average
    finds what they share.
    """

    default: Betas
    longest_momentum: int

    def betas(self, group: Group, follows_radius: bool, steps_so_far: int) -> Betas:
        beta1, beta2 = map(float, group["betas"])
        is_chosen = (beta1, beta2) != self.default or not follows_radius
        return (beta1, beta2) if is_chosen else self.growing(steps_so_far)

    def growing(self, steps_so_far: int) -> Betas:
        steps = min(max(steps_so_far * _RECALLED, _SHORTEST), _LONGEST)
        return 1 - 1 / min(steps, self.longest_momentum), 1 - 1 / (2 * steps)


def steadiness(mean: Tensor, square: Tensor, correction: float) -> Tensor:
    """correction·‖m‖²/Σv: 1 for a gradient that does not change, and near 0 for noise."""
    mean = mean.flatten()
    return mean.dot(mean).mul_(correction).div_(square.sum()).nan_to_num_()


def denominator_floor(group: Group, gradient: Tensor, typical_gradient: float) -> float:
    """ε, with the level of the gradient's rounding noise."""
    return float(group["eps"]) + _NOISE * torch.finfo(gradient.dtype).eps * typical_gradient


@dataclass
class Adam:
    """The moments of some tensors that share their options, and the steps that they give.

    With m and v updated by the gradient g, the direction is n/D. Here D = √v + ε, and n is m, or
    βm + (1 − β)g under Nesterov's momentum. Both are corrected for their start at zero.
    """

    gradient: Vector
    mean: Vector
    square: Vector
    steps: list[int]
    """How many gradients each tensor has seen, this one included."""
    betas: Betas
    eps: list[float]
    nesterov: bool

    @classmethod
    def of(cls, step: Step, block: Block, gradient: Vector, memory: Memory) -> Self:
        group = block.group
        g, m, v = map(block.pick, (gradient, step.edit("exp_avg"), step.edit("exp_avg_sq")))
        eps = denominator_floor(group, g[0], block.typical_gradient)
        floors = [eps + pull for pull in block.pulls]
        betas = memory.betas(group, block.follows_radius, step.number + 1)
        return cls(g, m, v, block.steps, betas, floors, bool(group["nesterov"]))

    def part(self, run: slice, gradient: Vector) -> Self:
        m, v, steps, eps = self.mean[run], self.square[run], self.steps[run], self.eps[run]
        return type(self)(gradient, m, v, steps, self.betas, eps, self.nesterov)

    def direction(self) -> tuple[Vector, Vector]:
        """n/D, and D."""
        first, second = self._corrections()
        denominator = self._look_ahead(second)
        tensors.scale_(denominator, [1 / correction for correction in second])
        quotient = tensors.scale(self.mean, [1 / correction for correction in first])
        torch._foreach_div_(quotient, denominator)
        self._look_back()
        return quotient, denominator

    def descend_(self, point: Vector, rates: list[float], decay: float) -> None:
        first, second = self._corrections()
        denominator = self._look_ahead(second)
        if decay:
            tensors.scale_(point, [1 - rate * decay for rate in rates])
        sizes = [-rate * c2 / c1 for rate, c1, c2 in zip(rates, first, second, strict=True)]
        torch._foreach_addcdiv_(point, self.mean, denominator, sizes)
        self._look_back()

    @contextmanager
    def offset_by(self, shift: Vector) -> Iterator[None]:
        """In the block's step, the mean takes in g − ``shift``, and the square still g."""
        tensors.add_(self.mean, shift, 1 - 1 / self._beta)
        yield
        if self._back:
            tensors.add_(self.mean, shift, -self._back)

    def diagonal(self) -> Vector:
        """D. It follows the step."""
        metric = list(torch._foreach_sqrt(self.square))
        torch._foreach_div_(metric, self._corrections()[1])
        torch._foreach_add_(metric, self.eps)
        return metric

    def steadiness(self, place: int) -> Tensor:
        """The share of the recent gradients' square that is their mean's. It follows the step."""
        (beta1, beta2), step = self.betas, self.steps[place]
        correction = (1 - beta2**step) / (1 - beta1**step) ** 2
        return steadiness(self.mean[place], self.square[place], correction)

    def clip_outliers(self, norms: list[float], limit: float) -> None:
        """Hold the gradients, which have these norms, to ``limit`` times their running size.

        One outlier would otherwise fill v, and stop the tensor for hundreds of steps.
        """
        for i, (norm, step) in enumerate(zip(norms, self.steps, strict=True)):
            if norm and step > 1:
                bound = limit / norm / math.sqrt(1 - self.betas[1] ** (step - 1))
                factor = self.square[i].sum().sqrt_().mul_(bound).clamp_max_(1)
                self.gradient[i] = self.gradient[i] * factor.where(factor > 0, 1)

    # Nesterov's n is the old m averaged with g by β², so it needs no buffer: m holds n for the
    # length of the step, and is then moved back along the same line.

    @property
    def _beta(self) -> float:
        return self.betas[0] ** (1 + self.nesterov)

    @property
    def _back(self) -> float:
        return 1 - 1 / self.betas[0] if self.nesterov and self.betas[0] else 0.0

    def _look_ahead(self, corrections: list[float]) -> Vector:
        torch._foreach_lerp_(self.mean, self.gradient, 1 - self._beta)
        torch._foreach_mul_(self.square, self.betas[1])
        torch._foreach_addcmul_(self.square, self.gradient, self.gradient, 1 - self.betas[1])
        denominator = list(torch._foreach_sqrt(self.square))
        floors = [eps * c2 for eps, c2 in zip(self.eps, corrections, strict=True)]
        torch._foreach_add_(denominator, floors)
        return denominator

    def _look_back(self) -> None:
        if self._back:
            torch._foreach_lerp_(self.mean, self.gradient, self._back)

    def _corrections(self) -> tuple[list[float], list[float]]:
        beta1, beta2 = self.betas
        first = [1 - beta1 ** (step + self.nesterov) for step in self.steps]
        return first, [math.sqrt(1 - beta2**step) for step in self.steps]


class FusedAdam(Adam):
    """The same by torch's fused kernel, which takes one step size a call.

    On a GPU that would be a launch for each tensor, so the foreach kernels serve there.
    """

    def descend_(self, point: Vector, rates: list[float], decay: float) -> None:
        beta1, beta2, back = self._beta, self.betas[1], self._back
        vectors = point, self.gradient, self.mean, self.square
        rows = zip(*vectors, self.steps, self.eps, rates, *self._corrections(), strict=True)
        endless, small_means, small_gradients = [_endless()], [], []
        # The last gradients have just been read, so going backwards finds them in the cache.
        for x, g, m, v, step, eps, rate, c1, c2 in reversed(list(rows)):
            if not _walk_alike(x, g, m):
                alone = Adam([g], [m], [v], [step], self.betas, [eps], self.nesterov)
                alone.descend_([x], [rate], decay)
                continue
            torch._fused_adamw_(
                [x],
                [g],
                [m],
                [v],
                [],
                endless,
                lr=rate * c2 / c1,
                beta1=beta1,
                beta2=beta2,
                weight_decay=decay * c1 / c2,
                eps=eps * c2,
                amsgrad=False,
                maximize=False,
            )
            if back and m.nbytes >= _LARGE:  # now, while both tensors are in the cache
                m.lerp_(g, back)
            elif back:
                small_means.append(m)
                small_gradients.append(g)
        if small_means:
            torch._foreach_lerp_(small_means, small_gradients, back)


@cache
def _endless() -> Tensor:
    """A step count at which the kernel's own corrections are 1."""
    return torch.full((), math.inf, dtype=torch.float32, device="cpu")


def _walk_alike(x: Tensor, g: Tensor, m: Tensor) -> bool:
    """The kernel pairs elements by their place in memory, and checks no strides. v lies as m."""
    if x.is_contiguous() and g.is_contiguous() and m.is_contiguous():
        return True
    # The moments were allocated without gaps, so tensors with their strides have none either.
    return x.stride() == g.stride() == m.stride()
