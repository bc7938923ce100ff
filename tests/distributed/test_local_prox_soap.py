"""LocalProxSOAP in plain loops."""

import copy
import math
import warnings

import pytest
import torch

from docs.reference import SOAPReference
from tests.distributed.ranks import Collectives, on_2_and_4_ranks, run
from tests.distributed.test_local_training import local_closure
from tests.family import assert_identical, small_net
from tests.problems import F64, Quadratics, closure_of, flat, parameter
from torchprox import LocalProxSOAP

LR, BETAS, PERIOD, OUTER, STEPS = 1e-4, (0.7, 0.8), 3, 0.5, 17
"""So low a rate is below the trust radius from the first step."""


def gradients(size):
    """By step and rank. Each rank has a pull of its own."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(STEPS + 1, size, 3, 4, dtype=F64, generator=generator)
    return noise[1:] + 2 * noise[0]


def iterates(rank, size):
    x, history = parameter(torch.zeros(3, 4)), []
    optimizer = LocalProxSOAP([x], LR, period=PERIOD, outer_momentum=OUTER, betas=BETAS)
    for gradient in gradients(size)[:, rank]:
        x.grad = gradient + x.detach() / LR
        optimizer.step()
        history.append(x.detach().clone())
    return torch.stack(history)


def simulated(size):
    """All ranks as one tensor. The momentum, h and the covariances are kept unrotated."""
    x, m, v, h = torch.zeros(4, size, 3, 4, dtype=F64)
    bases, factors = [torch.eye(n, dtype=F64).expand(size, n, n) for n in (3, 4)], [0, 0]
    (beta1, beta2), start, velocity = BETAS, 0, 0
    carries_factors = iter([False, False, True, False, True, False])  # one round in 2.37
    for t, gradient in enumerate(gradients(size), start=1):
        g, (Q, P) = gradient + x / LR, bases
        m = beta1 * m + (1 - beta1) * (g - h)
        n = (beta1 * m + (1 - beta1) * (g - h)) / (1 - beta1 ** (t + 1))
        rotated = Q.mT @ g @ P
        v = beta2 * v + (1 - beta2) * rotated**2
        V = v / (1 - beta2**t)
        x = x - LR * Q @ (Q.mT @ n @ P / V.sqrt()) @ P.mT
        for side, (lines, sizes) in enumerate([(rotated, V), (rotated.mT, V.mT)]):
            white = bases[side] @ (lines / sizes.mean(1, keepdim=True).sqrt())
            factors[side] = 0.9 * factors[side] + white @ white.mT
        if t == 1 or t % PERIOD == 0:
            jump = Q.mT @ (m.mean(0) - m) @ P
            lack = v.mean() - 2 * v.mean((1, 2), keepdim=True)
            v = v.maximum((1 - beta2) * (jump / (1 - beta1)) ** 2)
            v = v.maximum(lack * v.mean(1, keepdim=True) / v.mean((1, 2), keepdim=True))
            h, m = h + m - m.mean(0), m.mean(0)
            if next(carries_factors):
                factors = [factor.mean(0).expand_as(factor) for factor in factors]
            sides = zip(bases, factors, strict=True)
            bases = [torch.stack(list(map(SOAPReference.orthogonal_iteration, *s))) for s in sides]
            v = (bases[0].mT @ Q) ** 2 @ v @ (P.mT @ bases[1]) ** 2
            move = x.mean(0) - start
            velocity = OUTER * velocity + move
            start = start + move + OUTER * velocity
            x = start.expand_as(x)
        yield x


@on_2_and_4_ranks
def test_iterates_match_a_simulation(size):
    actual, expected = torch.stack(run(size, iterates), 1), torch.stack(list(simulated(size)))
    torch.testing.assert_close(actual / LR, expected / LR, rtol=0, atol=1e-3)


def counted(rank, size):
    model, sent = small_net(noisy=True).double(), []
    optimizer = LocalProxSOAP(model.parameters(), module=model)
    optimizer.enable_diagnostics()
    for step in range(1, 11):
        with Collectives() as seen:
            optimizer.step(local_closure(model, rank, size))
        assert [name for name, _ in seen.calls] == ["allreduce_"] * (step in (1, 4, 8))
        sent += [size for _, size in seen.calls]
    report = optimizer.last_step
    assert (report.prox_calls, report.bytes_sent) == (len(sent), sum(sent))

    def numbers():
        return flat([*model.parameters(), model[1].running_mean, model[1].running_var])

    own = numbers()
    with optimizer.preview_prox():
        previewed = numbers()
    assert torch.equal(numbers(), own)
    model[0].weight.requires_grad_(False)  # which is still owed its mean
    optimizer.apply_prox()
    return own, previewed, numbers()


def test_one_all_reduce_a_round_and_a_preview_and_an_end_at_the_mean():
    own, previewed, final = map(torch.stack, zip(*run(2, counted), strict=True))
    assert not torch.allclose(*own)
    torch.testing.assert_close(previewed, own.mean(0).expand_as(own))
    torch.testing.assert_close(final, previewed)


def mean_round(rank, size):
    model = small_net(width=40)
    optimizer = LocalProxSOAP(model.parameters(), period=1)
    for _ in range(12):
        optimizer.step(closure_of(lambda: model(torch.full((1, 3), 1.0 + rank)).square().sum()))
    return optimizer.last_step.bytes_sent / 12 / flat(model.parameters()).nbytes


def test_a_mean_round_sends_at_most_three_times_the_weights():
    assert 2.5 < run(2, mean_round)[0] <= 3


def converged(rank, size):
    """Only the second rank uses y, and the first one's batch is bad now and then."""
    problem, steps = Quadratics(n=size), 1000
    x, y = parameter(problem.start), parameter([0.0])
    optimizer = LocalProxSOAP([x, y])

    def loss():
        return problem.loss(x, rank) + ((y - 1).square().sum() if rank else 0)

    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 1 - step / steps
        optimizer.zero_grad()
        if rank == 0 and step in (0, 7, *range(20, 30), *range(40, 50)):
            optimizer.step(closure_of(lambda: loss() * math.nan) if step < 40 else lambda: None)
        else:
            optimizer.step(closure_of(loss))
    assert optimizer.last_step.prox_calls == 1 + steps // 4
    torch.testing.assert_close(x.detach(), problem.optimum, rtol=0, atol=1e-4)
    assert y.item() == pytest.approx(1, abs=1e-2)
    return flat([x, y])


def test_it_finds_the_common_optimum_despite_skipped_steps_and_unused_weights():
    assert torch.equal(*run(2, converged))


def with_own_rows(rank, size, period, declined):
    """Each rank uses rows that the other never does, so its h meets no gradient there."""
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Embedding(2000, 8), torch.nn.Linear(8, 1))
    targets, optimizer = torch.randn(60, 1), LocalProxSOAP(model.parameters(), period=period)

    def loss(rows):
        return (model(rows) - targets[rows]).square().mean()

    own = closure_of(lambda: loss(torch.arange(40) + 20 * rank))
    for step in range(128):
        optimizer.zero_grad()
        optimizer.step((lambda: None) if rank and step in declined else own)
    return loss(torch.arange(60)).item()


@pytest.mark.parametrize(("period", "declined"), [(32, ()), (4, range(20, 108))])
def test_a_correction_that_is_not_renewed_does_no_harm(period, declined):
    assert max(run(2, with_own_rows, period, declined)) < 0.05


def with_own_heads(rank, size):
    """The longest local step of this rank's head, and of the one that it never uses."""
    torch.manual_seed(0)
    heads = torch.nn.ModuleList(torch.nn.Linear(16, 16, bias=False) for _ in range(size))
    optimizer, moves = LocalProxSOAP(heads.parameters(), 1e-3), []
    for _ in range(40):
        before, x = [head.weight.clone() for head in heads], torch.randn(64, 16)
        optimizer.step(closure_of(lambda x=x: (heads[rank](x) - x.sin()).square().mean()))
        if not optimizer.last_step.prox_applied:
            moves.append([(heads[i].weight - before[i]).norm().item() for i in (rank, 1 - rank)])
    return torch.tensor(moves).amax(0)


def test_a_matrix_that_only_other_ranks_use_takes_steps_of_the_usual_length():
    for own, other in run(2, with_own_heads):
        assert 0 < other < 2 * own


def at_rest(rank, size):
    model = small_net().double()
    optimizer = LocalProxSOAP(model.parameters())
    for step in range(16):
        if step == 8:
            optimizer.param_groups[0]["lr"], before = 0.0, flat(model.parameters())
        optimizer.step(local_closure(model, rank, size))
    assert torch.equal(flat(model.parameters()), before)


def test_outer_momentum_moves_nothing_at_a_rate_of_zero():
    run(2, at_rest)


def resumed(rank, size):
    ends = []
    for pause in (None, 4, 6):
        model = small_net().double()
        optimizer = LocalProxSOAP(model.parameters())
        for step in range(10):
            if step == pause:
                saved, weights = copy.deepcopy((optimizer.state_dict(), model.state_dict()))
                optimizer = LocalProxSOAP(model.parameters())
                optimizer.load_state_dict(saved)
                model.load_state_dict(weights)
            optimizer.step(local_closure(model, rank, size))
        ends.append((model.state_dict(), optimizer.state_dict()))
    assert_identical(ends[1:], ends[:1] * 2)


def test_resume_is_exact_between_rounds():
    run(2, resumed)


def resumed_in_the_wrong_order(rank, size):
    model = small_net().double()
    optimizer = LocalProxSOAP(model.parameters())
    for _ in range(2):
        optimizer.step(local_closure(model, rank, size))
    saved, optimizer = optimizer.state_dict(), LocalProxSOAP(model.parameters())
    optimizer.load_state_dict(saved)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            optimizer.step(local_closure(model, rank, size))
    return sum("weights after building the optimizer" in str(each.message) for each in caught)


def test_a_rank_whose_loaded_weights_the_constructor_replaced_says_so():
    assert run(2, resumed_in_the_wrong_order) == [0, 1]


def mistakes(rank, size):
    model = small_net().double()
    with pytest.raises(ValueError, match="disagree on period"):
        LocalProxSOAP(model.parameters(), period=2 + rank)
    for name in ("outer_momentum", "weight_decay"):
        with pytest.raises(ValueError, match=f"disagree on {name}"):
            LocalProxSOAP(model.parameters(), **{name: rank / 2})
    with pytest.raises(ValueError, match="disagree on frozen parameters"):
        LocalProxSOAP([parameter([1.0]), parameter([1.0]).requires_grad_(rank == 0)])
    with pytest.raises(ValueError, match=r"betas\[0\] must be above 0"):
        LocalProxSOAP(model.parameters(), betas=(0.0, 0.9))
    optimizer = LocalProxSOAP(model.parameters(), period=1)
    optimizer.step(local_closure(model, rank, size))
    optimizer.param_groups[0]["lr"] = 1 / (1 + rank)
    before = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
    with pytest.raises(RuntimeError, match="learning rate schedule"):
        optimizer.step(local_closure(model, rank, size))
    assert_identical((model.state_dict(), optimizer.state_dict()), before)


def test_mistakes_are_named_on_every_rank():
    run(2, mistakes)


def with_a_mirrored_basis(rank, size, sign):
    """Ranks that round differently may find eigenvectors of opposite sign."""
    model = small_net().double()
    optimizer = LocalProxSOAP(model.parameters(), period=2)
    for step in range(8):
        optimizer.step(local_closure(model, rank, size))
        for key in ("row_basis", "exp_avg", "control_variate") if step == 3 and rank else ():
            optimizer.state[model[0].weight][key].mul_(sign)
    return flat(model.parameters())


def test_ranks_need_not_have_the_same_bases():
    torch.testing.assert_close(*(run(2, with_a_mirrored_basis, sign) for sign in (1, -1)))


def loaded_in_mid_run(rank, size):
    """How far tiny steps take the weights from those loaded, for each place in a round."""
    distances = []
    for steps in range(8, 12):
        model = small_net().double()
        best, optimizer = copy.deepcopy(model), LocalProxSOAP(model.parameters())
        closure = local_closure(model, rank, size)
        for _ in range(steps):
            optimizer.step(closure)
        model.load_state_dict(best.state_dict())
        optimizer.param_groups[0]["lr"] = 1e-9
        for _ in range(9):
            optimizer.step(closure)
        distances.append((flat(model.parameters()) - flat(best.parameters())).norm().item())
    return distances


def test_weights_loaded_in_mid_run_are_not_taken_for_progress():
    for distances in run(2, loaded_in_mid_run):
        assert max(distances) < 1e-6


def edited_on_one_rank(rank, size):
    model = small_net().double()
    optimizer = LocalProxSOAP(model.parameters(), period=2)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(6):
            optimizer.step(local_closure(model, rank, size))
            after_step = flat(model.parameters())
            model[0].weight.data.mul_(1 - rank / 10)
    assert any("keeps changing the weights" in str(each.message) for each in caught)
    return after_step


def test_ranks_agree_on_weights_that_keep_being_changed_and_say_so():
    assert torch.equal(*run(2, edited_on_one_rank))
