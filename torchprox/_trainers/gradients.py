"""What a trainer does to the gradients between the backward pass and the step."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchprox._core import tensors


def fingerprint(params: list[Tensor]) -> Tensor:
    """Numbers that change with the gradients, and in proportion to their scale."""
    grads = [tensors.local(p.grad) for p in params if p.grad is not None]
    dense = [tensors.plain(grad.to_dense()) for grad in grads] or [torch.zeros(())]
    numbers = [*tensors.foreach(torch._foreach_norm, dense), *(grad.sum() for grad in dense)]
    return torch.stack([number.float().to(dense[0].device) for number in numbers])


def refuse_edits(before: Tensor, params: list[Tensor], name: str, hooks: str, clip: str) -> None:
    """Raise unless the gradients still have this fingerprint. ``clip`` says how to clip."""
    after = fingerprint(params)
    same_shape = before.shape == after.shape
    if same_shape and (torch.isclose(before, after, 1e-6, 0.0).all() | ~before.isfinite().all()):
        return
    raise RuntimeError(
        f"A hook ({hooks}) changed the gradients. {name} evaluates several times a step, and the "
        f"change would reach only the first. To clip, use {clip}; for other edits, use "
        "Tensor.register_hook or change the loss."
    )


def rescale(scaler: torch.amp.GradScaler, gradients: Iterable[Tensor | None], power: int) -> None:
    """Multiply gradients by this power of the scale, in place."""
    if grads := [tensors.local(grad) for grad in gradients if grad is not None]:
        factor = scaler.scale(grads[0].new_ones((), dtype=torch.float32)) ** power
        for indices in tensors.group_by_device_and_dtype(
            dense := [g._values() if g.is_sparse else g for g in grads]
        ):
            torch._foreach_mul_([dense[i] for i in indices], factor.to(dense[indices[0]].device))
