"""Sharp photographs and random blurs, for the demo and for training."""

import math

import numpy as np
import torch
from torch import Tensor

from .. import psf
from .._common import fourier

# They ship inside scikit-image, and are in the public domain or under CC0.
PHOTOGRAPHS = ("astronaut", "coffee", "chelsea", "rocket", "coins", "text", "brick")


def photograph(name: str) -> Tensor:
    """(C, H, W) in [0, 1]."""
    from skimage import data

    return torch.from_numpy(np.atleast_3d(getattr(data, name)()) / np.float32(255)).permute(2, 0, 1)


def random_shake(size: int) -> Tensor:
    """The trace of a smooth random path, like that of a shaking hand."""
    # Velocity is a few slow sinusoids, so the path bends and its speed varies.
    time = torch.linspace(0, 1, 256)[:, None, None]
    cycles = torch.arange(5.0)[:, None]
    waves = torch.randn(5, 2) * torch.cos(math.pi * cycles * time + 2 * math.pi * torch.rand(5, 2))
    path = waves.sum(1).cumsum(0)
    path = path - path.mean(0)
    path = path / path.abs().max() * (size // 2 - 1) * (0.4 + 0.6 * torch.rand(()))
    offsets = torch.arange(size) - size // 2
    rows, columns = (-(path[:, :, None] - offsets).square() / (2 * 0.5**2)).exp().unbind(1)
    # A hand lingers in places, which puts bright spots on the trace.
    lingering = (
        (1.5 * torch.randn(4) * torch.cos(math.pi * cycles[1:, 0] * time[:, 0])).sum(1).exp()
    )
    kernel = (rows * lingering[:, None] ** 0.5).T @ columns
    return kernel / kernel.sum()


def random_blur(size: int) -> Tensor:
    """Shake half of the time, else straight motion, a Gaussian or a disk, as (size, size)."""
    kind, extent, angle = torch.rand(3).tolist()
    extent = 0.25 + 0.75 * extent
    if kind < 0.5:
        return random_shake(size)
    if kind < 0.75:
        kernel = psf.motion(extent * (size - 2), 180 * angle)
    else:
        kernel = (
            psf.gaussian(size, extent * size / 10) if kind < 0.9 else psf.disk(extent * size / 5)
        )
    spread = fourier.centred(kernel.float()[None, None], (size, size))
    return spread[0, 0].roll((size // 2, size // 2), (0, 1))
