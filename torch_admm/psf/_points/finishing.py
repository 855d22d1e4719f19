"""From a fitted PSF to one that is fit for use: centred, not negative, and without the bead."""

import numpy as np
from scipy import fft, ndimage

from ..._noise.estimate import MEDIAN_MODULUS
from .spots import shifted

# Of Richardson and Lucy. A bead that is wider than the PSF is gone to within 3% by then, and more
# steps only add noise.
_BEAD_STEPS = 20
# Under this share of the peak there is only noise, which those steps would sharpen.
_FAINT = 1e-3


def clean_psf(psf: np.ndarray, diameters: np.ndarray | None) -> np.ndarray:
    """Clean and centre a measured PSF. `diameters` are the bead's, in pixels along each axis."""
    psf = psf.astype(float)
    psf = _cleaned(shifted(psf[None], (np.array(psf.shape) // 2 - _centre(_cleaned(psf)))[None])[0])
    psf = psf if diameters is None else _without_bead(psf, diameters)
    return psf / psf.sum()


def _cleaned(psf: np.ndarray) -> np.ndarray:
    """Cut off the noise under zero, after smoothing faint parts so that no haze is left."""
    smooth = ndimage.gaussian_filter(psf, 1.2)
    noise = np.median(np.abs(psf - smooth)) / MEDIAN_MODULUS
    trust = (np.maximum(smooth, 0) / (4 * noise + np.finfo(float).eps * psf.max())).clip(max=1) ** 2
    return (smooth + trust * (psf - smooth)).clip(min=0)


def _centre(psf: np.ndarray) -> np.ndarray:
    """Find the centroid, which keeps stars in place, unless a halo pulls it off the core."""
    core, whole = (
        np.array(ndimage.center_of_mass(v)) for v in ((psf - psf.max() / 2).clip(0), psf)
    )
    return core + (whole - core).clip(-1, 1)


def _without_bead(image: np.ndarray, diameters: np.ndarray) -> np.ndarray:
    # Light goes on past the box, and an abrupt end would ring.
    margins = np.ceil(2 * diameters).astype(int)
    inside = tuple(map(slice, margins, margins + image.shape))
    image = np.pad(image, margins[:, None], "linear_ramp")
    grid = image.shape
    cycles = np.ix_(*map(fft.fftfreq, grid[:-1]), fft.rfftfreq(grid[-1]))
    v = np.pi * np.sqrt(sum((f * d) ** 2 for f, d in zip(cycles, diameters, strict=True))).clip(
        min=1e-3
    )
    # The spectrum of a ball, and in one plane that of its shadow.
    ball = 3 * (np.sin(v) - v * np.cos(v)) / v**3

    def blurred(values: np.ndarray) -> np.ndarray:
        return fft.irfftn(fft.rfftn(values, grid) * ball, grid)

    psf, floor = image, _FAINT * image.max()
    for _ in range(_BEAD_STEPS):
        psf = (psf * blurred((image + floor) / (blurred(psf).clip(min=0) + floor))).clip(min=0)
    return psf[inside]
