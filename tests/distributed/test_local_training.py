"""Scaffnew and GradSkip in plain loops."""

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import torchprox
from tests.distributed.ranks import Collectives, on_2_and_4_ranks, run
from tests.family import regression_data, small_net
from tests.problems import F64, Quadratics, closure_of, flat, parameter
from torchprox import compressors, prox
from torchprox._core.coins import derive_seed, uniform

LR, P = 0.1, 0.25


def local_closure(model, rank, size):
    inputs, targets = (t[rank::size] for t in regression_data(dtype=F64))
    return closure_of(lambda: (model(inputs) - targets - rank).square().mean())


def against_ddp(rank, size):
    ours, theirs = small_net().double(), DistributedDataParallel(small_net().double())
    with torch.no_grad():
        ours[0].weight += rank  # the constructor has to undo this
    scaffnew = torchprox.Scaffnew(ours.parameters(), LR, p=1.0, weight_decay=0.1)
    sgd = torch.optim.SGD(theirs.parameters(), LR, weight_decay=0.1)
    for _ in range(10):
        scaffnew.step(local_closure(ours, rank, size))
        sgd.zero_grad()
        sgd.step(local_closure(theirs, rank, size))
    torch.testing.assert_close(
        flat(ours.parameters()), flat(theirs.parameters()), rtol=0, atol=1e-12
    )


@on_2_and_4_ranks
def test_scaffnew_at_p_1_is_ddp_with_sgd(size):
    run(size, against_ddp)


SETTINGS = [
    ("Scaffnew", {}),
    ("Scaffnew", {"periodic": True, "outer_lr": 0.7, "outer_momentum": 0.5, "strength": 0.5}),
    ("Scaffnew", {"strength": 0.0}),
    ("GradSkip", {}),
]


def histories(rank, size):
    problem, results = Quadratics(n=size), []
    for name, options in SETTINGS:
        x, history = parameter(problem.start), []
        options = {**options, **({"q": 1 - rank / 5} if name == "GradSkip" else {})}
        optimizer = getattr(torchprox, name)([x], LR, p=P, **options)
        for _ in range(40):
            evaluated = optimizer.step(problem.closure(x, rank)) is not None
            h = optimizer.state[x]["control_variate"].clone()
            history.append((x.detach().clone(), h, evaluated, optimizer.last_step.prox_applied))
        results.append(history)
    return results


@on_2_and_4_ranks
def test_iterates_match_a_simulation_and_control_variates_sum_to_zero(size):
    problem, tau = Quadratics(n=size), LR / P
    for (name, options), *ranks in zip(SETTINGS, *run(size, histories), strict=True):
        x, h = problem.start.repeat(size, 1), torch.zeros(size, problem.d, dtype=F64)
        start, velocity, resting, rests = problem.start, 0, [False] * size, 0
        for step, records in enumerate(zip(*ranks, strict=True)):
            points, controls, evaluated, rounds = zip(*records, strict=True)
            assert list(evaluated) == [not rests_now for rests_now in resting]
            gradients = torch.stack([problem.gradient(x[i], i) for i in range(size)])
            for i in range(size if name == "GradSkip" else 0):
                rests += resting[i]
                resting[i] = resting[i] or not coin(step, i, 1 - i / 5)
                h[i] = gradients[i] if resting[i] else h[i]
            x = x - LR * (gradients - h)
            if rounds[0]:
                mean = (x - tau * h).mean(0)
                h = h + options.get("strength", 1) * (mean - x) / tau
                beta = options.get("outer_momentum", 0)
                velocity = beta * velocity + mean - start
                start = start + options.get("outer_lr", 1) * (mean - start + beta * velocity)
                x, resting = start.repeat(size, 1), [False] * size
                assert torch.stack(controls).sum(0).abs().max() < 1e-12
            torch.testing.assert_close(torch.stack(points), x, rtol=0, atol=1e-11)
            torch.testing.assert_close(torch.stack(controls), h, rtol=0, atol=1e-11)
        assert (rests > 0) == (name == "GradSkip")


def coin(step, rank, q):
    return uniform(derive_seed(0, step, f"gradient/{rank}")) < q


def counted(rank, size):
    for method in (torchprox.Scaffnew, torchprox.GradSkip, torchprox.ProxSkipVR):
        model = small_net(noisy=True).double()
        options = {
            torchprox.GradSkip: {"q": 0.7},
            torchprox.ProxSkipVR: {"q": 0.5, "prox": prox.Consensus()},
        }.get(method, {})
        groups = [
            {"params": model[:2].parameters(), "lr": 0.01},
            {"params": model[2:].parameters()},
        ]
        optimizer = method(groups, LR, p=P, seed=1, module=model, **options)
        optimizer.enable_diagnostics()
        closures = [local_closure(model, rank, size)] * (2 if "prox" in options else 1)
        sent = []
        for _ in range(20):
            with Collectives() as seen:
                optimizer.step(*closures)
            assert [name for name, _ in seen.calls] == [
                "allreduce_"
            ] * optimizer.last_step.prox_applied
            sent += [size for _, size in seen.calls]
        report = optimizer.last_step
        assert (report.prox_calls, report.bytes_sent) == (len(sent), sum(sent))
        assert set(sent) == {8 * (len(flat(model.parameters())) + 2 * 6 + 3)}
        optimizer.apply_prox()
    return flat([*model.parameters(), model[1].running_mean, model[1].running_var])


@on_2_and_4_ranks
def test_one_all_reduce_a_round_and_no_collective_between(size):
    first, *others = run(size, counted)
    assert all(torch.equal(first, other) for other in others)


def hubs(rank, size):
    problem = Quadratics(n=3 * size)
    x = parameter(problem.start)
    optimizer = torchprox.ProxSkipVR(
        [x], 0.1, p=0.3, q=0.3, prox=prox.Consensus(), compressor=compressors.RandK(4)
    )
    clients = range(3 * rank, 3 * rank + 3)
    full = closure_of(lambda: sum(problem.loss(x, i) for i in clients) / 3)
    for choice in torch.randint(3, (250,)).tolist():
        optimizer.step(problem.closure(x, clients[choice]), full)
    return (x - problem.optimum).norm().item()


def test_hub_reaches_the_exact_optimum():
    assert max(run(2, hubs)) < 1e-9


def in_pairs(rank, size):
    pairs = [dist.new_group([0, 1]), dist.new_group([2, 3])]
    shared, own = parameter([10.0 * rank]), parameter([0.0])
    groups = [{"params": [shared]}, {"params": [own], "prox": None}]
    optimizer = torchprox.Scaffnew(
        groups, 1.0, p=0.5, periodic=True, process_group=pairs[rank // 2]
    )
    optimizer.step(closure_of(lambda: rank * (shared + own).sum()))
    with optimizer.preview_prox():
        previewed = shared.item()
    return previewed, shared.item(), own.item()


def test_subgroups_personal_parameters_and_previews():
    assert run(4, in_pairs) == [(-0.5, 0, 0), (-0.5, -1, -1), (17.5, 18, -2), (17.5, 17, -3)]


def mistakes(rank, size):
    x = parameter([1.0])
    with pytest.raises(ValueError, match=r"disagree on seed: \[0, 1\]"):
        torchprox.Scaffnew([x], seed=rank)
    with pytest.raises(ValueError, match="disagree on p"):
        torchprox.GradSkip([x], p=0.5 + rank / 4)
    with pytest.raises(ValueError, match="disagree on parameter shapes"):
        torchprox.Scaffnew([parameter([1.0] * (1 + rank))])

    optimizer = torchprox.Scaffnew([x], p=0.2, periodic=True)
    for _ in range(1 + rank):
        optimizer.step(closure_of(x.sum))
    before = x.item()
    with pytest.raises(RuntimeError, match="same number of batches"):
        optimizer.apply_prox()
    assert x.item() == before


def test_mistakes_are_named_on_every_rank():
    run(2, mistakes)
