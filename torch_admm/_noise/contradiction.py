"""How much of b no scene could have given under the stated PSF.

A PSF that is too wide or turned silences frequencies at which b has signal. Inverting it there
ruins the image. Unlike noise, that signal fades towards the highest frequencies.
"""

import math

import torch
from torch import Tensor

from .._common import fourier
from .._common.tensors import per_sample, safe_sqrt, total
from .estimate import TINY, spectra_of

# A blur silences where |H|² is under the first. Up to the second it still shows the scene's power.
_SILENT, _FADING = 1e-3, 0.5
# A scene may have this many times more power where the blur is silent than where it fades.
_SCENE_MARGIN = 2.0
# The same for the noise at low frequencies against that at high ones.
_NOISE_MARGIN = 1.5
# In cycles per pixel. Lower frequencies count no more than this one.
_LOWEST = 0.05
# JPEG and a measured PSF contradict the blur by up to this share of the contrast, and do no harm.
# Nor does this share of the noise.
_USUAL_MISFIT, _UNDER_NOISE = 0.02, 0.25
# Beyond that, σ is at least so many times the excess; by trial on generated errors.
_OVERALL, _DECISIVE = 6.0, 12.0


def allowing_for_psf(
    sigma: Tensor, b: Tensor, psf: Tensor, contrast: Tensor, *, periodic: bool, overall: bool
) -> Tensor:
    """Raise σ for the pictures that contradict their PSF. `overall` is as for `under_blur`."""
    share = _contradiction(b / per_sample(contrast, b), psf, periodic=periodic)
    excess = (share - _USUAL_MISFIT) * contrast
    least = (_OVERALL if overall else _DECISIVE) * excess
    return torch.where(least > sigma, least, sigma)


def _contradiction(b: Tensor, psf: Tensor, *, periodic: bool) -> Tensor:
    """Return the deviation of white noise as strong as that part of b, if it is positive."""
    power, psf_power, radius = spectra_of(b - b.mean(fourier.axes(b), True), psf, periodic, None)

    def mean(values: Tensor, weights: Tensor) -> Tensor:
        weights = weights.expand_as(power)
        # One frequency more with no power, so that a few of them prove little.
        return total(weights * values) / (total(weights) + 1)

    silent = 1 / (1 + (psf_power / _SILENT).square())
    low = silent * (_LOWEST / radius.clamp(min=_LOWEST)).square()
    fading = (1 - silent) * (1 - psf_power / _FADING).clamp(min=0)
    scene = mean(power, fading) / (mean(psf_power, fading) + TINY)
    # Amplitudes are averaged, for a repeating pattern puts spikes in the spectrum.
    amplitude = safe_sqrt(power)
    shown, noise = (4 / math.pi * mean(amplitude, each) ** 2 for each in (low, silent * radius))
    left = shown - _SCENE_MARGIN * scene * mean(psf_power, low) - _NOISE_MARGIN * noise
    return safe_sqrt(left.clamp(min=0)) - _UNDER_NOISE * safe_sqrt(noise)
