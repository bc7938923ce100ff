import copy
import io
import pickle

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_optimizer_state_dict,
    get_state_dict,
    set_optimizer_state_dict,
    set_state_dict,
)

import torchprox
from tests.family import Run, assert_identical, every_optimizer, small_net
from tests.optim.references import take_steps
from tests.versions import OLD_TORCH
from torchprox import prox

every_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])


def through_a_file(state):
    buffer = io.BytesIO()
    torch.save(state, buffer)
    buffer.seek(0)
    return torch.load(buffer, weights_only=True)


def assert_continue_alike(resumed, original):
    resumed.steps = original.steps
    assert_identical(resumed.train(7).weights(), original.train(7).weights())
    assert_identical(resumed.optimizer.state_dict(), original.optimizer.state_dict())


@every_dtype
@pytest.mark.parametrize("steps", [0, 5])
def test_resume_is_bit_for_bit(name, dtype, steps, device):
    original = Run(name, small_net().to(dtype), lr=np.float64(0.03), device=device).train(steps)
    resumed = Run(name, small_net().to(dtype), lr=7.0, device=device)
    resumed.model.load_state_dict(original.model.state_dict())
    resumed.optimizer.load_state_dict(through_a_file(original.optimizer.state_dict()))
    assert_continue_alike(resumed, original)


def test_a_loaded_state_shares_no_memory(name):
    original, resumed = Run(name).train(3), Run(name)
    resumed.model.load_state_dict(original.model.state_dict())
    resumed.optimizer.load_state_dict(original.optimizer.state_dict())
    assert_continue_alike(resumed, original)


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@every_optimizer
@pytest.mark.parametrize(
    ("dtype", "flatten"), [(torch.float32, False), (torch.bfloat16, False), (torch.bfloat16, True)]
)
def test_resume_through_torch_distributed_checkpoint(name, dtype, flatten, tmp_path):
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)

    def state_of(run):
        both = get_state_dict(run.model, run.optimizer, options=options)
        return dict(zip(("model", "optimizer"), both, strict=True))

    original, resumed = (Run(name, small_net().to(dtype)) for _ in range(2))
    for run in (original, resumed):
        run.model[0].bias.requires_grad_(False)
    dcp.save(state_of(original.train(5)), checkpoint_id=tmp_path)
    state = state_of(resumed)
    dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(
        resumed.model,
        resumed.optimizer,
        model_state_dict=state["model"],
        optim_state_dict=state["optimizer"],
        options=options,
    )
    assert_continue_alike(resumed, original)


@pytest.mark.parametrize(
    ("name", "key"),
    [("ProxSOAP", "row_basis"), ("ProxAdam", "exp_avg"), ("LSVRP", "anchor"), ("PointSAGA", "_3")],
)
def test_a_flattened_state_that_lacks_an_entry_is_refused(name, key):
    options, run, fresh = StateDictOptions(flatten_optimizer_state_dict=True), Run(name), Run(name)
    flat = get_optimizer_state_dict(run.model, run.train(2).optimizer, options=options)
    flat.pop(next(full for full in flat if full.startswith("state.") and full.endswith(key)))
    error, text = (KeyError, key) if OLD_TORCH else (ValueError, f"lacks.*{key}")  # torch's own
    with pytest.raises(error, match=text):
        set_optimizer_state_dict(fresh.model, fresh.optimizer, flat, options=options)


def test_a_parameter_that_leaves_its_group_for_a_while_keeps_its_state():
    run = Run("ProxAdam").train(2)
    params = run.optimizer.param_groups[0]["params"]
    first, params[0] = params[0], params[0].detach().clone().requires_grad_()
    run.train(1)
    params[0] = first
    assert run.train(1).optimizer.state[first]["step"] == 3


def newer(name):
    state = Run(name).train(1).optimizer.state_dict()
    state["param_groups"][0]["format_version"] += 1
    return state


def damaged(name):
    state = Run(name).train(1).optimizer.state_dict()
    del state["state"][3]
    return state


def wider():
    return nn.Sequential(nn.Linear(3, 7), nn.Tanh(), nn.Linear(7, 2))


FOREIGN = {
    "outside torchprox": lambda _: torch.optim.AdamW(small_net().parameters()).state_dict(),
    "saved by (SPPM|ProxSkip),": lambda name: Run(
        "ProxSkip" if name == "SPPM" else "SPPM"
    ).optimizer.state_dict(),
    "another model: parameter 0": lambda name: Run(name, wider()).train(1).optimizer.state_dict(),
    "another model: its groups": lambda name: Run(name, nn.Linear(3, 2)).optimizer.state_dict(),
    "Upgrade torchprox": newer,
    "damaged": damaged,
    "no optimizer state": lambda _: small_net().state_dict(),
}


@every_optimizer
@pytest.mark.parametrize("message", FOREIGN)
def test_a_foreign_state_is_refused_before_anything_changes(name, message):
    run = Run(name).train(2)
    before = copy.deepcopy(run.optimizer.state_dict())
    with pytest.raises(ValueError, match=message):
        run.optimizer.load_state_dict(FOREIGN[message](name))
    assert_identical(run.optimizer.state_dict(), before)


@pytest.mark.parametrize(
    ("name", "options", "key"),
    [
        ("ProxSOAP", {}, "depth"),
        ("ProxAdam", {}, "peak_lr"),
        ("ProxAdam", {"prox": prox.Sparsity(0.5, steps=8)}, "pruning_ramp"),
        ("ProxSkip", {}, "steps_since_prox"),
        ("ProxSkip", {}, "mean_lr"),
        ("SPPM", {}, "step"),
    ],
)
def test_a_group_that_lacks_an_entry_of_the_run_is_refused(name, options, key):
    saved = Run(name, **options).train(3).optimizer.state_dict()
    del saved["param_groups"][0][key]
    with pytest.raises(ValueError, match=f"damaged.*{key}"):
        Run(name, **options).optimizer.load_state_dict(saved)


def test_a_ramp_that_may_never_have_begun_gets_a_warning():
    run = Run("ProxSkip", prox=prox.Sparsity(0.5, steps=8)).train(3)
    saved = run.optimizer.state_dict()
    del saved["param_groups"][0]["pruning_ramp"]
    with pytest.warns(UserWarning, match="pruning starts anew"):
        run.optimizer.load_state_dict(saved)


def test_a_saved_tensor_does_not_carry_its_whole_bucket_along():
    run = Run("ProxSOAP", small_net(width=40)).train(2)
    saved = run.optimizer.state_dict()["state"]
    for state in saved.values():
        for value in filter(torch.is_tensor, state.values()):
            assert value.untyped_storage().nbytes() == value.nbytes
    live = run.optimizer.state[run.model[4].weight]
    assert_identical(saved[4], live | {"shape": 1_0000000040_0000000040})


def test_a_table_of_another_size_is_refused():
    saved = Run("PointSAGA", num_components=5).train(1).optimizer.state_dict()
    with pytest.raises(ValueError, match="num_components=4"):
        Run("PointSAGA").optimizer.load_state_dict(saved)


@pytest.mark.parametrize(
    ("name", "buffers"), [("SPPM", 0), ("LSVRP", 2), ("ProxSkip", 1), ("ProxAdam", 2)]
)
def test_how_many_buffers_are_kept_between_steps(name, buffers):
    run = Run(name, **({"momentum": 0.0} if name == "ProxSkip" else {})).train(6)
    for param, state in run.optimizer.state.items():
        kept = [v for v in state.values() if isinstance(v, torch.Tensor) and v.shape == param.shape]
        assert len(kept) == buffers


def test_momentum_may_be_switched_on_after_a_layer_is_frozen():
    original, resumed = Run("ProxSkip", momentum=0.0).train(1), Run("ProxSkip")
    for run in (original, resumed):
        run.model[0].requires_grad_(False)
    original.optimizer.param_groups[0]["momentum"] = 0.9
    resumed.model.load_state_dict(original.train(1).weights())
    resumed.optimizer.load_state_dict(original.optimizer.state_dict())
    assert_continue_alike(resumed, original)


@pytest.mark.parametrize("name", ["ProxAdam", "ProxSOAP"])
def test_state_that_is_moved_through_its_data_goes_on_being_updated(name):
    moved, plain = (Run(name).train(3) for _ in range(2))
    for state in moved.optimizer.state.values():
        for value in filter(torch.is_tensor, state.values()):
            value.data = value.data.clone()
    assert_identical(*(run.train(3).optimizer.state_dict() for run in (moved, plain)))


def test_a_pickled_optimizer_holds_each_stack_once():
    params = [torch.randn(16, 16, requires_grad=True) for _ in range(40)]
    take_steps(optimizer := torchprox.ProxSOAP(params), torch.sin, 1)
    assert len(pickle.dumps(optimizer)) < 2 * len(pickle.dumps(optimizer.state_dict()))
    assert copy.copy(optimizer).state is optimizer.state
