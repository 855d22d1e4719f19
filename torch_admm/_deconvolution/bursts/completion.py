"""The frames of a burst on one periodic grid, with what each lacks at its most likely value."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._common import fourier
from ..._noise import repair
from ..._operators.boundaries import padded_length
from ..._systems import PeriodicSystem
from ..._systems.periodic import FILL_TRUST
from .burst import Burst

# Of conjugate gradients. With 4 the edge of the picture loses up to 4 dB, and 30 gain little.
_STEPS = (10,)
# Strips are worth their trouble if they hold under this share of the grid.
_MOST_IN_STRIPS = 0.7


def completed(b: Tensor, seen: Tensor | None, burst: Burst, noise: float, *, wraps: bool) -> Tensor:
    """Fill what is not `seen` of (frames, C, *size). `noise` is the best's, over the contrast."""
    if seen is None and wraps:
        return b
    psfs = burst.shifted(burst.psfs).expand(-1, b.shape[1], *[-1] * (b.ndim - 2))
    frame, widths = b.shape[2:], psfs.shape[2:]
    grid = [
        n if wraps else padded_length(n + width - 1) for n, width in zip(frame, widths, strict=True)
    ]
    if seen is None:
        seen = torch.ones_like(b, dtype=torch.bool)
    else:
        count = seen.sum(0, keepdim=True)
        mean = b.sum(0, keepdim=True) / count.clamp(min=1)
        b = b.where(seen, mean if count.all() else repair.filled(mean, count > 0))
    weights = b.new_tensor(burst.weights).reshape(-1, *[1] * (b.ndim - 1))
    stiffness = b.new_full((1,), repair.SCENE_POWER / (FILL_TRUST * noise**2))

    def settled(z: Tensor, certain: Tensor) -> Tensor:
        flat, kernels, certain = (
            v.flatten(0, 1)[None] for v in (weights * z, weights * psfs, certain)
        )
        system = PeriodicSystem(flat, fourier.within(kernels, z.shape[2:]), z.new_ones(()), len(z))
        return system.imputed(flat, certain, stiffness, _STEPS).view_as(z) / weights

    z, certain = fourier.blended(b, grid), fourier.pad_to(seen, grid)
    # A frame that has moved lacks a strip along the edge.
    lacks = [
        max(abs(round(v)) for v in each)
        for each in zip(*(at.shift for at in burst.placements), strict=True)
    ]
    depths = [lack + width for lack, width in zip(lacks, widths, strict=True)]
    lengths = [whole - n + 2 * depth for whole, n, depth in zip(grid, frame, depths, strict=True)]
    share = sum((n + width) / whole for n, width, whole in zip(lengths, widths, grid, strict=True))
    if wraps or share > _MOST_IN_STRIPS or not _inside(seen, lacks).all():
        return settled(z, certain)
    for axis, (length, depth) in enumerate(zip(lengths, depths, strict=True), start=2):
        across = (torch.arange(length, device=z.device) + b.shape[axis] - depth) % z.shape[axis]
        shape = list(grid)
        shape[axis - 2] = padded_length(length + widths[axis - 2] - 1)
        strip = fourier.blended(z.index_select(axis, across), shape)
        strip = settled(strip, fourier.pad_to(certain.index_select(axis, across), shape))
        z = z.index_copy(axis, across, strip.narrow(axis, 0, length))
    return z


def _inside(values: Tensor, margins: Sequence[int]) -> Tensor:
    shape = [n - 2 * margin for n, margin in zip(values.shape[2:], margins, strict=True)]
    return fourier.crop(values, shape, margins)
