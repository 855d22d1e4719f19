"""Tells a scene's own fine texture from noise, where the blur is too slight to remove it."""

import torch
from torch import Tensor

from . import estimate

# A photograph's texture has at least this many times the power in coarse detail as in fine.
_TEXTURE = 3.5
# A blur that passes less of some frequency shows the noise there.
_NEARLY_SHARP = 0.1


def least_passed(psf: Tensor) -> Tensor:
    """The least |H|² of a PSF of shape (1, C, *size)."""
    return estimate.blur_gain(psf, [32] * (psf.ndim - 2)).amin()


def share_in_noise(b: Tensor, passed: Tensor) -> Tensor:
    """Of the finest detail in a picture's flattest blocks. A meadow has no flat ones."""
    if b.ndim != 4 or passed <= _NEARLY_SHARP or min(b.shape[2:]) <= 2:
        return b.new_zeros(1)
    fine, coarse = estimate.flattest_blocks(b)
    ratio = coarse / (fine + torch.finfo(b.dtype).tiny ** 0.5)
    return passed * ((ratio - 1) / (_TEXTURE - 1)).clamp(0, 1)
