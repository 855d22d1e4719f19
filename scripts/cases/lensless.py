"""PSFs of lensless cameras, which are as large as their sensors."""

import numpy as np
from scipy import ndimage


def dots(side, rng):
    """Of an array of small lenses."""
    psf = np.zeros((side, side))
    psf[tuple(rng.integers(0, side, (2, 60)))] = 1
    return ndimage.gaussian_filter(psf, 0.7)


def caustics(side, rng):
    """Of a diffuser behind a soft aperture."""
    surface = ndimage.gaussian_filter(rng.standard_normal((side, side)), 4)
    lines = np.exp(-((surface / np.hypot(*np.gradient(surface)) / 0.6) ** 2))
    return lines * np.outer(*[np.hanning(side) ** 0.5] * 2)


def holes(side, rng):
    """Of a mask that is half open."""
    return 1.0 * (rng.random((side, side)) > 0.5)


PSFS = {"dots": dots, "caustics": caustics, "holes": holes}
