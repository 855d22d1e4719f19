"""A user's PSF, made ready for one image."""

from typing import Any

import torch
from torch import Tensor

from .._common import checks
from .._common.devices import best_dtype
from .frames import Frame


def normalised(psf: Any, frame: Frame) -> Tensor:
    """(C or 1, *size), without any margin of zeros."""
    kernel = checks.real_tensor("psf", psf)
    checks.finite("psf", kernel)
    rank, given = len(frame.shape), tuple(kernel.shape)
    if kernel.ndim == rank:
        kernel = kernel[None]
    elif kernel.ndim == rank + 1 and frame.channel_axis is not None:
        kernel = frame.channels_first(kernel)
    if kernel.ndim != rank + 1 or len(given) < rank or len(kernel) not in (1, frame.channels):
        raise ValueError(
            f"psf must have the image's {rank} spatial axes {tuple(frame.shape)}, or all its axes "
            f"for one PSF per channel, got shape {given}; for a colour image pass channel_axis"
        )
    axes = tuple(range(1, rank + 1))
    wide = best_dtype(torch.promote_types(kernel.dtype, frame.dtype), kernel.device)
    mass = kernel.to(wide).sum(axes, keepdim=True)
    if not (mass > 1e-6 * kernel.abs().sum(axes, keepdim=True)).all():
        raise ValueError(
            f"psf must have a positive sum to be normalised, got {mass.flatten().tolist()}; for "
            "a kernel that is not a blur, use the ADMM layer"
        )
    kernel = (kernel / mass).to(frame.solved_dtype).to(frame.device)
    for axis in axes if not kernel.requires_grad else ():
        used = kernel.movedim(axis, 0).flatten(1).any(1).nonzero()
        centre = kernel.shape[axis] // 2
        reach = int((used - centre).abs().max())
        if 2 * reach + 1 < kernel.shape[axis]:
            kernel = kernel.narrow(axis, centre - reach, 2 * reach + 1)
    if any(size > length for size, length in zip(kernel.shape[1:], frame.shape, strict=True)):
        raise ValueError(
            f"psf of shape {given} is larger than the image, of spatial shape "
            f"{tuple(frame.shape)}; crop the PSF or pass more of the image"
        )
    return kernel
