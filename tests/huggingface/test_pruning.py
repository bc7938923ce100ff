import warnings

import pytest
import torch
import transformers

import torchprox
from tests.huggingface.harness import examples, language_model, make_trainer
from torchprox.huggingface import pruning_groups, shrink

SIZES = dict(vocab_size=11, hidden_size=16, num_hidden_layers=2, num_attention_heads=4)
WIDE = dict(SIZES, intermediate_size=24)
# Each kind's class, its configuration, and the entry that counts its feed-forward units.
KINDS = {
    "bert": ("AutoModelForMaskedLM", WIDE, "intermediate_size"),
    "distilbert": ("AutoModelForMaskedLM", dict(SIZES, hidden_dim=24), "hidden_dim"),
    "gpt2": ("AutoModelForCausalLM", dict(SIZES, n_inner=24), "n_inner"),
    "llama": ("AutoModelForCausalLM", dict(WIDE, num_key_value_heads=2), "intermediate_size"),
    "qwen2": ("AutoModelForCausalLM", dict(WIDE, num_key_value_heads=4), "intermediate_size"),
    "t5": ("AutoModelForSeq2SeqLM", dict(SIZES, d_ff=24, decoder_start_token_id=0), "d_ff"),
    "vit": ("AutoModel", dict(WIDE, image_size=4, patch_size=2), "intermediate_size"),
}
CODES = torch.arange(12).view(2, 6) % 11


def build(kind):
    auto, sizes, _ = KINDS.get(kind, KINDS["qwen2"])
    config = transformers.AutoConfig.for_model(kind, **sizes, pad_token_id=0)
    return getattr(transformers, auto).from_config(config).eval()


def outputs(model):
    if model.main_input_name == "pixel_values":
        return model(torch.linspace(-1, 1, 96).view(2, 3, 4, 4)).last_hidden_state
    return model(CODES, labels=CODES).logits


def pruned(kind, **shares):
    model = build(kind)
    optimizer = torchprox.ProxAdam(pruning_groups(model, steps=3, **shares), 1e-2)
    for _ in range(4):
        optimizer.zero_grad()
        (outputs(model) - 1).square().mean().backward()
        optimizer.step()
    return model


def reopened(kind, small, folder):
    small.save_pretrained(folder)
    return getattr(transformers, KINDS[kind][0]).from_pretrained(folder)


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_without_its_pruned_units_opens_and_gives_the_same_outputs(kind, tmp_path):
    model = pruned(kind, units=0.6, round_to=4)
    expected = outputs(model)
    small = reopened(kind, shrink(model), tmp_path)
    assert getattr(small.config, KINDS[kind][2]) == 8
    assert getattr(model.config, KINDS[kind][2]) == 24
    assert small.num_parameters() < model.num_parameters()
    torch.testing.assert_close(outputs(small), expected)


@pytest.mark.parametrize(("kind", "keys"), [("llama", 1), ("qwen2", 2)])
def test_heads_are_cut_out_with_their_keys_and_values(kind, keys, tmp_path):
    model = pruned(kind, heads=0.5)
    small = reopened(kind, shrink(model), tmp_path)
    assert (small.config.num_attention_heads, small.config.num_key_value_heads) == (2, keys)
    torch.testing.assert_close(outputs(small), outputs(model))
    assert torch.equal(*(each.generate(CODES + 0, max_new_tokens=3) for each in (small, model)))


@pytest.mark.parametrize("kind", ["bert", "distilbert", "gpt2"])
def test_heads_that_a_configuration_cannot_drop_stay_as_zeros(kind):
    model = pruned(kind, units=0.5, heads=0.5)
    with pytest.warns(UserWarning, match="heads stay in the model as zeros"):
        small = shrink(model)
    torch.testing.assert_close(outputs(small), outputs(model))
    readers = pruning_groups(small, steps=0, heads=0.5)[0]["params"]
    for _, weight in readers:
        by_head = (weight if kind == "gpt2" else weight.T).reshape(4, -1)
        assert by_head.any(1).sum() == 2


def test_layers_of_unequal_widths_keep_as_many_as_the_widest():
    model = build("bert")
    for layer, kept in zip(model.bert.encoder.layer, (5, 9), strict=True):
        layer.output.dense.weight.data[:, torch.randperm(24)[kept:]] = 0
    small = shrink(model)
    assert small.config.intermediate_size == 9
    torch.testing.assert_close(outputs(small), outputs(model))


def test_each_tensor_keeps_its_dtype_and_stays_frozen(tmp_path):
    pruned("t5", units=0.5).save_pretrained(tmp_path)
    model = transformers.AutoModelForSeq2SeqLM.from_pretrained(tmp_path, dtype=torch.float16)
    model.get_input_embeddings().requires_grad_(False)
    old, new = (
        [(p.dtype, p.requires_grad) for p in m.parameters()] for m in (model, shrink(model))
    )
    assert new == old
    assert len(set(old)) == 3


@pytest.mark.parametrize("bf16", [False, True])
def test_the_whole_path_under_a_trainer(bf16, tmp_path):
    model = language_model().float()
    optimizer = torchprox.ProxSOAP(pruning_groups(model, units=0.75, steps=7))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", module="torchprox")
        (trainer := make_trainer(model, optimizer, bf16=bf16)).train()
    small = reopened("gpt2", shrink(model.eval()), tmp_path)
    model = trainer.accelerator.unwrap_model(model, keep_fp32_wrapper=False)
    codes = torch.stack([row["input_ids"] for row in examples()])
    assert small.config.n_inner == 8
    torch.testing.assert_close(small(codes).logits, model(codes).logits)


@pytest.mark.parametrize("case", ["untied", "choices", "no pooler"])
def test_a_models_head_stays_as_it_is(case):
    if case == "untied":
        model = build("t5")
        model.lm_head.weight = torch.nn.Parameter(torch.randn_like(model.lm_head.weight))
    elif case == "choices":
        model = transformers.BertForMultipleChoice(build("bert").config)
    else:
        model = transformers.BertModel(build("bert").config, add_pooling_layer=False)
    torchprox.ProxAdam(pruning_groups(model, units=0.5, steps=0)).apply_prox()
    old, new = model.state_dict(), shrink(model).state_dict()
    uncut = {name: x for name, x in new.items() if x.shape == old[name].shape}
    assert old.keys() == new.keys() != uncut.keys()
    assert all(torch.equal(x, old[name]) for name, x in uncut.items())


def test_what_cannot_be_cut_is_refused():
    with pytest.raises(ValueError, match="no width that is pruned"):
        shrink(build("bert"))
    with pytest.raises(ValueError, match="Cannot shrink Olmo2"):  # which norms all heads together
        shrink(pruned("olmo2", heads=0.5))
    with pytest.warns(UserWarning, match=r"differs in .*q_norm"):
        assert shrink(pruned("olmo2", heads=0.5, units=0.5)).config.intermediate_size == 12
    with pytest.raises(ValueError, match="named unlike"):
        pruning_groups(build("t5"), steps=1, heads=0.5)
    with pytest.raises(ValueError, match="Unfreeze"):
        pruning_groups(build("bert").requires_grad_(False), steps=1, units=0.5)
    with pytest.raises(TypeError, match="merge_and_unload"):
        shrink(language_model(lora=True))
