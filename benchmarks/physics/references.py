"""Solutions that have no closed form, by methods that share nothing with a net."""

import math
from functools import cache

import numpy as np
import torch
from scipy.interpolate import RectBivariateSpline
from torch import Tensor

VISCOSITY = 0.01 / math.pi
DIFFUSION, REACTION = 1e-4, 5.0


def burgers(points: Tensor, nodes: int = 200) -> Tensor:
    """Cole and Hopf's formula for u(x, 0) = −sin πx, by Gauss-Hermite quadrature."""
    roots, weights = map(torch.tensor, np.polynomial.hermite.hermgauss(nodes))
    x, t = points.split(1, dim=1)
    angles = math.pi * (x - (4 * VISCOSITY * t).sqrt() * roots)
    shares = (weights.log() - angles.cos() / (2 * math.pi * VISCOSITY)).softmax(dim=1)
    return -(shares * angles.sin()).sum(dim=1, keepdim=True)


def allen_cahn(points: Tensor, modes: int = 8192, steps: int = 2000) -> Tensor:
    """The periodic solution from u(x, 0) = x² cos πx."""
    x, t = points.numpy().T
    return torch.tensor(_allen_cahn_spline(modes, steps).ev(t, x))[:, None]


@cache
def _allen_cahn_spline(modes: int, steps: int) -> RectBivariateSpline:
    """Strang's splitting: diffusion is exact in Fourier space, and the reaction has a formula."""
    x = np.linspace(-1, 1, modes + 1)
    waves = math.pi * np.arange(modes // 2 + 1)
    half_diffusion = np.exp(-DIFFUSION * waves**2 / steps / 2)
    decay = math.exp(-2 * REACTION / steps)
    u = x[:-1] ** 2 * np.cos(math.pi * x[:-1])
    frames = [u]
    for step in range(1, steps + 1):
        u = np.fft.irfft(np.fft.rfft(u) * half_diffusion)
        u = u / np.sqrt(u**2 + (1 - u**2) * decay)
        u = np.fft.irfft(np.fft.rfft(u) * half_diffusion)
        if step % 10 == 0:
            frames.append(u)
    periodic = np.pad(frames, [(0, 0), (0, 1)], mode="wrap")
    return RectBivariateSpline(np.linspace(0, 1, len(frames)), x, periodic)
