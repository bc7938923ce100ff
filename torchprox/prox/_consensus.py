"""The constraint that all ranks hold the same weights, whose prox is their mean."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchprox._core import space
from torchprox._core import tensors as vectors
from torchprox._core.ranks import Ranks
from torchprox._core.tensors import Vector
from torchprox.prox._base import ProxOperator


@dataclass(frozen=True)
class Round:
    """The outcome of one all-reduce."""

    means: Vector
    bytes_sent: int
    stop: bool


class Consensus(ProxOperator):
    """Averages over the ranks of ``process_group`` (default: all), in one all-reduce.

    Without a process group there is one rank, and nothing to do.
    """

    def __init__(self, process_group: "dist.ProcessGroup | None" = None) -> None:
        self._ranks = Ranks(process_group)

    def __repr__(self) -> str:
        return "Consensus()"

    def __call__(self, tensors: list[Tensor], step: float) -> list[Tensor]:
        return self._round(tensors).means

    def _round(self, tensors: Vector, *, tag: int = 0, stop: bool = False) -> Round:
        """Average. A check that all ranks give the same ``tag`` rides along, and a stop vote."""
        size = self._ranks.size
        if size == 1:
            return Round(vectors.clone(tensors), 0, stop)
        # Sums of squares must stay exact in float32.
        tag %= math.isqrt(2**24 // size)
        dtype = reduce(torch.promote_types, (tensor.dtype for tensor in tensors), torch.float32)
        header = tensors[0].new_tensor([tag, tag**2, stop], dtype=dtype)
        bucket = torch.cat([header, *(tensor.flatten().to(header) for tensor in tensors)])
        bucket[len(header) :] /= size  # before the sum, which a mask's huge entries would overflow
        self._ranks.sum_(bucket)

        sums, *parts = bucket.split([len(header), *(tensor.numel() for tensor in tensors)])
        tags, squares, votes = space.to_host(sums)
        if (tags, squares) != (size * tag, size * tag**2):
            raise RuntimeError(
                "Ranks reached this round at different steps or rates, so nothing was changed. "
                "Give every rank the same number of batches, seed, p and learning rate schedule."
            )
        means = [part.view_as(like).to(like) for part, like in zip(parts, tensors, strict=True)]
        return Round(means, bucket.nbytes, votes > 0)

    @torch.no_grad()
    def _join(self, tensors: Vector, settings: dict[str, Any]) -> None:
        """Check that the ranks match, and start them all from the first one's tensors."""
        self._ranks.require_equal(
            {**settings, "parameter shapes": [tuple(t.shape) for t in tensors]}
        )
        for tensor in tensors:
            dense = tensor.detach().contiguous()
            dist.broadcast(dense, group=self._ranks.group, group_src=0)
            if dense.data_ptr() != tensor.data_ptr():
                tensor.copy_(dense)
