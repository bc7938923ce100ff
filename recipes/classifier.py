"""Classify images with an MLP or a BatchNorm CNN."""

from itertools import pairwise

from torch import nn


def mlp(*widths: int) -> nn.Sequential:
    """Return a ReLU net with these widths, from the pixels to the classes."""
    layers: list[nn.Module] = [nn.Flatten()]
    for inputs, outputs in pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.ReLU()]
    return nn.Sequential(*layers[:-1])


def cnn(height: int, width: int, classes: int) -> nn.Sequential:
    """Return two blocks of convolution, BatchNorm and downsampling, and a linear head."""
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise([1, 8, 16]):
        convolution = nn.Conv2d(inputs, outputs, kernel_size=3, padding=1, bias=False)
        layers += [convolution, nn.BatchNorm2d(outputs), nn.ReLU(), nn.MaxPool2d(2)]
    return nn.Sequential(
        *layers, nn.Flatten(), nn.Linear(16 * (height // 4) * (width // 4), classes)
    )
