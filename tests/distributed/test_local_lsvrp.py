"""LocalLSVRP in plain loops, against linear algebra in one process."""

import copy
import math
import os
import signal
import time
from itertools import product

import pytest
import torch
import torch.distributed as dist

from tests.distributed.ranks import TIMEOUT, Collectives, on_2_and_4_ranks, outcomes, run
from tests.distributed.test_local_training import local_closure
from tests.family import assert_identical, small_net
from tests.problems import F64, Logistic, Quadratics, closure_of, flat, parameter
from torchprox import LocalLSVRP, mean_square, solvers, theory
from torchprox._core.coins import derive_seed, uniform

DECAY = 0.1


def exact(problem, rank):
    return solvers.Exact(lambda centers, lrs: [problem.prox(centers[0], lrs[0], rank)])


def iterates(rank, size):
    problem, runs = Quadratics(n=size), []
    tight = {"max_evals": 300, "rtol": 1e-13}
    mixed = [solvers.LBFGS(**tight), solvers.Nesterov(**tight), exact(problem, rank)][rank % 3]
    for p, solver in [(1.0, exact(problem, rank)), (0.5, mixed)]:
        x, history = parameter(problem.start + rank), []  # the constructor has to undo the offset
        optimizer = LocalLSVRP([x], 0.2, p=p, solver=solver, count=1 + rank, weight_decay=DECAY)
        for _ in range(13):
            optimizer.step(problem.closure(x, rank))
            history.append((x.detach().clone(), optimizer.last_step.inner_iterations))
        runs.append(history)
    return runs


@on_2_and_4_ranks
def test_iterates_match_one_process_with_uneven_shards_and_solves(size):
    problem, shares = Quadratics(n=size), torch.arange(1, size + 1, dtype=F64)
    shares /= shares.sum()
    for p, *ranks in zip((1.0, 0.5), *run(size, iterates), strict=True):
        x, differed = problem.start, False
        for step, records in enumerate(zip(*ranks, strict=True)):
            if step == 0 or uniform(derive_seed(0, step, "anchor")) < p:
                gradients = problem.A @ x - problem.b
            centers = x + 0.2 * (gradients - shares @ gradients)
            x = shares @ torch.stack([problem.prox(centers[i], 0.2, i, DECAY) for i in range(size)])
            points, iterations = zip(*records, strict=True)
            assert all(torch.equal(points[0], other) for other in points)
            torch.testing.assert_close(points[0], x, rtol=0, atol=1e-9)
            differed |= len(set(iterations)) > 1
        assert differed == (p < 1)


def pooled(rank, size):
    """A rank has 2 or 6 of the 8 batches."""
    problem, rows = Logistic(), [slice(2), slice(2, 8)][rank]
    x = parameter(torch.zeros(problem.d))
    optimizer = LocalLSVRP([x], 3.0, count=len(problem.labels[rows]))
    for _ in range(40):
        optimizer.step(closure_of(lambda: problem.loss(x, rows)))
    assert optimizer.last_step.undone_steps == 0
    return (x - problem.optimum).norm().item()


def test_counts_lead_to_the_optimum_of_the_pooled_data():
    assert max(run(2, pooled)) < 1e-8


def least_squares(rank, size):
    data = torch.randn(size, 200, 5, dtype=F64, generator=torch.Generator().manual_seed(0))
    x, rows = parameter(torch.zeros(4)), data.flatten(0, 1)
    optimizer = LocalLSVRP([x], 1e6, solver=solvers.GaussNewton())
    for _ in range(10):
        optimizer.step(closure_of(lambda: mean_square(data[rank, :, 1:] @ x - data[rank, :, 0])))
    return (x - torch.linalg.lstsq(rows[:, 1:], rows[:, 0]).solution).norm().item()


def test_gauss_newton_solves_each_ranks_subproblem():
    assert max(run(2, least_squares)) < 1e-9


def counted(rank, size):
    model, sent, per_step = small_net(noisy=True).double(), [], set()
    optimizer = LocalLSVRP(model.parameters(), 0.1, p=0.5, module=model)
    optimizer.enable_diagnostics()
    for _ in range(10):
        with Collectives() as seen:
            optimizer.step(local_closure(model, rank, size))
        assert {name for name, _ in seen.calls} == {"allreduce_"}
        per_step.add(len(seen.calls))
        sent += [size for _, size in seen.calls]
    report = optimizer.last_step
    assert (report.prox_calls, report.bytes_sent, per_step) == (len(sent), sum(sent), {1, 2})
    assert model[1].num_batches_tracked == 10
    return flat([*model.parameters(), model[1].running_mean, model[1].running_var])


def test_no_collective_inside_a_solve_and_all_others_are_reported():
    assert torch.equal(*run(2, counted))


def opposed():
    """Each rank's loss is almost flat where the other's is steep."""
    problem = Quadratics(n=2, d=2)
    problem.A = torch.tensor([[1, 1e-3], [1e-3, 1]], dtype=F64).diag_embed()
    problem.optimum = torch.linalg.solve(problem.A.mean(0), problem.b.mean(0))
    return problem


def backing_off(rank, size, p):
    problem = opposed()
    x = parameter(problem.start)
    optimizer = LocalLSVRP([x], 1e6, p=p, solver=exact(problem, rank))
    optimizer.step(problem.closure(x, rank))
    assert problem.loss(x) > 1000 * abs(problem.loss(problem.start))
    with optimizer.preview_prox():
        assert torch.equal(x, problem.start)
    with pytest.warns(RuntimeWarning, match=r"shards differ too much for lr=1e\+06"):
        optimizer.step(problem.closure(x, rank))
    assert torch.equal(x, problem.start)
    report = optimizer.last_step
    assert (report.stop_reason, report.undone_steps) == ("undone", 1)
    assert report.lr_limit < 1e3
    for _ in range(150):
        optimizer.step(problem.closure(x, rank))
        with optimizer.preview_prox():
            assert problem.loss(x) <= problem.loss(problem.start)
    optimizer.apply_prox()
    return (x - problem.optimum).norm().item()


@pytest.mark.parametrize("p", [1.0, 0.3])
def test_on_opposed_shards_it_says_so_backs_off_and_converges(p):
    assert max(run(2, backing_off, p)) < 1e-5


def last_step_is_checked(rank, size):
    problem = opposed()
    x = parameter(problem.start)
    optimizer = LocalLSVRP([x], 1e6)
    optimizer.step(problem.closure(x, rank))
    with pytest.warns(RuntimeWarning, match="raised the loss"):
        optimizer.apply_prox()
    assert torch.equal(x, problem.start)


def test_apply_prox_checks_the_last_step():
    run(2, last_step_is_checked)


def without_alarm(rank, size):
    """At the floor that rounding sets, and on minibatches, whose losses go up and down."""
    generator = torch.Generator().manual_seed(rank)
    features, truth = torch.randn(8, 64, 5, generator=generator), torch.arange(5.0)
    for batches, noise in [(1, 0.0), (1, 1.0), (8, 1.0)]:
        targets = features @ truth + noise * torch.randn(8, 64, generator=generator)
        x = parameter(torch.zeros(5), torch.float32)
        optimizer = LocalLSVRP([x], 1.0)
        for step in range(30):
            rows, wanted = features[step % batches], targets[step % batches]
            optimizer.step(closure_of(lambda A=rows, b=wanted, x=x: (A @ x - b).square().mean()))
        assert optimizer.last_step.undone_steps == 0
        assert (x - truth).norm() < 1e-5 + noise / 2


def test_noise_is_not_taken_for_drift():
    run(2, without_alarm)


def resumed(rank, size):
    problem, ends = opposed(), []
    for pause in (None, 1, 2, 7):
        x = parameter(problem.start)
        optimizer = LocalLSVRP([x], 1e3, p=0.5, count=1 + rank)
        for step in range(12):
            if step == pause:
                saved = copy.deepcopy(optimizer.state_dict())
                optimizer = LocalLSVRP([x], 1e3, p=0.5, count=1 + rank)
                optimizer.load_state_dict(saved)
            optimizer.step(problem.closure(x, rank))
        assert optimizer.last_step.undone_steps > 0
        ends.append((x.detach(), optimizer.state_dict()))
    assert_identical(ends[1:], ends[:1] * 3)


def test_resume_is_exact_with_a_check_pending_and_while_backed_off():
    run(2, resumed)


def with_bad_batches(rank, size):
    problem = Quadratics(n=size)
    x, unused = parameter(problem.start), parameter([1.0])
    optimizer = LocalLSVRP([x, unused], 0.2, p=0.5, weight_decay=DECAY)

    def loss():
        return problem.loss(x, rank) + (unused.square().sum() if rank else 0)

    for step in range(6):
        before, bad = x.detach().clone(), closure_of(lambda: loss() * math.nan)
        optimizer.step(bad if rank else closure_of(loss))
        assert torch.equal(x, before)
        assert optimizer.last_step.skipped_steps == step + 1
        optimizer.zero_grad()
        optimizer.step((lambda: None) if rank else closure_of(loss))
        assert not torch.equal(x, before)
    for _ in range(150):
        optimizer.step(closure_of(loss))
    optimum = problem.prox(0 * problem.start, math.inf, decay=DECAY)
    torch.testing.assert_close(flat([x, unused]), flat([optimum, torch.zeros(1, dtype=F64)]))
    return flat([x, unused])


def test_one_ranks_bad_or_declined_batch_keeps_the_ranks_in_step():
    assert torch.equal(*run(2, with_bad_batches))


def at_rest(rank, size):
    model = small_net(noisy=True).double()
    LocalLSVRP(model.parameters(), 0.0, module=model).step(local_closure(model, rank, size))
    return model[1].running_mean


def test_buffers_are_averaged_at_a_rate_of_zero_too():
    first, second = run(2, at_rest)
    assert first.any()
    assert torch.equal(first, second)


def killed(rank, size):
    problem = Quadratics(n=size)
    x = parameter(problem.start)
    optimizer, start = LocalLSVRP([x], 0.2), time.monotonic()

    def loss():
        if rank == 1 and optimizer.last_step.prox_calls == 4 and not torch.equal(x, before):
            os.kill(os.getpid(), signal.SIGKILL)  # in the middle of a solve
        return problem.loss(x, rank)

    try:
        while True:
            before = x.detach().clone()
            optimizer.step(closure_of(loss))
    except RuntimeError:
        assert torch.equal(x, before)
        return time.monotonic() - start


@on_2_and_4_ranks
def test_a_killed_rank_ends_the_job_within_the_timeout_and_nothing_is_lost(size):
    first, dead, *others = outcomes(size, killed)
    assert dead is None
    assert all(seconds < TIMEOUT.total_seconds() for (seconds,) in (first, *others))


def similarity(rank, size):
    problem, pairs = Quadratics(n=size), [dist.new_group([0, 1]), dist.new_group([2, 3])]
    x = parameter(problem.start)
    estimate = theory.estimate_shard_similarity
    arguments = [x], lambda i: problem.loss(x, i), [rank]
    delta = estimate(*arguments, count=1 + rank, rtol=1e-9)
    in_pair = estimate(*arguments, process_group=pairs[rank // 2], rtol=1e-9)

    lr = theory.lsvrp_lr(mu=0.5, delta=in_pair, p=1.0)
    optimizer = LocalLSVRP([x], lr, solver=exact(problem, rank), process_group=pairs[rank // 2])
    own = slice(rank // 2 * 2, rank // 2 * 2 + 2)
    optimum = torch.linalg.solve(problem.A[own].mean(0), problem.b[own].mean(0))
    initial = (x - optimum).square().sum().item()
    for _ in range(theory.lsvrp_iterations(mu=0.5, delta=in_pair, p=1, initial=initial, eps=1e-6)):
        optimizer.step(problem.closure(x, rank))
    assert (x - optimum).square().sum() < 1e-6
    with pytest.raises(ValueError, match="disagree on weights"):
        estimate(*arguments)
    return delta, in_pair


def test_similarity_across_ranks_is_the_hessians_and_its_rate_keeps_its_promise():
    def delta(A, counts):
        shares = (counts / counts.sum()).view(-1, 1, 1)
        deviations = A - (shares * A).sum(0)
        return torch.linalg.eigvalsh((shares * deviations @ deviations).sum(0))[-1].sqrt().item()

    A = Quadratics(n=4).A
    for rank, found in enumerate(run(4, similarity)):
        pair = A.view(2, 2, 6, 6)[rank // 2]
        expected = delta(A, torch.arange(1, 5, dtype=F64)), delta(pair, torch.ones(2))
        assert found == pytest.approx(expected, rel=1e-6)


def mistakes(rank, size):
    x = parameter([1.0])
    with pytest.raises(ValueError, match="disagree on p"):
        LocalLSVRP([x], p=0.5 + rank / 4)
    with pytest.raises(ValueError, match="disagree on use of count"):
        LocalLSVRP([x], count=100 if rank else None)
    with pytest.raises(ValueError, match="count must be"):
        LocalLSVRP([x], count=0)
    with pytest.raises(ValueError, match="Scaffnew takes personal weights"):
        LocalLSVRP([{"params": [x], "prox": None}])
    optimizer = LocalLSVRP([x])
    optimizer.param_groups[0]["lr"] = 1 + rank
    with pytest.raises(RuntimeError, match="learning rate schedule"):
        optimizer.step(closure_of(lambda: x.square().sum()))
    assert x == 1
    optimizer.param_groups[0]["lr"], x.data = 1, x.data + rank / 3
    with pytest.raises(RuntimeError, match="load them on every rank"):
        optimizer.step(closure_of(lambda: x.square().sum()))
    synced = torch.nn.SyncBatchNorm(2)
    with pytest.raises(ValueError, match="would hang"):
        LocalLSVRP(synced.parameters(), module=synced)


def test_mistakes_are_named_on_every_rank():
    run(2, mistakes)


def changed_after_a_bad_step(rank, size, change, check):
    x, y, extra = parameter([0.0]), parameter([0.0]), parameter([0.0])
    optimizer = LocalLSVRP([x, y], 1e6, solver=solvers.LBFGS(max_evals=100))
    steep, flat_one = (x, y) if rank else (y, x)
    closure = closure_of(lambda: ((steep - 1) ** 2 + 1e-3 * (flat_one - 1) ** 2 + extra**2).sum())
    optimizer.step(closure)
    assert min(x, y) > 100
    if change == "add":
        optimizer.add_param_group({"params": [extra]})
    for param in {"freeze": [x], "freeze all": [x, y]}.get(change, []):
        param.requires_grad_(False)
    extra.data.fill_(3)
    with optimizer.preview_prox():
        assert flat([x, y, extra]).tolist() == [0, 0, 3]
    with pytest.warns(RuntimeWarning, match="raised the loss"):
        optimizer.step(closure) if check == "step" else optimizer.apply_prox()
    assert flat([x, y, extra]).tolist() == [0, 0, 3]
    return optimizer.last_step.undone_steps


def changes_after_bad_steps(rank, size):
    cases = [*product(["add", "freeze"], ["step", "apply_prox"]), ("freeze all", "apply_prox")]
    return [changed_after_a_bad_step(rank, size, *case) for case in cases]


def test_a_bad_step_is_undone_though_weights_were_frozen_or_added_since():
    assert run(2, changes_after_bad_steps) == [[1] * 5] * 2


def one_batch_more(rank, size):
    for steps in range(1, 5):  # with and without a refresh in the step too many
        model = small_net(noisy=True).double()
        optimizer = LocalLSVRP(model.parameters(), 0.1, p=0.5, module=model)
        closure = local_closure(model, rank, size)
        for _ in range(steps):
            optimizer.step(closure)
        before = flat(model.parameters())
        with pytest.raises(RuntimeError, match="same number of batches"):
            optimizer.step(closure) if rank else optimizer.apply_prox()
        assert torch.equal(flat(model.parameters()), before)


def test_a_rank_with_more_batches_gets_an_error_and_so_do_the_others():
    run(2, one_batch_more)
