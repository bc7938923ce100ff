"""ProxSOAP against a slow reference and closed forms, on tensors of every shape."""

import math
import sys
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchprox
from docs.reference import SOAPReference
from tests.lightning.harness import Regressor, fit, loader_for
from tests.optim.references import take_steps, train
from tests.problems import F64, closure_of, flat, parameter
from torchprox import ProxAdam, ProxSOAP, solvers
from torchprox._adaptive import factors
from torchprox._kernels import soap


def noise_from(seed):
    generator = torch.Generator().manual_seed(seed)
    return lambda x: torch.randn(x.shape, generator=generator, dtype=x.dtype)


def after(gradients, shape=None, **options):
    """The weights, from zero, at a rate so small that no radius cuts it."""
    x = parameter(torch.zeros(shape or gradients[0].shape))
    stream = iter(gradients)
    take_steps(ProxSOAP([x], 1e-6, **options), lambda x: next(stream).view_as(x), len(gradients))
    return 1e6 * x.detach()


@pytest.mark.parametrize("lr", [0.005, 1000.0])
def test_it_equals_the_reference(lr):
    options = {"lr": lr, "weight_decay": 0.1}
    run = partial(train, steps=30, schedule=lambda step: 1 - step / 50)
    actual = run(partial(ProxSOAP, **options))
    torch.testing.assert_close(actual, run(partial(SOAPReference, **options)), rtol=0, atol=1e-7)


def test_it_equals_the_reference_on_a_matrix_with_spikes_and_as_its_memory_lengthens():
    def run(build):
        torch.manual_seed(0)
        x, target = parameter(torch.randn(24, 34) / 6), torch.randn(24, 1) * torch.randn(34)
        optimizer = build([x], lr=1.0, weight_decay=0.0)
        for noise in torch.randn(140, 24, 34, dtype=F64):
            optimizer.step(closure_of(lambda noise=noise: (x - target - noise).square().sum()))
        return x.detach()

    torch.testing.assert_close(run(ProxSOAP), run(SOAPReference), rtol=0, atol=1e-6)


@pytest.mark.parametrize("shape", [(130, 20), (20, 130), (130, 130)])
def test_it_equals_the_reference_where_a_wide_side_is_refreshed_less_often(shape):
    def run(build):
        torch.manual_seed(0)
        x = parameter(torch.randn(shape) / shape[1] ** 0.5)
        optimizer = build([x], lr=1.0, weight_decay=0.0)
        for target in torch.randn(18, *shape, dtype=F64):
            optimizer.step(closure_of(lambda target=target: (x - target).square().sum()))
        return x.detach()

    torch.testing.assert_close(run(ProxSOAP), run(SOAPReference), rtol=0, atol=1e-6)


def test_an_adapter_loses_its_spike_though_its_long_side_is_not_rotated():
    usual, sudden = torch.randn(40, 16, 576, dtype=F64), torch.randn(16, 1) * torch.randn(576)
    gradients = [*usual, 2 * sudden.double()]
    step = after(gradients) - after(gradients[:-1])
    assert torch.linalg.matrix_norm(step, 2) < 2 * soap.NOISE * (16**0.5 + 576**0.5)


@pytest.mark.parametrize("kernel", [1, 3])
def test_a_convolution_steps_alike_in_another_frameworks_layout(kernel):
    weights = torch.randn(kernel, kernel, 16, 40, dtype=F64).permute(3, 2, 0, 1) / 8
    params = [weights.clone().requires_grad_(), weights.contiguous().requires_grad_()]
    for x in params:
        take_steps(ProxSOAP([x]), noise_from(0), 6)
    torch.testing.assert_close(*params)


def test_its_bases_find_the_eigenvectors_of_a_kronecker_covariance():
    roots = [
        torch.linalg.qr(torch.randn(n, n, dtype=F64)).Q * 3.0 ** -torch.arange(n) for n in (5, 6)
    ]
    x = parameter(torch.zeros(5, 6))
    optimizer = ProxSOAP([x], 1e-6)
    take_steps(optimizer, lambda x: roots[0] @ torch.randn_like(x) @ roots[1].T, 200)
    for root, key in zip(roots, ("row_basis", "column_basis"), strict=True):
        alignment = optimizer.state[x][key].T @ nn.functional.normalize(root, dim=0)
        assert alignment.diagonal().abs().min() > 0.95


def test_it_solves_a_rotated_ill_conditioned_problem_that_a_diagonal_metric_cannot():
    mixing = torch.linalg.qr(torch.randn(16, 16)).Q * torch.logspace(0, -2, 16)
    target = torch.randn(8, 16) / 4

    def error(kind):
        x, draw = torch.zeros(8, 16, requires_grad=True), noise_from(0)
        optimizer = kind([x])
        for step in range(300):
            inputs = mixing @ draw(torch.empty(16, 64))
            optimizer.param_groups[0]["lr"] = 1 - step / 300
            take_steps(optimizer, lambda x, inputs=inputs: (x - target) @ inputs @ inputs.T, 1)
        return (x - target).norm() / target.norm()

    assert error(ProxSOAP) < 0.01 < 0.1 < error(ProxAdam)


def test_stacked_experts_step_as_matrices_of_their_own():
    gradients = torch.randn(12, 3, 16, 20, dtype=F64)
    alone = torch.stack([after(gradients[:, expert], eps=0.1) for expert in range(3)])
    torch.testing.assert_close(after(gradients, eps=0.1), alone, rtol=0, atol=1e-3)


@pytest.mark.parametrize("shape", [(4, 3, 2, 2), (4, 4, 3), (4, 12, 1)])
def test_a_convolution_steps_as_a_matrix_of_its_outputs_by_the_rest(shape):
    gradients = torch.randn(5, 4, 12, dtype=F64)
    torch.testing.assert_close(after(gradients, shape).flatten(1), after(gradients))


@pytest.mark.parametrize("shape", [(34, 40), (2, 16, 20), (6, 5, 2), (7,)])
def test_equal_tensors_in_one_bucket_step_as_each_would_alone(shape):
    gradients = torch.randn(9, 3, *shape, dtype=F64) * torch.randn(9, 3, *[1] * len(shape)).exp()
    params = [parameter(torch.zeros(shape)) for _ in range(3)]
    optimizer, seen = ProxSOAP(params, 1e-6, max_block=12), [[], [], []]
    for step, row in enumerate(gradients):
        for i, x in enumerate(params):
            x.grad = None if (step, i) in [(0, 2), (4, 1)] else row[i]
            seen[i] += [] if x.grad is None else [x.grad]
        optimizer.step()
    for x, own in zip(params, seen, strict=True):
        torch.testing.assert_close(1e6 * x.detach(), after(own, max_block=12), rtol=0, atol=1e-5)


def test_max_block_bounds_each_groups_factors_and_0_gives_adams_step():
    x, y = (parameter(torch.zeros(10, 7)) for _ in range(2))
    optimizer = ProxSOAP([{"params": [x], "max_block": 0}, {"params": [y]}], 1e-3, max_block=4)
    twin = ProxAdam([z := parameter(torch.zeros(10, 7))], 1e-3, betas=(0.9, 0.95))
    for each in optimizer, twin:
        take_steps(each, lambda x: (x - torch.arange(7)).cos(), 4)
    torch.testing.assert_close(x, z)
    assert optimizer.state[x]["row_basis"] is None
    assert optimizer.state[y]["row_basis"].shape == (10, 4)
    assert optimizer.state[y]["column_factor"].shape == (7, 4)
    with pytest.raises(ValueError, match=r"max_block must be an integer in \[0"):
        ProxSOAP([x], max_block=-1)
    with pytest.raises(ValueError, match="asks for max_block"):
        ProxAdam([{"params": [x], "max_block": 4}])


@given(side=st.integers(2, 40), old=st.integers(0, 40), new=st.integers(0, 40))
def test_a_max_block_that_changes_keeps_the_momentum(side, old, new):
    x, gradient = parameter(torch.zeros(side, 6)), torch.randn(side, 6, dtype=F64)
    first = ProxSOAP([x], 1e-6, betas=(0.5, 0.9), max_block=old)
    take_steps(first, lambda _: gradient, 3)
    (optimizer := ProxSOAP([x])).load_state_dict(first.state_dict())
    optimizer.param_groups[0]["max_block"] = 0
    take_steps(optimizer, lambda _: gradient, 1)
    torch.testing.assert_close(optimizer.state[x]["exp_avg"], gradient * (1 - 0.5**4))
    optimizer.param_groups[0]["max_block"] = new
    take_steps(optimizer, lambda _: gradient, 1)
    basis = optimizer.state[x]["row_basis"]
    assert basis is None if new < 2 else basis.shape[1] <= new


@pytest.mark.parametrize("width", [192, 576, 4096])
def test_a_rank_16_adapter_keeps_little_more_state_than_adamw(width):
    params = [parameter(torch.randn(16, width)), parameter(torch.zeros(width, 16))]
    states = ProxSOAP(params).state_dict()["state"].values()
    kept = sum(x.numel() for state in states for x in state.values() if torch.is_tensor(x))
    assert kept / (32 * width) < 2.2


@given(shape=st.lists(st.integers(0, 6) | st.integers(1, 60_000), max_size=4))
def test_the_factors_keep_to_the_stated_bound(shape):
    *stack, rows, columns = matrices = factors.as_matrices(shape)
    numbers = sum(2 * math.prod(side) for side in factors.layout_of(matrices).values() if side)
    assert math.prod(stack) * rows * columns == math.prod(shape)
    assert numbers <= math.prod(stack) * 1024 * (rows + columns)


@pytest.mark.parametrize(
    ("shape", "rows", "columns"),
    [
        ((50_000, 16), None, (16, 16)),
        ((521, 130), (521, 261), (130, 130)),
        ((1, 1000), None, None),
        ((16, 144), (16, 16), (144, 144)),
        ((16, 576), (16, 16), None),
        ((64,), (64, 64), None),
        ((65,), None, None),
        ((), None, None),
        ((0, 4), None, None),
    ],
)
def test_any_tensor_descends_with_the_factors_that_suit_it(shape, rows, columns):
    x = torch.randn(shape, requires_grad=True)
    start, optimizer = x.detach().square().sum(), ProxSOAP([x, parameter([1.0])])
    take_steps(optimizer, torch.clone, 3)
    assert x.square().sum() < start or not x.numel()
    kept = (optimizer.state[x][key] for key in ("row_basis", "column_basis"))
    assert [None if basis is None else basis.shape for basis in kept] == [rows, columns]


def test_a_whole_model_trains_and_its_idle_rows_stay_exactly_as_they_are():
    table, recurrent = nn.Embedding(30, 8, padding_idx=0), nn.GRU(8, 8, batch_first=True)
    convolution, codes = nn.Conv1d(8, 8, 1), torch.randint(20, (16, 6))
    start = table.weight.detach().clone()
    optimizer = ProxSOAP(nn.ModuleList([table, recurrent, convolution]).parameters())

    def loss():
        features = convolution(recurrent(table(codes))[0].mT).mT
        logits = features @ table.weight[1:20].T  # tied
        return nn.functional.cross_entropy(logits.mT, codes - 1, ignore_index=-1)

    first, *_, last = (optimizer.step(closure_of(loss)) for _ in range(60))
    assert last < first / 20
    idle = [0, *range(20, 30)]
    assert torch.equal(table.weight[idle], start[idle])


@pytest.mark.parametrize("size", [0.0, 1e-30, 1e15])
@pytest.mark.parametrize("eps", [1e-12, 1e-35])
def test_extreme_gradients_move_no_further_than_ordinary_ones_and_leave_no_harm(size, eps):
    x = torch.ones(6, 5, requires_grad=True)
    optimizer = ProxSOAP([x], 1e-3, eps=max(eps, 1e-12 * (0 < size < 1)))
    take_steps(optimizer, lambda x: size * torch.randn_like(x), 8)
    assert (x - 1).square().mean().sqrt() <= 8e-3 * bool(size)
    take_steps(optimizer, torch.randn_like, 8)
    basis = optimizer.state[x]["row_basis"]
    torch.testing.assert_close(basis.T @ basis, torch.eye(6))
    assert (x - 1).abs().max() < 0.05


@pytest.mark.parametrize("failure", ["reported", "not finite"])
def test_a_factorisation_that_fails_leaves_adams_step(failure, monkeypatch):
    cholesky = torch.linalg.cholesky_ex

    def fail(matrix):
        lower, error = cholesky(matrix)
        return (lower, error + 1) if failure == "reported" else (lower * math.nan, error)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", fail)
    expected = train(partial(ProxAdam, lr=1e-3, betas=(0.9, 0.95)), 5)
    torch.testing.assert_close(train(partial(ProxSOAP, lr=1e-3), 5), expected, rtol=0, atol=1e-4)


def test_a_basis_that_rounding_has_bent_is_straightened():
    x = parameter(torch.randn(6, 5))
    take_steps(optimizer := ProxSOAP([x]), torch.randn_like, 1)
    basis = optimizer.state[x]["row_basis"].add_(1e-3 * torch.randn(6, 6))
    take_steps(optimizer, torch.randn_like, 3)
    torch.testing.assert_close(basis.T @ basis, torch.eye(6, dtype=F64))


def test_autocast_around_the_step_does_not_round_its_products():
    def run(enabled):
        x = torch.ones(6, 5, requires_grad=True)
        with torch.autocast("cpu", enabled=enabled):
            take_steps(ProxSOAP([x]), noise_from(0), 4)
        return x

    assert torch.equal(run(True), run(False))


@pytest.mark.parametrize("precision", ["high", "medium"])
def test_products_stay_in_float32_whatever_the_users_setting(precision, monkeypatch):
    seen, project = set(), soap.project
    monkeypatch.setattr(
        soap, "project", lambda *a: seen.add(torch.get_float32_matmul_precision()) or project(*a)
    )
    torch.set_float32_matmul_precision(precision)
    try:
        train(partial(ProxSOAP, calibrate=True), 4)
        assert (seen, torch.get_float32_matmul_precision()) == ({"highest"}, precision)
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs a newer torch")
def test_a_backend_still_inherits_the_global_precision_after_a_step():
    torch.backends.cuda.matmul.fp32_precision, torch.backends.fp32_precision = "none", "tf32"
    try:
        train(ProxSOAP, 2)
        torch.backends.fp32_precision = "ieee"
        assert torch.backends.cuda.matmul.fp32_precision == "ieee"
    finally:
        torch.backends.fp32_precision = "none"


def test_a_usual_step_crosses_at_most_a_dozen_files():
    x, files = parameter(torch.randn(40, 40)), set()
    optimizer, closure = ProxSOAP([x]), closure_of(lambda: x.sin().sum())
    optimizer.step(closure)
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    for _ in range(64):
        optimizer.step(closure)
    sys.setprofile(None)
    assert len([name for name in files if name.startswith(torchprox.__path__[0])]) <= 12


def test_how_hard_gradients_are_clipped_does_not_change_the_step():
    def run(limit):
        module = Regressor("ProxSOAP", lr=1.0, eps=1e-30).double()
        fit(module, loader_for(dtype=F64), gradient_clip_val=limit, max_epochs=1)
        return flat(module.parameters())

    torch.testing.assert_close(run(1e-8), run(1e-2))


def test_a_damaged_factor_is_refused():
    optimizer = ProxSOAP([parameter(torch.ones(4, 3))])
    saved = optimizer.state_dict()
    saved["state"][0]["row_basis"] = torch.eye(3)
    with pytest.raises(ValueError, match="damaged: a row_basis has shape"):
        optimizer.load_state_dict(saved)


def test_the_default_step_is_the_model_step_on_the_subproblem():
    run = partial(train, steps=10, schedule=lambda step: step / 10)
    actual = run(partial(ProxSOAP, weight_decay=0.1, solver=solvers.ModelStep(radius=1e30)))
    torch.testing.assert_close(actual, run(partial(ProxSOAP, weight_decay=0.1)))


def test_a_deeper_solver_finds_the_prox_in_the_kronecker_metric():
    x, lr, factor = parameter(torch.randn(3, 4)), 0.01, torch.randn(12, 12, dtype=F64)
    hessian, optimizer = factor @ factor.T, ProxSOAP([x], lr, nesterov=False)
    take_steps(optimizer, torch.randn_like, 20)
    start, optimizer.solver = x.detach().clone(), solvers.LBFGS(max_evals=200, rtol=1e-9)
    optimizer.step(closure_of(lambda: x.flatten() @ hessian @ x.flatten() / 2))

    state = optimizer.state[x]
    basis = torch.kron(state["row_basis"], state["column_basis"])
    D = (state["exp_avg_sq"].flatten() / (1 - 0.95**21)).sqrt()
    n = basis @ state["exp_avg"].flatten() / (1 - 0.9**21)
    move = torch.linalg.solve(hessian + basis @ (D / lr).diag() @ basis.T, -n)
    torch.testing.assert_close((x - start).flatten(), move, rtol=0, atol=1e-7)
