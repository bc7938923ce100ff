"""Nets for Fashion-MNIST, averaged down to 14×14."""

from functools import cache
from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks.sweep.tasks.base import Splits
from recipes.classifier import mlp
from recipes.data import load_images


@cache
def labelled(folder: Path) -> Splits:
    train, validation, test = (
        (nn.functional.adaptive_avg_pool2d(split.tensors[0], 14), split.tensors[1])
        for split in load_images(folder)
    )
    return {"train": train, "validation": validation, "test": test}


def as_their_own_targets(folder: Path) -> Splits:
    return {split: (images, images.flatten(1)) for split, (images, _) in labelled(folder).items()}


@cache
def with_noise(folder: Path) -> Splits:
    """Noisy images, and the clean ones as their targets."""
    generator = torch.Generator().manual_seed(0)
    clean = {split: images for split, (images, _) in labelled(folder).items()}
    clean |= {"validation": clean["validation"][:2000], "test": clean["test"][:2000]}
    return {s: (x + torch.randn(x.shape, generator=generator) / 2, x) for s, x in clean.items()}


def deep_mlp() -> nn.Module:
    net = mlp(196, *[96] * 18, 10)
    for layer in net:
        if isinstance(layer, nn.Linear):  # Under torch's default the signal dies at this depth.
            nn.init.kaiming_normal_(layer.weight)
            nn.init.zeros_(layer.bias)
    return net


class RowEncoder(nn.Module):
    """torch's own transformer layers, with an image's rows as the tokens."""

    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.rows = nn.Linear(14, width)
        self.places = nn.Parameter(0.02 * torch.randn(14, width))
        layers = (nn.TransformerEncoderLayer(width, 4, 96, 0, batch_first=True) for _ in range(2))
        self.layers = nn.Sequential(*layers)
        self.head = nn.Linear(width, 10)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.layers(self.rows(images[:, 0]) + self.places).mean(1))


class Denoiser(nn.Module):
    """Residual convolutions with GroupNorm, as in a diffusion model."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.stem = nn.Conv2d(1, width, 3, padding=1)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.GroupNorm(4, width), nn.SiLU(), nn.Conv2d(width, width, 3, padding=1))
            for _ in range(3)
        )
        self.head = nn.Conv2d(width, 1, 3, padding=1)

    def forward(self, images: Tensor) -> Tensor:
        features = self.stem(images)
        for block in self.blocks:
            features = features + block(features)
        return self.head(features)


class VisionTransformer(nn.Module):
    """transformers' ViT, whose position table has the shape (1, tokens, width), on 16 patches."""

    def __init__(self) -> None:
        from transformers import ViTConfig, ViTForImageClassification  # which takes seconds

        super().__init__()
        sizes = dict(hidden_size=48, intermediate_size=96, num_attention_heads=4)
        inputs = dict(image_size=16, patch_size=4, num_channels=1)
        config = ViTConfig(num_hidden_layers=2, num_labels=10, **sizes, **inputs)
        self.net = ViTForImageClassification(config)

    def forward(self, images: Tensor) -> Tensor:
        return self.net(nn.functional.pad(images, (1, 1, 1, 1), mode="replicate")).logits
