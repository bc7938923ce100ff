import warnings

import pytest
import torch
from torch import nn
from transformers.pytorch_utils import Conv1D

from torchprox import ProxAdam, ProxSkip, ProxSOAP, param_groups
from torchprox.prox import L1, GroupLasso, NofM, Sparsity


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.cls_token = nn.Parameter(torch.randn(1, 1, 8))
        self.pos_embed = nn.Parameter(torch.randn(1, 5, 8))
        self.gain = nn.Parameter(torch.randn(8, 1, 1))
        self.table, self.head = nn.Embedding(12, 8), nn.Linear(8, 12, bias=False)
        self.head.weight = self.table.weight
        self.norm, self.frozen = nn.LayerNorm((4, 8)), nn.Linear(8, 8).requires_grad_(False)
        self.linear, self.conv = nn.Linear(8, 6), nn.Conv2d(4, 6, 3)
        self.up, self.gpt = nn.ConvTranspose2d(8, 6, 3), Conv1D(6, 8)


def names(groups):
    return [[name for name, _ in group["params"]] for group in groups]


def test_only_the_layers_matrices_get_decay_and_a_prox():
    model = Net()
    matrices, others = groups = param_groups(model, weight_decay=0.1, prox=L1(0.5))
    assert names(groups)[0] == ["linear.weight", "conv.weight", "up.weight", "gpt.weight"]
    assert (matrices["weight_decay"], matrices["prox"]) == (0.1, L1(0.5))
    assert (others["weight_decay"], others["prox"]) == (0, None)
    trainable = [name for name, param in model.named_parameters() if param.requires_grad]
    assert sorted(name for group in names(groups) for name in group) == sorted(trainable)
    assert len(torch.optim.AdamW(param_groups(model)).param_groups) == 2


@pytest.mark.parametrize("kind", [NofM, lambda **axis: Sparsity(0.5, **axis), GroupLasso])
@pytest.mark.parametrize("dim", [1, -1])
def test_layers_that_store_their_inputs_first_get_the_other_axis(kind, dim):
    operator = kind(0.1, dim=dim) if kind is GroupLasso else kind(dim=dim)
    groups = param_groups(Net(), prox=operator)
    assert names(groups)[:2] == [["linear.weight", "conv.weight"], ["up.weight", "gpt.weight"]]
    assert [group["prox"].dim for group in groups[:2]] == [1, 0]


def test_stacked_experts_have_no_known_axis():
    model = nn.Sequential(nn.Conv1d(8, 8, 3))
    model.experts = nn.Parameter(torch.randn(4, 12, 8))
    with pytest.raises(ValueError, match=r"experts has shape \(4, 12, 8\).*exclude="):
        param_groups(model, prox=NofM())
    assert names(param_groups(model, prox=NofM(), exclude=["experts"]))[0] == ["0.weight"]
    assert names(param_groups(model, prox=Sparsity(0.5)))[0] == ["experts", "0.weight"]


def test_a_parameter_in_a_container_goes_by_the_containers_name():
    model = nn.Module()
    model.lora_embedding_A = nn.ParameterDict({"default": torch.randn(2, 9)})
    model.weights = nn.ParameterList([torch.randn(4, 4)])
    assert names(param_groups(model)) == [["weights.0"], ["lora_embedding_A.default"]]


def test_a_decay_that_the_groups_override_is_named():
    with pytest.warns(UserWarning, match="weight_decay has no effect"):
        ProxAdam(param_groups(Net()), weight_decay=0.1)


def test_excluded_names_get_neither():
    groups = param_groups(Net(), prox=L1(1.0), exclude=["conv", "*p.weight"])
    assert names(groups)[0] == ["linear.weight", "gpt.weight"]
    with pytest.raises(ValueError, match="'classifier', which matches no parameter"):
        param_groups(Net(), exclude=["classifier"])
    with pytest.raises(ValueError, match="No trainable weight matrix"):
        param_groups(Net(), prox=L1(1.0), exclude="*")
    with pytest.raises(TypeError, match="the model itself"):
        param_groups(Net().parameters())


@pytest.mark.parametrize("kind", [ProxAdam, ProxSOAP, ProxSkip])
def test_two_of_four_runs_along_each_layers_inputs(kind):
    model = Net()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        optimizer = kind(param_groups(model, prox=NofM(steps=3)), 0.01, module=model)
        for _ in range(4):
            for param in model.parameters():
                param.grad = torch.randn_like(param)
            optimizer.step()
        optimizer.apply_prox()
    for layer, dim in (model.linear, 1), (model.conv, 1), (model.up, 0), (model.gpt, 0):
        assert ((layer.weight != 0).movedim(dim, -1).reshape(-1, 4).sum(1) == 2).all()
    assert model.table.weight.all()


def test_pruning_vectors_or_the_wrong_axis_by_accident_is_named():
    model = Net()
    for params in model.parameters(), param_groups(model):
        with pytest.warns(UserWarning, match=r"will prune biases.*param_groups"):
            ProxSOAP(params, prox=Sparsity(0.5))
    with pytest.raises(ValueError, match="param_groups"):
        ProxSOAP(model.linear.parameters(), prox=NofM())
    layer = Conv1D(8, 8)
    layer.weight.grad = torch.ones(8, 8)
    with pytest.warns(UserWarning, match="stores its inputs first"):
        ProxAdam([layer.weight], 0.01, prox=NofM(), module=layer).step()
