"""Prunes a pretrained model's feed-forward units and attention heads, and cuts them out."""

import copy
import warnings
from inspect import signature
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves
from transformers import PreTrainedModel

from torchprox._core import checks, tensors
from torchprox.huggingface import _layouts as layouts
from torchprox.huggingface._layouts import Block, Units
from torchprox.optim.groups import param_groups
from torchprox.prox import Sparsity

_KNOWN = "BERT, DistilBERT, GPT-2 and Llama, and the feed-forward layers of T5 and ViT"


def pruning_groups(
    model: PreTrainedModel,
    *,
    steps: int,
    units: float = 0.0,
    heads: float = 0.0,
    round_to: int = 1,
    weight_decay: float = 0.0,
) -> list[dict[str, Any]]:
    """``param_groups`` that prune every layer to the same width, which ``shrink`` can cut out.

    A unit or a head is pruned by setting the weights that read it to zero.

    Args:
        model: one whose layers are named as those of BERT, DistilBERT, GPT-2 or Llama, or for
            ``units`` alone as those of T5 or ViT.
        steps: the optimizer's steps over which the widths are reached: about 60% of the run.
        units: the share of each feed-forward layer's hidden units to prune.
        heads: the share of each layer's attention heads to prune. Heads that share their keys and
            values go together.
        round_to: the feed-forward width is a multiple of this, such as 64 for a GPU's kernels.
        weight_decay: as in ``param_groups``.
    """
    _require_pretrained(model)
    checks.BELOW_ONE.check("units", units)
    checks.BELOW_ONE.check("heads", heads)
    if not (units or heads):
        raise ValueError("Give the share to prune as units=, heads= or both.")
    wanted = [
        (units, layouts.feed_forward_units(model), round_to),
        (heads, layouts.heads(model), 1),
    ]
    names = {param: name for name, param in model.named_parameters()}
    groups: list[dict[str, Any]] = []
    for fraction, found, multiple in (each for each in wanted if each[0]):
        if found is None:
            raise ValueError(
                f"The layers of {type(model).__name__} are named unlike those of {_KNOWN}. Give "
                "the weights that read its units prox.Sparsity(dim=, block_size=) yourself."
            )
        if not all(block.weight.requires_grad for block in found.blocks):
            raise ValueError(f"Pruning changes every {found.layout.reader}. Unfreeze them all.")
        first = found.blocks[0]
        block_size = first.weight.shape[first.dim] // first.units
        options = dict(block_size=block_size, per_tensor=True, round_to=multiple)
        prox = Sparsity(fraction, steps=steps, dim=first.dim, **options)  # type: ignore[arg-type]
        params = [(names[block.weight], block.weight) for block in found.blocks]
        groups.append({"params": params, "weight_decay": weight_decay, "prox": prox})
    pruned = {name for group in groups for name, _ in group["params"]}
    for group in param_groups(model, weight_decay=weight_decay):
        if params := [pair for pair in group["params"] if pair[0] not in pruned]:
            groups.append(group | {"params": params})
    return groups


@torch.no_grad()
def shrink(model: PreTrainedModel) -> PreTrainedModel:
    """A new model with the same outputs, without the units and heads that nothing reads.

    Its configuration has the new widths, so it saves and opens as any other. A configuration has
    one width for all layers, so they all keep as many units as the widest needs. Only models of
    Llama's kind can have fewer heads. Elsewhere pruned heads stay in place, with a warning.
    """
    _require_pretrained(model)
    if any(map(tensors.is_sharded, model.parameters())):
        raise ValueError("This model is sharded. Save it, and shrink what from_pretrained opens.")
    small, reasons = model, []
    for find in (layouts.feed_forward_units, layouts.heads):
        try:
            small = _narrowed(small, find(small))
        except _CannotCut as error:
            reasons.append(str(error))
    if small is model:
        why = " and ".join(reasons) or "it has no width that is pruned in all its layers"
        raise ValueError(
            f"Cannot shrink {type(model).__name__}: {why}. shrink knows {_KNOWN}, once they have "
            "trained with pruning_groups for at least its steps."
        )
    for reason in reasons:
        warnings.warn(
            f"Some pruned units or heads stay in the model as zeros: {reason}.", stacklevel=2
        )
    return small


class _CannotCut(Exception):
    """Its message says why."""


def _narrowed(model: Any, found: Units | None) -> Any:
    if found is None:
        return model
    used = [_used(block) for block in found.blocks]
    if (width := max(1, *(int(flags.sum()) for flags in used))) == found.blocks[0].units:
        return model
    config, state = _with_width(model.config, found, width), model.state_dict()
    for block, flags in zip(found.blocks, used, strict=True):
        used_first = flags.logical_not().to(torch.uint8).argsort(stable=True)
        state |= _cut(block, used_first[:width].sort().values, state)
    return _rebuilt(model, config, state)


def _used(block: Block) -> Tensor:
    return block.weight.movedim(block.dim, 0).reshape(block.units, -1).bool().any(1)


def _with_width(config: Any, found: Units, width: int) -> Any:
    config, name, first = copy.deepcopy(config), found.layout.width, found.blocks[0]
    if name is None or not hasattr(config, name):
        raise _CannotCut("its configuration derives a head's size from the number of heads")
    if name == "num_key_value_heads":
        count = config.num_attention_heads // first.units * width
        if config.hidden_size % count:  # Llama's configuration insists, even with a head_dim.
            raise _CannotCut(f"{count} heads do not divide its width of {config.hidden_size}")
        config.head_dim = first.weight.shape[1] // config.num_attention_heads
        config.num_attention_heads = count
    setattr(config, name, width)
    return config


def _cut(block: Block, kept: Tensor, state: dict[str, Tensor]) -> dict[str, Tensor]:
    axes = {f"{block.reader}.weight": block.dim}
    for feeder in block.feeders:
        axes |= {f"{feeder}.weight": 1 - block.dim, f"{feeder}.bias": 0}
    cut = {}
    for name, dim in ((name, dim) for name, dim in axes.items() if name in state):
        by_unit = state[name].unflatten(dim, (block.units, -1))
        cut[name] = by_unit.index_select(dim, kept.to(by_unit.device)).flatten(dim, dim + 1)
    return cut


def _rebuilt(model: Any, config: Any, state: dict[str, Tensor]) -> Any:
    """Other architectures may use the same names in other ways, so the result is checked."""
    options = {}
    if "add_pooling_layer" in signature(type(model)).parameters:
        options["add_pooling_layer"] = model.pooler is not None
    with torch.random.fork_rng(devices=[]):
        small = type(model)._from_config(config, dtype=model.dtype, **options).to(model.device)
    head, table = model.get_output_embeddings(), model.get_input_embeddings()
    if head is not None and head.weight is not table.weight:  # as in FLAN-T5, against its config
        small.get_output_embeddings().weight = torch.nn.Parameter(head.weight.clone())
    new, cut = ({name: x.shape for name, x in s.items()} for s in (small.state_dict(), state))
    if odd := [name for name in new | cut if new.get(name) != cut.get(name)]:
        raise _CannotCut(f"a model built from its new configuration differs in {odd[0]}")
    old = dict(model.named_parameters(remove_duplicate=False))
    for name, param in small.named_parameters():  # T5, for one, keeps some layers in float32.
        param.data = param.data.to(old[name].dtype)
        param.requires_grad_(old[name].requires_grad)
    small.load_state_dict(state)
    if model.main_input_name == "input_ids" and not _agree(model.base_model, small.base_model):
        raise _CannotCut("its outputs would change")
    small.name_or_path = model.name_or_path
    if getattr(model, "generation_config", None) is not None:
        small.generation_config = copy.deepcopy(model.generation_config)
    return small.train(model.training)


def _agree(model: Any, small: Any) -> bool:
    codes = torch.arange(1, 5, device=model.device).unsqueeze(0)
    inputs = {"input_ids": codes}
    if model.config.is_encoder_decoder:
        inputs["decoder_input_ids"] = codes
    modes = [(module, module.training) for module in model.modules()]
    try:
        # Accelerate leaves a wrapper with autocast on the trained model's own forward.
        outputs = [type(each).forward(each.eval(), **inputs) for each in (model, small)]
    finally:
        for module, mode in modes:
            module.training = mode
    old, new = (tree_leaves(each)[0].float() for each in outputs)
    return bool((new - old).norm() <= torch.finfo(model.dtype).eps ** 0.5 * old.norm())


def _require_pretrained(model: object) -> None:
    if not isinstance(model, PreTrainedModel) or getattr(model, "peft_config", None):
        raise TypeError(
            f"Expected a model of transformers without adapters, but got {type(model).__name__}. "
            "Pass the model inside of a wrapper, and merge LoRA with merge_and_unload() first."
        )
