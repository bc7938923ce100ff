"""The training problems. Each reads its data when first used, and keeps them in memory."""

from functools import partial
from pathlib import Path

from benchmarks.sweep.tasks import characters, front, functions, glosses, images, pretrained
from benchmarks.sweep.tasks.base import Batch, Classification, Regression, Task
from benchmarks.sweep.tasks.characters import NextCharacter, make_transformer, windows
from recipes.classifier import cnn, mlp

__all__ = ["FASHION_MNIST", "SET_ASIDE", "WIDE", "WORDNET", "Batch", "Task", "make_tasks"]

FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")  # Debian's dataset-fashion-mnist
WORDNET = Path("/usr/share/wordnet")  # Debian's wordnet-base

SET_ASIDE = ("encoder", "denoiser", "student")
"""No torchprox optimizer ran on these until its defaults were frozen."""
WIDE = "wide"
"""It has one seed, and so stands outside the means."""


def make_tasks(folder: Path = FASHION_MNIST, wordnet: Path = WORDNET) -> dict[str, Task]:
    """Return the tasks by name."""
    fashion = partial(images.labelled, folder)
    pixels = partial(images.as_their_own_targets, folder)
    words, tokens = partial(glosses.hashed_words, wordnet), partial(pretrained.tokens, wordnet)
    noisy, taught = partial(images.with_noise, folder), functions.taught_by_a_net
    friedman, points = functions.unscaled_friedman, front.fixed_points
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
    }
