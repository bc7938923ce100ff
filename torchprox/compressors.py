"""Unbiased compressors, for ``GradSkipPlus`` and ``ProxSkipVR``.

Each keeps a random part of a vector and scales it up, so that E C(v) = v and
E‖C(v) − v‖² ≤ ω‖v‖². Its randomness is a function of the seed that it is called with.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.coins import derive_seed, uniform

__all__ = ["Bernoulli", "BlockBernoulli", "Compressor", "Identity", "RandK"]


class Compressor(ABC):
    """A random mask, and the probability with which it keeps each tensor's elements."""

    @abstractmethod
    def probabilities(self, tensors: list[Tensor]) -> list[float]:
        """For each tensor, the probability that an element is kept."""

    @abstractmethod
    def mask(self, tensors: list[Tensor], seed: int) -> Sequence[bool | Tensor]:
        """What to keep of each tensor: all of it, none, or the elements of a boolean tensor."""

    def omega(self, tensors: list[Tensor]) -> float:
        """The variance bound ω."""
        return 1 / min(self.probabilities(tensors)) - 1

    def __call__(self, tensors: list[Tensor], seed: int) -> list[Tensor]:
        """The compressed tensors."""
        parts = zip(tensors, self.mask(tensors, seed), self.probabilities(tensors), strict=True)
        return [tensor * keep / probability for tensor, keep, probability in parts]


@dataclass(frozen=True)
class Identity(Compressor):
    """Keeps everything."""

    def probabilities(self, tensors: list[Tensor]) -> list[float]:
        return [1.0] * len(tensors)

    def mask(self, tensors: list[Tensor], seed: int) -> list[bool]:
        return [True] * len(tensors)


@dataclass(frozen=True)
class Bernoulli(Compressor):
    """Keeps the whole vector with probability ``p``, and otherwise nothing."""

    p: float

    def __post_init__(self) -> None:
        checks.PROBABILITY.check("p", self.p)

    def probabilities(self, tensors: list[Tensor]) -> list[float]:
        return [self.p] * len(tensors)

    def mask(self, tensors: list[Tensor], seed: int) -> list[bool]:
        return [bool(uniform(seed) < self.p)] * len(tensors)


@dataclass(frozen=True)
class BlockBernoulli(Compressor):
    """Keeps each tensor independently, with probability ``q``: one number, or one a tensor."""

    q: float | Sequence[float]

    def __post_init__(self) -> None:
        for probability in self.q if isinstance(self.q, Sequence) else [self.q]:
            checks.PROBABILITY.check("q", probability)

    def probabilities(self, tensors: list[Tensor]) -> list[float]:
        if not isinstance(self.q, Sequence):
            return [self.q] * len(tensors)
        if len(self.q) != len(tensors):
            raise ValueError(f"q has {len(self.q)} entries. Give one a tensor: {len(tensors)}.")
        return list(self.q)

    def mask(self, tensors: list[Tensor], seed: int) -> list[bool]:
        blocks = enumerate(self.probabilities(tensors))
        return [bool(uniform(derive_seed(seed, block)) < q) for block, q in blocks]


@dataclass(frozen=True)
class RandK(Compressor):
    """Keeps ``k`` elements out of all the tensors together, chosen uniformly."""

    k: int

    def __post_init__(self) -> None:
        checks.COUNT.check("k", self.k)

    def probabilities(self, tensors: list[Tensor]) -> list[float]:
        size = sum(tensor.numel() for tensor in tensors)
        if self.k > size:
            raise ValueError(f"k must be at most the number of elements, {size}, got {self.k}.")
        return [self.k / size] * len(tensors)

    def mask(self, tensors: list[Tensor], seed: int) -> list[Tensor]:
        # Drawn on the host, so that the choice does not depend on the device.
        generator = torch.Generator().manual_seed(seed)
        sizes = [tensor.numel() for tensor in tensors]
        keep = torch.randperm(sum(sizes), generator=generator, device=generator.device) < self.k
        parts = zip(keep.split(sizes), tensors, strict=True)
        return [part.view(tensor.shape).to(tensor.device) for part, tensor in parts]
