"""A SIREN (Sitzmann et al., 2020), whose weights are 30 times smaller than their effect."""

from functools import cache
from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks.sweep.tasks import images
from benchmarks.sweep.tasks.base import Splits, split_off

OMEGA = 30


@cache
def points_of_a_picture(folder: Path) -> Splits:
    """Random points of a mosaic of 16 images, and the brightness there."""
    tiles = images.labelled(folder)["train"][0][:16].view(4, 4, 14, 14)
    mosaic = tiles.transpose(1, 2).reshape(1, 1, 56, 56)
    points = 2 * torch.rand(60_000, 2, generator=torch.Generator().manual_seed(0)) - 1
    values = nn.functional.grid_sample(mosaic, points[None, None], align_corners=True)
    return split_off(points, values.view(-1, 1), held_out=5000)


class Siren(nn.Module):
    """With the initialisation of its paper."""

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        layers = [nn.Linear(2, width), nn.Linear(width, width), nn.Linear(width, width)]
        self.layers, self.head = nn.ModuleList(layers), nn.Linear(width, 1)
        nn.init.uniform_(layers[0].weight, -1 / 2, 1 / 2)
        for layer in (*layers[1:], self.head):
            nn.init.uniform_(layer.weight, -(bound := (6 / width) ** 0.5 / OMEGA), bound)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.layers:
            x = (OMEGA * layer(x)).sin()
        return self.head(x)
