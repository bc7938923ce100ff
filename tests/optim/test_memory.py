"""A step's peak memory, in multiples of the weights, with the gradients included."""

import gc
import weakref
from functools import partial

import pytest
import torch

from benchmarks.steps.memory import measure
from tests.family import Run, assert_identical, every_optimizer, small_net
from tests.problems import Quadratics, parameter
from torchprox import LSVRP, SPPM, solvers
from torchprox._adaptive.update import Update
from torchprox._core import Step, memory


def peak(optimizer, solver, **options):
    return round(measure(partial(optimizer, solver=solver, **options), 10**5)[1], 1)


def two_rates(params, **options):
    return SPPM([{"params": params[:50], "lr": 0.1}, {"params": params[50:]}], **options)


@pytest.mark.parametrize("solver", [solvers.GradientDescent, solvers.Nesterov])
@pytest.mark.parametrize("optimizer", [SPPM, partial(SPPM, weight_decay=0.1), two_rates])
def test_first_order_solves_take_at_most_11_however_long(optimizer, solver):
    short, long = (peak(optimizer, solver(evaluations, rtol=0)) for evaluations in (4, 12))
    assert short == long <= 11


def test_each_lbfgs_pair_takes_2_and_lsvrp_4():
    base = peak(SPPM, solvers.GradientDescent(8, rtol=0))
    for pairs in (1, 4):
        solver = solvers.LBFGS(8, rtol=0, history=pairs)
        assert peak(SPPM, solver) <= base + 2 * pairs
        for p in (1e-9, 1.0):
            assert peak(LSVRP, solver, p=p) <= base + 2 * pairs + 4


def test_a_solve_allocates_its_vectors_once():
    def allocations(evaluations):
        problem, made = Quadratics(d=12, low=0.1, high=10), []
        x = parameter(problem.start)

        class Counting(solvers.LBFGS):
            def solve(self, subproblem):
                evaluate = subproblem.evaluate

                def recorded(*arguments):
                    trial = evaluate(*arguments)
                    made.extend([*trial.offset, *trial.gradient, *trial.step])
                    return trial

                subproblem.evaluate = recorded
                return super().solve(subproblem)

        SPPM([x], solver=Counting(evaluations, rtol=0)).step(problem.closure(x))
        assert len(made) == 3 * evaluations
        return len({tensor.data_ptr() for tensor in made})

    assert allocations(15) <= 6


def test_a_solver_of_your_own_keeps_its_trials_beside_a_built_in_one():
    class Both(solvers.Solver):
        def solve(self, problem):
            first = problem.evaluate(
                problem.start, torch._foreach_mul(problem.start.gradient, -0.1)
            )
            trials = [problem.start, first, solvers.Nesterov(4).solve(problem).point]
            copies = [(t.offset[0].clone(), t.gradient[0].clone()) for t in trials]
            solution = solvers.LBFGS(100, rtol=1e-12).solve(problem)
            for trial, (offset, gradient) in zip(trials, copies, strict=True):
                assert torch.equal(trial.offset[0], offset)
                assert torch.equal(trial.gradient[0], gradient)
            return solution

    problem = Quadratics()
    x = parameter(problem.start)
    SPPM([x], 0.7, solver=Both(), weight_decay=0.3).step(problem.closure(x))
    torch.testing.assert_close(x.detach(), problem.prox(problem.start, 0.7, decay=0.3))


@every_optimizer
def test_a_step_and_an_optimizer_are_freed_without_the_garbage_collector(name, monkeypatch):
    run, steps = Run(name).train(1), []
    # A usual step of ProxAdam or ProxSOAP has an Update, and no Step.
    kind, hook = (Update, "store") if name in ("ProxAdam", "ProxSOAP") else (Step, "__post_init__")
    original = getattr(kind, hook)
    monkeypatch.setattr(kind, hook, lambda step: steps.append(weakref.ref(step)) or original(step))
    gc.disable()
    try:
        run.train(4)
        assert [step() for step in steps] == [None] * 4
        optimizer = weakref.ref(run.optimizer)
        del run
        assert optimizer() is None
    finally:
        gc.enable()


@every_optimizer
def test_huge_vectors_which_are_allocated_another_way_take_the_same_steps(name, monkeypatch):
    def train():
        model = small_net()
        model[0].weight.data = model[0].weight.data.t().contiguous().t()
        return Run(name, model, weight_decay=0.1).train(6).weights()

    expected = train()
    monkeypatch.setattr(memory, "HUGE", 1)
    assert_identical(train(), expected)
