"""Where a pretrained model keeps its feed-forward units and its attention heads."""

from typing import Any, NamedTuple

from torch import Tensor, nn

from torchprox.optim.groups import stored_inputs_first


class Layout(NamedTuple):
    """The names, in one block, of the layer that reads the units and of those that feed them."""

    reader: str
    feeders: tuple[str, ...]
    width: str | None = None
    """The entry of the configuration that counts the units, if it can be lowered."""


FEED_FORWARD = (
    Layout("output.dense", ("intermediate.dense",), "intermediate_size"),  # BERT, RoBERTa, MPNet
    Layout("ffn.lin2", ("ffn.lin1",), "hidden_dim"),  # DistilBERT
    Layout("mlp.c_proj", ("mlp.c_fc",), "n_inner"),  # GPT-2
    Layout("mlp.down_proj", ("mlp.gate_proj", "mlp.up_proj"), "intermediate_size"),  # Llama
    Layout("mlp.fc2", ("mlp.fc1",), "intermediate_size"),  # ViT
    Layout("DenseReluDense.wo", ("DenseReluDense.wi",), "d_ff"),  # T5
    Layout("DenseReluDense.wo", ("DenseReluDense.wi_0", "DenseReluDense.wi_1"), "d_ff"),
)
HEADS = (
    Layout(
        "self_attn.o_proj",
        ("self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"),
        "num_key_value_heads",
    ),
    # These configurations derive a head's size from the number of heads, so none can be cut out.
    Layout("attention.output.dense", ("attention.self.query",)),
    Layout("attention.out_lin", ("attention.q_lin",)),
    Layout("attn.c_proj", ("attn.c_attn",)),
)


class Block(NamedTuple):
    """One layer's units. Heads that share their keys and values count as one unit."""

    reader: str
    feeders: list[str]
    weight: Tensor
    """The reader's."""
    dim: int
    """The axis of that weight's inputs."""
    units: int


class Units(NamedTuple):
    layout: Layout
    blocks: list[Block]


def feed_forward_units(model: Any) -> Units | None:
    found = _find(model, FEED_FORWARD, None)
    return found if found and hasattr(model.config, found.layout.width or "") else None


def heads(model: Any) -> Units | None:
    config = model.config
    count = getattr(config, "num_key_value_heads", None) or getattr(
        config, "num_attention_heads", 0
    )
    return _find(model, HEADS, count) if count else None


def _find(model: nn.Module, layouts: tuple[Layout, ...], units: int | None) -> Units | None:
    modules: dict[str, Any] = dict(model.named_modules())
    inputs_first = stored_inputs_first(model)
    for layout in layouts:
        blocks = []
        for name, reader in modules.items():
            prefix = name.removesuffix(layout.reader)
            feeders = [prefix + feeder for feeder in layout.feeders]
            if prefix != name and all(feeder in modules for feeder in feeders):
                dim = int(reader.weight not in inputs_first)
                count = units or reader.weight.shape[dim]
                blocks.append(Block(name, feeders, reader.weight, dim, count))
        if blocks:
            return Units(layout, blocks)
    return None
