"""Jacobians against autograd's, row by row."""

from itertools import pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.func import hessian, jvp, vmap
from torch.utils.checkpoint import checkpoint

from tests.problems import F64, parameter
from torchprox._core import tensors
from torchprox._jacobian.blocks import Factored
from torchprox._jacobian.builder import Builder

POINTS = 40


def by_autograd(residuals, params):
    rows = []
    for value in torch.cat([residual.flatten() for residual in residuals]):
        parts = torch.autograd.grad(value, params, retain_graph=True, materialize_grads=True)
        rows.append(torch.cat([tensors.plain(part.to_dense()).flatten() for part in parts]))
    return torch.stack(rows).double()


def check(residuals, params, tolerance=1e-11, sample=None):
    """Every use of the Jacobian agrees with autograd's. Returns its builder's passes, and it."""
    params = list(params)
    builder = Builder(params, torch.finfo(residuals[0].dtype).eps, 2**30)
    with torch.no_grad():
        for residual in () if sample else residuals:
            builder.add(residual)
        if sample:
            builder.add_sample(residuals, sample)
        rows = torch.rand(builder.budget.residuals, dtype=F64) + 0.5
        jacobian = builder.finish(rows)
    if sample:
        residuals = [r.flatten()[each] for r, each in zip(residuals, sample, strict=True)]
    expected = by_autograd(residuals, params) * rows[:, None]
    v, c = (torch.randn(size, dtype=F64) for size in reversed(expected.shape))
    pairs = [(jacobian.jvp(v), expected @ v), (jacobian.vjp(c), c @ expected)]
    for scales in (torch.full_like(v, 2.0), v.abs()):
        scaled = expected * scales
        pairs.append((jacobian.gram(scales).tril(), (scaled.T @ scaled).tril()))
        pairs.append((jacobian.kernel(scales).tril(), (scaled @ scaled.T).tril()))
    pairs.append((jacobian.mapped(torch.neg).blocks[0].matrix, -expected))
    for actual, wanted in pairs:
        assert torch.dist(actual, wanted) <= tolerance * wanted.norm()
    return builder.passes, jacobian


def mlp(*sizes, activation=nn.Tanh, bias=True, dtype=F64):
    layers = [nn.Linear(a, b, bias, dtype=dtype) for a, b in pairwise(sizes)]
    return nn.Sequential(*(m for layer in layers[:-1] for m in (layer, activation())), layers[-1])


def inputs(*shape, dtype=F64):
    return torch.randn(*(shape or (POINTS, 2)), dtype=dtype).requires_grad_()


def derivative(values, x, axis):
    return torch.autograd.grad(values.sum(), x, create_graph=True)[0][..., axis : axis + 1]


def laplacian(u, x):
    return sum(derivative(derivative(u, x, axis), x, axis) for axis in range(x.shape[-1]))


@given(
    seed=st.integers(0, 999),
    widths=st.lists(st.integers(1, 9), min_size=1, max_size=3),
    activation=st.sampled_from([nn.Tanh, nn.SiLU, nn.Softplus, nn.GELU]),
    bias=st.booleans(),
    order=st.integers(0, 3),
    shared=st.booleans(),
    coefficient=st.booleans(),
)
def test_random_nets_with_derivatives_shared_weights_and_coefficients(
    seed, widths, activation, bias, order, shared, coefficient
):
    torch.manual_seed(seed)
    net = mlp(2, *widths, 1, activation=activation, bias=bias)
    if shared:
        twice = nn.Linear(widths[0], widths[0], dtype=F64)
        net = nn.Sequential(net[:2], twice, activation(), twice, activation(), net[2:])
    x, viscosity = inputs(12, 2), parameter(0.3)
    u = highest = net(x)
    for step in range(order):
        highest = derivative(highest, x, step % 2)
    residuals = [u.sin() + (viscosity.exp() if coefficient else 1) * highest, net(inputs(5, 2))]
    passes, _ = check(residuals, [*net.parameters(), viscosity])
    assert passes == 2 * 2 + 2 * coefficient


def by_hand(net, x):
    """Weights on either side of a product, and biases added apart."""
    hidden = (x @ net[0].weight.T + net[0].bias).tanh()
    hidden = (net[2].weight.mT.permute(-1, 0) @ hidden.T).T.add(net[2].bias).tanh()
    return net[4](hidden + net[4].weight)


POINTWISE = {
    "slices": lambda net, x: [net(x)[:7], laplacian(net(x), x)[7:]],
    "shuffled": lambda net, x: [net(x)[torch.randperm(POINTS), 0]],
    "joined": lambda net, x: [torch.cat([net(x), net(x[:9] + 1)])[:, 0]],
    "pairs of points": lambda net, x: [torch.sub(*net(x).chunk(2))],
    "a grid": lambda net, x: [net(x.view(5, 8, 2))],
    "columns": lambda net, x: [torch.cat([u := net(x), laplacian(u, x)], dim=1)],
    "rows": lambda net, x: [torch.stack([u := net(x), derivative(u, x, 0)])],
    "end to end": lambda net, x: [torch.cat([u := net(x), u.sin()])],
    "flattened": lambda net, x: [torch.cat([u := net(x), u.sin()], dim=1).flatten()],
    "one number": lambda net, x: [net(x).mean()],
    "by hand": lambda net, x: [laplacian(by_hand(net, x), x)],
    "checkpointed": lambda net, x: [checkpoint(net, x, use_reentrant=False)],
    "torch.func": lambda net, x: [vmap(hessian(net))(x)[:, 0, 0, 0], jvp(net, (x,), (x.cos(),))[1]],
    "masked": lambda net, x: [net(x) * (x[:, :1] > 0)],
}


@pytest.mark.parametrize("case", POINTWISE)
@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-11), (torch.float32, 1e-4)])
def test_points_that_do_not_interact_take_a_few_passes(case, dtype, tolerance):
    net = mlp(2, 16, 16, 1, dtype=dtype)
    residuals = POINTWISE[case](net, inputs(dtype=dtype))
    wrong_guess = 4 if case == "end to end" else 0
    assert check(residuals, net.parameters(), tolerance)[0] <= 7 + wrong_guess


@pytest.mark.parametrize("case", [*POINTWISE, "a system"])
@pytest.mark.parametrize("share", [0.1, 0.7])
def test_so_does_any_sample_of_their_rows(case, share):
    net, x = mlp(2, 16, 16, 1), inputs()
    system = lambda net, x: [u := net(x), laplacian(u, x), u.sin()]  # noqa: E731
    residuals = POINTWISE.get(case, system)(net, x)
    sample = [(torch.rand(r.numel()) < share).nonzero()[:, 0] for r in residuals]
    sample[0] = torch.cat([sample[0], torch.tensor([0])]).unique()
    assert check(residuals, net.parameters(), sample=sample)[0] <= 13


def test_a_sample_may_have_every_row_of_a_system():
    net, factor = mlp(2, 8, 3), nn.Parameter(torch.tensor(2.0, dtype=F64))
    equations = list((factor * net(inputs(POINTS, 2))).unbind(1))
    sample = [torch.arange(POINTS)] * 3
    assert check(equations, [*net.parameters(), factor], sample=sample)[0] <= 13


def test_terms_that_cancel_at_a_solution_keep_the_fast_path():
    net, x = mlp(2, 16, 16, 1), inputs()
    with torch.no_grad():
        net[0].weight[:, 1] = -3 * net[0].weight[:, 0]
    u = net(x)
    assert check([derivative(u, x, 1) + 3 * derivative(u, x, 0)], net.parameters())[0] <= 3


class RowScaled(nn.Module):
    """Random weight factorisation."""

    def __init__(self, rows):
        super().__init__()
        self.scale = nn.Parameter(torch.randn(rows, 1, dtype=F64))

    def forward(self, weight):
        return self.scale.exp() * weight


@pytest.mark.parametrize("kind", ["weight_norm", "spectral_norm", "factorised"])
def test_reparametrised_weights_take_a_few_passes(kind):
    net, x = mlp(2, 16, 16, 1), inputs()
    if kind == "factorised":
        nn.utils.parametrize.register_parametrization(net[2], "weight", RowScaled(16))
    else:
        getattr(nn.utils.parametrizations, kind)(net[2])
    assert check([laplacian(net(x), x)], net.parameters())[0] <= 3


CONVOLUTIONS = {
    "1d": (lambda: nn.Conv1d(4, 6, 3, stride=2, padding=1), (7,)),
    "groups": (lambda: nn.Conv2d(4, 6, 2, groups=2, dilation=2), (4, 5)),
    "circular": (lambda: nn.Conv1d(4, 6, 3, padding=1, padding_mode="circular"), (5,)),
    "transposed": (lambda: nn.ConvTranspose2d(4, 6, 2, stride=2, output_padding=1), (2, 2)),
    "normalised": (lambda: nn.utils.parametrizations.weight_norm(nn.Conv1d(4, 6, 3)), (5,)),
}


@pytest.mark.parametrize("case", CONVOLUTIONS)
@pytest.mark.parametrize("differentiated", [False, True])
def test_convolutions_take_a_few_passes(case, differentiated):
    make, sides = CONVOLUTIONS[case]
    layer, x = make().double(), inputs(POINTS, 4, *sides)
    residual = layer(x).tanh().flatten(1).sum(dim=1)
    if differentiated:
        residual = residual + derivative(residual, x, 0).flatten(1).square().sum(dim=1)
    assert check([residual], layer.parameters())[0] <= 3


def test_the_products_of_high_derivatives_are_compressed_without_loss():
    net, x = mlp(2, 40, 40, 40, 1), inputs()
    _, jacobian = check([laplacian(net(x), x)], net.parameters())
    assert jacobian.blocks[2].left.shape[1] <= 4  # the value, two slopes and the Laplacian


def test_wide_layers_stay_factored_across_several_bands():
    net = mlp(2, 30, 30, 1)
    _, jacobian = check([net(inputs(250, 2))], net.parameters())
    assert isinstance(jacobian.blocks[2], Factored)


def test_more_points_than_float32_can_number_in_one_digit():
    net, count = mlp(2, 4, 1, dtype=torch.float32), 20_000
    builder = Builder(list(net.parameters()), torch.finfo().eps, 2**30)
    with torch.no_grad():
        builder.add(torch.enable_grad()(lambda: net(torch.randn(count, 2)).flip(0))())
    assert builder.passes == 4


def test_points_that_interact_cost_little_more_than_the_general_path():
    net = mlp(2, 8, 2)
    builder, residual = (
        Builder(list(net.parameters()), 2e-16, 2**22),
        net(inputs(999, 2)).diff(dim=0),
    )
    with torch.no_grad():
        builder.add(residual)
    assert builder.passes < builder.budget.weights + 10


class Opaque(torch.autograd.Function):
    """x·w, with a backward that autograd cannot differentiate, and that does not say so."""

    @staticmethod
    def forward(ctx, x, w):
        ctx.save_for_backward(x, w)
        return x * w

    @staticmethod
    def backward(ctx, gradient):
        x, w = ctx.saved_tensors
        return gradient * w, (gradient.detach() * x + 0 * gradient).sum(0)


def general_cases():
    net, x, gain = mlp(2, 4, 1), inputs(), parameter([1.0, 2.0])
    normed = nn.Sequential(net[0], nn.BatchNorm1d(4), nn.LayerNorm(4), *net[1:]).double()
    table, conv = nn.Embedding(5, 2, sparse=True, dtype=F64), nn.Conv1d(1, 2, 3, dtype=F64)
    wave = torch.randn(2, dtype=torch.complex128).requires_grad_()
    both = [*net.parameters(), gain]
    return {
        "norms": ([normed(x)], normed.parameters()),
        "centred": ([net(x) - net(x).mean()], net.parameters()),
        "neighbours": ([net(x).diff(dim=0)], net.parameters()),
        "two rows for some points": ([torch.cat([u := net(x), u[:9].sin()])], net.parameters()),
        "a weight used in two ways": ([net(x) + net[0].weight.sum() * x[:, :1]], net.parameters()),
        "weights as residuals": ([net[0].weight, gain], both),
        "custom function": ([net(Opaque.apply(x, gain))], both),
        "sparse table": ([net(table(torch.arange(POINTS) % 5))], [*both, table.weight]),
        "convolution": ([conv(inputs(2, 1, 6))], conv.parameters()),
        "complex": ([(x * wave).sin().abs()], [wave]),
        "unrelated": ([x, net(x)], both),
    }


@pytest.mark.parametrize("case", list(general_cases()))
def test_what_the_fast_path_cannot_see_is_still_right(case):
    check(*general_cases()[case])
