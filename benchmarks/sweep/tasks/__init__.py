"""The training problems. Each reads its data when first used, and keeps them in memory."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.sweep.tasks import (
    bandit,
    characters,
    front,
    functions,
    gan,
    glosses,
    images,
    pretrained,
    siren,
    stress,
)
from benchmarks.sweep.tasks import language_models as text
from benchmarks.sweep.tasks import vision_models as vision
from benchmarks.sweep.tasks.base import Batch, Classification, Regression, Splits, Task
from benchmarks.sweep.tasks.characters import NextCharacter, make_transformer, windows
from recipes.classifier import cnn, mlp

__all__ = [
    "FASHION_MNIST",
    "HARD",
    "LARGE",
    "PRETRAINED",
    "SET_ASIDE",
    "STRESS",
    "WIDE",
    "WORDNET",
    "Batch",
    "Task",
    "make_tasks",
]

FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")  # Debian's dataset-fashion-mnist
WORDNET = Path("/usr/share/wordnet")  # Debian's wordnet-base

HARD = ("siren", "vit", "gan", "bandit")
"""Tasks on which the weights' sizes are a poor guide to the step."""
LARGE = ("large-transformer", "large-cnn")
"""Several million weights at a large batch. Only ProxSOAP and AdamW run, to compare wall time."""
PRETRAINED = ("dinov2", "resnet", "t5", "distilbert", "gpt2", "gpt2-lora", "smollm-lora")
"""Whole published models. A run takes minutes, so they have tables of their own."""
SET_ASIDE = ("vit", "distilbert", "gpt2")
"""Their results had no part in choosing the defaults."""
STRESS = ("tiny", "late", "temperature")
"""Only the ablation runs these."""
WIDE = "wide"
"""It has one seed, and so stands outside the means."""


def make_tasks(folder: Path = FASHION_MNIST, wordnet: Path = WORDNET) -> dict[str, Task]:
    """Return the tasks by name."""
    fashion = partial(images.labelled, folder)
    pixels = partial(images.as_their_own_targets, folder)
    words, tokens = partial(glosses.hashed_words, wordnet), partial(pretrained.tokens, wordnet)
    noisy, taught = partial(images.with_noise, folder), functions.taught_by_a_net
    friedman, points = functions.unscaled_friedman, front.fixed_points
    picture = partial(siren.points_of_a_picture, folder)
    autoencoder = partial(mlp, 196, 128, 32, 128, 196)
    small, wide = partial(make_transformer, 32, 2), partial(make_transformer, 384, 6)
    return {
        "mlp": Classification("MLP", partial(mlp, 196, 128, 128, 10), fashion, 2400, 128),
        "cnn": Classification("CNN", partial(cnn, 14, 14, 10), fashion, 1000, 32, rate=0.01),
        "deep": Classification("Deep MLP", images.deep_mlp, fashion, 800, 64, rate=0.002),
        "transformer": NextCharacter(
            "Transformer", small, windows, 600, 16, rate=0.02, checkpoints=12
        ),
        "pinn": front.StiffFront("Stiff equation", front.tanh_net, points, 2000, 128, rate=0.02),
        "regression": Regression(
            "Unscaled regression", partial(mlp, 10, 64, 64, 1), friedman, 1500, 64, rate=0.05
        ),
        "short": Regression("Few large batches", autoencoder, pixels, 60, 2048, rate=0.01),
        "long": Classification(
            "Long run", partial(mlp, 196, 64, 64, 10), fashion, 10_000, 32, rate=0.002, finalists=1
        ),
        "finetune": Classification(
            "Fine-tuning", pretrained.Encoder, tokens, 100, 16, rate=0.0005, finalists=1
        ),
        "lstm": NextCharacter("LSTM", characters.Recurrent, windows, 600, 16, rate=0.02),
        "table": Classification("Sparse table", glosses.bag_of_words, words, 1000, 128, rate=0.1),
        "lora": Classification("LoRA", pretrained.with_lora, tokens, 100, 16, finalists=1),
        "encoder": Classification("Image encoder", images.RowEncoder, fashion, 300, 32),
        "denoiser": Regression("Denoiser", images.Denoiser, noisy, 300, 16, rate=0.01),
        "student": Regression("Student net", functions.student, taught, 800, 256, rate=0.01),
        WIDE: NextCharacter(
            "Wide transformer", wide, windows, 120, 32, rate=0.002, seeds=(0,), checkpoints=6
        ),
        "siren": Regression("SIREN", siren.Siren, picture, 600, 256, rate=0.001),
        "vit": Classification("Vision transformer", images.VisionTransformer, fashion, 400, 32),
        "gan": gan.Adversarial(
            "GAN", gan.Players, gan.ring_and_noise, 800, 128, rate=0.002, loss_falls=False
        ),
        "bandit": bandit.PolicyGradient(
            "Policy gradient", partial(mlp, 196, 64, 10), fashion, 800, 64, loss_falls=False
        ),
        **_large(folder),
        **_pretrained(folder, wordnet),
        **_stress(),
    }


def _large(folder: Path) -> dict[str, Task]:
    deep, pictures = (
        partial(make_transformer, 256, 4, 4),
        partial(vision.whole_images, folder, 2000),
    )
    search: dict[str, Any] = dict(rate=0.002, finalists=1)
    return {
        "large-transformer": NextCharacter("Large transformer", deep, windows, 150, 128, **search),
        "large-cnn": Classification(
            "Large ResNet", vision.untrained_resnet, pictures, 150, 128, **search
        ),
    }


def _stress() -> dict[str, Task]:
    tiny, usual = partial(stress.linear_targets, 1e-5), partial(stress.linear_targets, 1.0)
    layer, policy, states = stress.zero_layer, stress.GaussianPolicy, stress.states_and_noise
    endless: dict[str, Any] = dict(scheduled=False, loss_falls=False)
    return {
        "tiny": Regression("Tiny targets", layer, tiny, 600, 32, loss_falls=False),
        "late": stress.LateTargets("Late targets", layer, usual, 1000, 512, **endless),
        "temperature": stress.Temperature("Temperature", policy, states, 600, 32, **endless),
    }


def _pretrained(folder: Path, wordnet: Path) -> dict[str, Task]:
    def manual(model: str) -> Callable[[], Splits]:
        return lambda: text.manual_and_english(model, wordnet).splits

    def categories() -> Splits:
        return text.definitions_and_categories(wordnet).splits

    whole: dict[str, Any] = dict(usual_rate=3e-5, finalists=1, seeds=(0,), loss_falls=False)
    noisy: dict[str, Any] = whole | dict(seeds=(0, 1, 2))
    lora: dict[str, Any] = whole | dict(usual_rate=3e-4, rate=0.005)
    pictures, t5 = partial(vision.whole_images, folder), partial(text.t5, wordnet)
    tokens = partial(pretrained.tokens, wordnet)
    gpt2 = partial(text.causal_model, text.GPT2, wordnet)
    gpt2_lora = partial(text.with_lora, text.GPT2, 4, wordnet)
    smollm_lora = partial(text.with_lora, text.SMOLLM, 16, wordnet)
    return {
        "dinov2": Classification(
            "DINOv2-small", vision.Dinov2, pictures, 60, 16, rate=5e-5, **noisy
        ),
        "resnet": Classification(
            "ResNet-18", vision.ResNet18, pictures, 300, 16, rate=0.005, **noisy
        ),
        "t5": text.TextToText("T5-small", t5, categories, 60, 16, rate=0.005, **whole),
        "distilbert": Classification(
            "DistilBERT", pretrained.DistilBert, tokens, 60, 16, rate=0.0002, **whole
        ),
        "gpt2": text.NextToken("DistilGPT2", gpt2, manual(text.GPT2), 60, 8, rate=0.0002, **whole),
        "gpt2-lora": text.NextToken(
            "DistilGPT2, LoRA of rank 4", gpt2_lora, manual(text.GPT2), 300, 2, **lora
        ),
        "smollm-lora": text.NextToken(
            "SmolLM2, LoRA of rank 16", smollm_lora, manual(text.SMOLLM), 60, 4, **lora
        ),
    }
