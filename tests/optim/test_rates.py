"""What groups and schedulers do to ProxAdam and ProxSOAP: AdamW's behaviour, or one warning."""

import copy
import warnings
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.optim import lr_scheduler as schedulers
from torch.optim.swa_utils import SWALR

from tests.optim.references import take_steps
from tests.problems import parameter
from tests.versions import OLD_TORCH
from torchprox import ProxAdam, ProxSOAP

STEPS = 40


def weights():
    return parameter(torch.randn(4, 64, generator=torch.Generator().manual_seed(0)))


def follow(optimizer, schedule=None, steps=STEPS, gradient_of=torch.randn_like):
    """Each step's length and lr, and the warnings."""
    torch.manual_seed(0)
    (x,), lengths, rates = optimizer.param_groups[0]["params"], [], []
    advance = (schedule and schedule(optimizer)) or (lambda: None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(steps):
            before = x.detach().clone()
            rates.append(optimizer.param_groups[0]["lr"])
            take_steps(optimizer, gradient_of, 1)
            lengths.append((x - before).abs().mean().item())
            if isinstance(advance, schedulers.ReduceLROnPlateau):
                advance.step(1.0)
            else:
                getattr(advance, "step", advance)()
    return torch.tensor(lengths), torch.tensor(rates), [str(each.message) for each in caught]


def by_hand(rate_at):
    def schedule(optimizer):
        counter = iter(range(10**6))

        def advance():
            optimizer.param_groups[0]["lr"] = rate_at(next(counter))

        advance()
        return advance

    return schedule


def warm_up_then_cosine(optimizer):
    parts = [schedulers.LinearLR(optimizer, 1e-3), schedulers.CosineAnnealingLR(optimizer, 35)]
    return schedulers.SequentialLR(optimizer, parts, [5])


SHARES = {
    "StepLR": partial(schedulers.StepLR, step_size=10),
    "MultiStepLR": partial(schedulers.MultiStepLR, milestones=[10, 20]),
    "MultiplicativeLR": partial(schedulers.MultiplicativeLR, lr_lambda=lambda _: 0.8),
    "ExponentialLR": partial(schedulers.ExponentialLR, gamma=0.8),
    "ConstantLR": partial(schedulers.ConstantLR, factor=0.01),
    "PolynomialLR": partial(schedulers.PolynomialLR, total_iters=STEPS, power=2),
    "LambdaLR": partial(
        schedulers.LambdaLR, lr_lambda=lambda step: min(0.01 * 3 ** (step // 3), 1)
    ),
    "SequentialLR": warm_up_then_cosine,
    "ChainedScheduler": lambda o: schedulers.ChainedScheduler([schedulers.LinearLR(o)]),
    "CosineAnnealingWarmRestarts": partial(schedulers.CosineAnnealingWarmRestarts, T_0=15),
    "ReduceLROnPlateau": partial(schedulers.ReduceLROnPlateau, patience=5),
    "OneCycleLR": partial(schedulers.OneCycleLR, max_lr=1, total_steps=41, cycle_momentum=False),
    "CyclicLR": lambda o: schedulers.CyclicLR(o, 0.1, 1.0, 8, cycle_momentum=False),
    "CosineAnnealingLR": partial(schedulers.CosineAnnealingLR, T_max=5, eta_min=1e-5),
    "LinearLR": partial(schedulers.LinearLR, start_factor=1, end_factor=0.01),
    "SWALR": partial(SWALR, swa_lr=0.3),
}


@pytest.mark.parametrize("name", SHARES)
def test_a_scheduler_scales_the_full_step_without_a_warning(name):
    lengths, rates, warned = follow(ProxAdam([weights()]), SHARES[name])
    full, _, _ = follow(ProxAdam([weights()]))
    if OLD_TORCH:  # whose SequentialLR makes a call that it has itself deprecated
        warned = [message for message in warned if "The epoch parameter" not in message]
    assert not warned
    moving = rates > 1e-6
    ratios = (lengths / rates / full)[moving]
    assert ratios[0] == pytest.approx(1)
    assert 0.5 < ratios.min() <= ratios.max() < 3  # Other steps lead to another radius.


@pytest.mark.parametrize(
    "schedule",
    [
        partial(schedulers.OneCycleLR, max_lr=3e-3, total_steps=41, cycle_momentum=False),
        lambda o: schedulers.CyclicLR(o, 1e-4, 3e-3, 8, cycle_momentum=False),
    ],
)
def test_a_scheduler_with_adamws_rates_of_its_own_gives_adamws_steps(schedule):
    lengths, rates, warned = follow(ProxAdam([weights()]), schedule, STEPS, torch.ones_like)
    assert not warned
    torch.testing.assert_close(lengths, rates)


@pytest.mark.parametrize("kind", [ProxAdam, ProxSOAP])
@pytest.mark.parametrize(
    ("schedule", "advice"),
    [
        (by_hand(lambda step: 3e-3 * min(step / 5, 1)), "give the constructor an lr below 0.1"),
        (by_hand(lambda step: 1.0 if step < 9 else 3e-4), "give the constructor an lr below 0.1"),
        (by_hand(lambda step: 1 + step / 10), "Give the constructor the greatest lr"),
        (partial(SWALR, swa_lr=1e-3), "swa_lr=0.001 takes 0.001 of the full step"),
        (
            partial(schedulers.LambdaLR, lr_lambda=lambda t: min(t / 1e3, 0.02 / (t + 1) ** 0.5)),
            "give the constructor an lr below 0.1",
        ),
        (
            partial(schedulers.LambdaLR, lr_lambda=lambda t: 1e-3 * min(1, (t + 1) / 3)),
            "give the constructor an lr below 0.1",
        ),
        (lambda o: schedulers.CyclicLR(o, 0.01, 1.0, 8), "Give CyclicLR rates"),
    ],
)
def test_rates_that_would_not_do_as_under_adamw_get_one_warning(kind, schedule, advice):
    (warning,) = follow(kind([weights()]), schedule)[2]
    assert advice in warning


def resumed_from(optimizer):
    resumed = ProxAdam([weights()])
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    return resumed


@pytest.mark.parametrize("name", ["ExponentialLR", "ReduceLROnPlateau"])
def test_a_schedule_resumed_near_its_end_gets_no_warning(name):
    follow(optimizer := ProxAdam([weights()]), SHARES[name], 20)
    assert not follow(resumed_from(optimizer), SHARES[name], 10)[2]


def test_adamws_rate_set_after_a_resume_gets_one_warning():
    follow(optimizer := ProxAdam([weights()]), steps=3)
    assert len(follow(resumed_from(optimizer), by_hand(lambda _: 3e-4), 10)[2]) == 1


def test_a_default_group_added_beside_adamws_rates_gets_a_warning():
    follow(optimizer := ProxAdam([{"params": [weights()], "lr": 1e-3}]), steps=3)
    optimizer.add_param_group({"params": [weights()]})
    with pytest.warns(UserWarning, match="give every group an lr below 0.1"):
        take_steps(optimizer, torch.sin, 1)


@given(
    kind=st.sampled_from([ProxAdam, ProxSOAP]),
    top=st.sampled_from([1e-3, 0.05, 0.5, 1.0, 100.0]),
    share=st.sampled_from([0.1, 0.5]),
)
def test_a_group_moves_in_proportion_to_its_rate(kind, top, share):
    fast, slow = weights(), weights()
    optimizer = kind([{"params": [slow], "lr": share * top}, {"params": [fast]}], top)
    gradients = iter(torch.randn(15, 4, 64, dtype=fast.dtype).repeat_interleave(2, 0))
    for steps, tolerance in [(1, 1e-6), (14, 0.25)]:  # Later, each radius follows its own weights.
        with warnings.catch_warnings(action="error"):
            take_steps(optimizer, lambda _: next(gradients), steps)
        moves = [(x - weights()).norm().item() for x in (slow, fast)]
        assert moves[0] / moves[1] == pytest.approx(share, rel=tolerance)


def test_a_group_with_adamws_rate_beside_a_default_one_gets_one_warning():
    optimizer = ProxAdam([{"params": [weights()], "lr": 1e-4}, {"params": [weights()]}])
    with pytest.warns(UserWarning, match="give every group an lr below 0.1") as caught:
        take_steps(optimizer, torch.sin, 3)
    assert len(caught) == 1
