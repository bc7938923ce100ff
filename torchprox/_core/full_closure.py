"""The exact mean gradient over a data set."""

import math
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from torchprox._core import tensors
from torchprox._core.loaders import single_pass
from torchprox._core.ranks import Ranks


class FullClosure:
    """Turns a loader and a loss function into the ``full_closure`` of ``LSVRP.step``.

    Batches are weighted by their size, so the result is the mean over samples. A ``DataLoader``
    is rebuilt to visit each sample once, which leaves a running epoch undisturbed and, under DDP
    or FSDP2, shards the data without padding.

    Args:
        module: the model, with its DDP wrapper if it has one.
        loader: a ``DataLoader``, or anything else that can be iterated again and again.
        loss_fn: maps a batch to its mean loss. It does not call ``backward``.
        count: maps a batch to its number of samples. Default: the length of its first tensor.

    Attributes:
        evaluations: the number of batches in the latest pass.
    """

    def __init__(
        self,
        module: nn.Module,
        loader: Iterable[Any],
        loss_fn: Callable[[Any], Tensor | None],
        *,
        count: Callable[[Any], int] | None = None,
    ) -> None:
        if isinstance(loader, Iterator):
            raise TypeError("loader is an iterator, good for one pass. Pass a DataLoader or list.")
        self._module = module
        self._loader = loader
        self._loss_fn = loss_fn
        self._count = count or leading_dimension
        self.evaluations = 0

    def __call__(self) -> Tensor:
        """Leave the mean gradient in ``.grad`` and return the mean loss."""
        sharded = any(map(tensors.is_sharded, self._module.parameters()))
        return self._run(Ranks(enabled=sharded or hasattr(self._module, "no_sync")))

    @torch.enable_grad()
    def _run(self, ranks: Ranks, optimized: Iterable[Tensor] = ()) -> Tensor:
        params = list(dict.fromkeys([*self._module.parameters(), *optimized]))
        for param in params:
            param.grad = None
        # A long sum loses its later terms in half precision.
        wide = {p: tensors.new_buffer(p) for p in params if p.dtype in tensors.LOW_PRECISION}
        used: set[Tensor] = set()
        total, weights, self.evaluations = None, 0.0, 0
        for batch, weight, may_defer_sync in self._weighted_batches(ranks):
            no_sync = getattr(self._module, "no_sync", nullcontext)
            with no_sync() if may_defer_sync and not wide else nullcontext():
                if (loss := self._evaluate(batch, weight)) is None:
                    continue
            term = loss.detach().to(tensors.working_dtype(loss)) * weight
            total = term if total is None else total + term
            weights += weight
            self.evaluations += 1
            for param, accumulator in wide.items():
                if param.grad is not None:
                    accumulator += param.grad
                    param.grad = None
                    used.add(param)
        if total is None:
            raise ValueError("The full-gradient loader gave no batch with a loss.")

        total, weight_sum = ranks.sum_(torch.stack([total, total.new_tensor(weights)]))
        # DDP and FSDP have averaged over ranks what should have been summed.
        factor = ranks.size / weight_sum
        for param in params:
            if param in used:
                param.grad = wide[param].mul_(factor.to(param.device)).to(param.dtype)
            elif param.grad is not None:
                tensors.local(param.grad).mul_(factor.to(param.device))
        return total / weight_sum

    def _weighted_batches(self, ranks: Ranks) -> Iterator[tuple[Any, float, bool]]:
        """Each batch, its weight, and whether another follows on every rank."""
        loader, has_samples = single_pass(self._loader, ranks)
        if ranks.size > 1 and not isinstance(loader, Sized):
            raise TypeError("Across ranks the full-gradient loader needs a length. Add __len__.")
        device = next(self._module.parameters(), torch.empty(0)).device
        unit, rounds, done, batch = 0, math.inf, 0, None
        for done, batch in enumerate(self._batches(loader), start=1):
            size = self._count(batch)
            if done == 1:
                # Weights near 1 keep a scaled float16 backward pass in range.
                unit = size
                if ranks.size > 1:
                    shapes = ranks.gather((size, len(loader)), device)  # type: ignore[arg-type]
                    unit, rounds = map(max, zip(*shapes, strict=True))
            yield batch, has_samples * size / unit, ranks.size > 1 and done < rounds
        # Sharded models communicate in every pass, so a rank that is done makes dummy passes.
        while done and ranks.size > 1 and done < rounds:
            done += 1
            yield batch, 0.0, done < rounds

    def _batches(self, loader: Iterable[Any]) -> Iterable[Any]:
        return loader

    def _evaluate(self, batch: Any, weight: float) -> Tensor | None:
        """Add this multiple of the batch's gradient, and return its loss."""
        if (loss := self._loss_fn(batch)) is not None:
            self._backward(loss * weight)
        return loss

    def _backward(self, loss: Tensor) -> None:
        loss.backward()


def evaluate_across(closure: Callable[[], Any], ranks: Ranks, optimized: list[Tensor]) -> Any:
    """Call a full closure. One of ours takes the optimizer's word on ranks and parameters."""
    return closure._run(ranks, optimized) if isinstance(closure, FullClosure) else closure()


def leading_dimension(batch: Any) -> int:
    for leaf in tree_leaves(batch):
        if isinstance(leaf, Tensor) and leaf.ndim > 0:
            return len(leaf)
    raise TypeError(
        f"Cannot tell how many samples a {type(batch).__name__} holds. Use batches of tensors, or "
        "pass count= to FullClosure."
    )
