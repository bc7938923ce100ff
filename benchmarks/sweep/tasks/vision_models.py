"""Large image models for Fashion-MNIST at full size: pretrained with a new head, or untrained."""

from collections import OrderedDict
from functools import cache
from pathlib import Path

from torch import Tensor, nn

from benchmarks.sweep.tasks import hub
from benchmarks.sweep.tasks.base import Splits
from recipes.data import load_images

DINOV2, RESNET = "facebook/dinov2-small", "timm/resnet18.a1_in1k"
CLASSES, HELD_OUT = 10, 500


@cache
def whole_images(folder: Path, held_out: int = HELD_OUT) -> Splits:
    train, validation, test = load_images(folder)
    return {"train": train[:], "validation": validation[:held_out], "test": test[:held_out]}


def _in_colour(images: Tensor, side: int) -> Tensor:
    return nn.functional.interpolate(images, side, mode="bilinear").expand(-1, 3, -1, -1)


class Dinov2(nn.Module):
    """On three patches by three."""

    def __init__(self) -> None:
        super().__init__()
        self.net = hub.load("Dinov2ForImageClassification", DINOV2, num_labels=CLASSES)

    def forward(self, images: Tensor) -> Tensor:
        return self.net(_in_colour(images, 3 * self.net.config.patch_size)).logits


class _BasicBlock(nn.Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        stride = width // inputs
        self.conv1 = nn.Conv2d(inputs, width, 3, stride, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(width)
        self.conv2 = nn.Conv2d(width, width, 3, 1, 1, bias=False)
        self.bn2 = nn.BatchNorm2d(width)
        shortcut = nn.Conv2d(inputs, width, 1, stride, bias=False), nn.BatchNorm2d(width)
        self.downsample = nn.Sequential(*shortcut[: 2 * (stride > 1)])

    def forward(self, x: Tensor) -> Tensor:
        return (self.bn2(self.conv2(self.bn1(self.conv1(x)).relu())) + self.downsample(x)).relu()


def resnet18_body(width: int) -> nn.Sequential:
    """ResNet-18 without its head, under timm's names."""
    layers: OrderedDict[str, nn.Module] = OrderedDict(
        conv1=nn.Conv2d(3, width, 7, 2, 3, bias=False),
        bn1=nn.BatchNorm2d(width),
        act1=nn.ReLU(),
        maxpool=nn.MaxPool2d(3, 2, 1),
    )
    for stage in range(4):
        inputs, outputs = width << max(stage - 1, 0), width << stage
        blocks = _BasicBlock(inputs, outputs), _BasicBlock(outputs, outputs)
        layers[f"layer{stage + 1}"] = nn.Sequential(*blocks)
    return nn.Sequential(layers)


class ResNet18(nn.Module):
    """On 32 × 32 pixels."""

    def __init__(self) -> None:
        from safetensors.torch import load_file

        super().__init__()
        weights = load_file(hub.folder(RESNET) / "model.safetensors")
        width = len(weights["conv1.weight"])
        self.body = resnet18_body(width)
        self.body.load_state_dict({k: v for k, v in weights.items() if not k.startswith("fc.")})
        self.head = nn.Linear(8 * width, CLASSES)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.body(_in_colour(images, 32)).mean((2, 3)))


def untrained_resnet() -> nn.Module:
    """Nine residual blocks of 32 to 256 channels, with four million weights."""
    widths = [32, 32, 32, 64, 64, 128, 128, 256, 256, 256]
    stem = nn.Conv2d(1, widths[0], 3, padding=1, bias=False), nn.BatchNorm2d(widths[0]), nn.ReLU()
    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(widths[-1], CLASSES)
    return nn.Sequential(*stem, *map(_BasicBlock, widths, widths[1:]), *head)
