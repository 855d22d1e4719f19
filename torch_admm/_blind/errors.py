"""What it costs to restore with one PSF if another is the true one."""

import math

import torch
from torch import Tensor

from .._common import fourier
from .._common.tensors import per_sample
from .pyramid import offsets

# At unit contrast, a typical scene's gradients have this power up to this value of ∇ᵀ∇.
_GRADIENT_POWER, _KNEE = 1.2, 0.2
# A restoration that is told of little noise still holds back as if there were this much.
_LEAST_NOISE = 0.025
# Shifts are tried in steps of one over this many pixels.
_SUBPIXELS = 4


def spectrum(psf: Tensor, side: int, scale: float = 1.0) -> Tensor:
    """Return the transfer function on a square grid, after the image is resized by `scale`."""
    grids = fourier.frequencies(psf.new_empty(0, 0, side, side))
    down, across = (
        torch.polar(psf.new_ones(()), -2 * math.pi * scale * f.reshape(-1, 1) * offsets(size, psf))
        for f, size in zip(grids, psf.shape[2:], strict=True)
    )
    return down @ psf.to(down.dtype) @ across.T


def wiener_error(
    assumed: Tensor, true: Tensor, sigma: Tensor, slopes: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Return a Wiener filter's mean squared error from two spectra, and the best shift (B, 2).

    `slopes` is the power spectrum of the scene's gradients, if that is known.
    """
    side = assumed.shape[2]
    blank = assumed.real.new_empty(0, 0, side, side)
    # The finest frequency of the grid stands for all lower ones.
    roughness = fourier.laplacian(blank)
    slopes = _GRADIENT_POWER / (1 + roughness / _KNEE) ** 0.75 if slopes is None else slopes
    scene = slopes / (roughness + (2 * math.pi / side) ** 2)
    noise = per_sample(sigma.square(), assumed)
    wiener = assumed.conj() / (fourier.power(assumed) + (noise + _LEAST_NOISE**2) / scene)
    response = wiener * true
    shift = _best_shift((scene * response).detach())
    down, across = fourier.frequencies(blank)
    turns = down * per_sample(shift[:, 0], noise) + across * per_sample(shift[:, 1], noise)
    response = response * torch.polar(torch.ones_like(turns), 2 * math.pi * turns)
    errors = scene * fourier.power(1 - response) + noise * fourier.power(wiener)
    return errors.mean((1, 2, 3)), shift


def _best_shift(cross: Tensor) -> Tensor:
    side = cross.shape[2]
    place = fourier.irfft(cross, (side, side)).flatten(1).argmax(1)
    whole = (torch.stack([place // side, place % side], 1) + side // 2) % side - side // 2
    tries = whole[..., None] + offsets(_SUBPIXELS + 1, cross.real) / _SUBPIXELS
    down, across = (
        torch.polar(tries.new_ones(()), 2 * math.pi * tries[:, axis, :, None] * f.flatten())
        for axis, f in enumerate(fourier.frequencies(tries.new_empty(0, 0, side, side)))
    )
    # The real FFT leaves out the mirror images of all columns but the first.
    twice = torch.cat([cross[:, 0, :, :1], 2 * cross[:, 0, :, 1:]], 2)
    best = (down @ twice @ across.mT).real.flatten(1).argmax(1)
    index = torch.stack([best // (_SUBPIXELS + 1), best % (_SUBPIXELS + 1)], 1)
    return tries.gather(2, index[..., None])[..., 0]
