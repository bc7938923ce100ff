"""A Jacobian of any graph, at a backward pass for each column or for each row."""

from contextlib import suppress

import torch
from torch import Tensor

from torchprox._core import tensors
from torchprox._jacobian.budget import Budget
from torchprox._jacobian.pullback import Pullback, flat


def find(pullback: Pullback, indices: list[int], budget: Budget) -> dict[int, Tensor]:
    """The columns of these parameters."""
    if not indices:
        return {}
    params = [pullback.params[place] for place in indices]
    sizes = [tensors.plain(param).numel() for param in params]
    shape = pullback.count, sum(sizes)
    budget.claim(shape[0] * shape[1])
    matrix = pullback.residual.new_zeros(shape, dtype=torch.float64)
    blocks = dict(zip(indices, matrix.split(sizes, dim=1), strict=True))
    # A custom backward may not be differentiable, and may or may not say so.
    with suppress(RuntimeError):
        if shape[1] < shape[0]:
            _fill_columns(pullback, params, matrix)
            cotangent = pullback.cotangent.double()
            if all(pullback.confirms(i, cotangent @ b, b.norm()) for i, b in blocks.items()):
                return blocks
    _fill_rows(pullback, params, matrix)
    return blocks


def _fill_columns(pullback: Pullback, params: list[Tensor], matrix: Tensor) -> None:
    """Jᵀc is linear in c, so the gradient by c of its j-th element is the j-th column of J."""
    cotangent = pullback.cotangent.clone().requires_grad_()
    with torch.enable_grad():
        gradients = pullback.backward(cotangent, params, create_graph=True)
        real = (torch.view_as_real(g.resolve_conj()) if g.is_complex() else g for g in gradients)
        product = torch.cat([gradient.flatten().to(matrix.device) for gradient in real])
    for index, column in enumerate(matrix.T):
        pullback.passes += 1
        unit = _unit(product, index)
        column.copy_(torch.autograd.grad(product, cotangent, unit, retain_graph=True)[0])


def _fill_rows(pullback: Pullback, params: list[Tensor], matrix: Tensor) -> None:
    for index, row in enumerate(matrix):
        gradients = pullback.backward(
            _unit(pullback.cotangent, index), params, materialize_grads=True
        )
        torch.cat([flat(gradient).to(row) for gradient in gradients], out=row)


def _unit(like: Tensor, index: int) -> Tensor:
    unit = torch.zeros_like(like)
    unit[index] = 1
    return unit
