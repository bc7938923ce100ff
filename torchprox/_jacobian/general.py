"""A Jacobian of any graph, at a backward pass for each column or for each row."""

from contextlib import suppress

import torch
from torch import Tensor

from torchprox._core import tensors
from torchprox._jacobian.budget import Budget
from torchprox._jacobian.probe import Probe, flat


def find(probe: Probe, places: list[int], budget: Budget) -> dict[int, Tensor]:
    """The columns of these parameters."""
    if not places:
        return {}
    params = [probe.params[place] for place in places]
    sizes = [tensors.plain(param).numel() for param in params]
    shape = probe.residual.numel(), sum(sizes)
    budget.claim(shape[0] * shape[1])
    matrix = probe.residual.new_zeros(shape, dtype=torch.float64)
    blocks = dict(zip(places, matrix.split(sizes, dim=1), strict=True))
    # A custom backward may not be differentiable, and may or may not say so.
    with suppress(RuntimeError):
        if shape[1] < shape[0]:
            _fill_columns(probe, params, matrix)
            cotangent = probe.cotangent.double()
            if all(probe.confirms(i, cotangent @ b, b.norm()) for i, b in blocks.items()):
                return blocks
    _fill_rows(probe, params, matrix)
    return blocks


def _fill_columns(probe: Probe, params: list[Tensor], matrix: Tensor) -> None:
    """Jᵀc is linear in c, so the gradient by c of its j-th element is the j-th column of J."""
    cotangent = probe.cotangent.clone().requires_grad_()
    with torch.enable_grad():
        gradients = probe.backward(cotangent, params, create_graph=True)
        real = (torch.view_as_real(g.resolve_conj()) if g.is_complex() else g for g in gradients)
        product = torch.cat([gradient.flatten().to(matrix.device) for gradient in real])
    for index, column in enumerate(matrix.T):
        probe.passes += 1
        unit = _unit(product, index)
        column.copy_(torch.autograd.grad(product, cotangent, unit, retain_graph=True)[0])


def _fill_rows(probe: Probe, params: list[Tensor], matrix: Tensor) -> None:
    for index, row in enumerate(matrix):
        gradients = probe.backward(_unit(probe.cotangent, index), params, materialize_grads=True)
        torch.cat([flat(gradient).to(row) for gradient in gradients], out=row)


def _unit(like: Tensor, index: int) -> Tensor:
    unit = torch.zeros_like(like)
    unit[index] = 1
    return unit
