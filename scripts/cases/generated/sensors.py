"""What happens between a blurred scene in [0, 1] and the array. Each takes it and a generator.

Each returns the array, and the noise's variance at each place where the model knows it.
"""

import io

import numpy as np
from PIL import Image
from scipy import ndimage

from .chance import between, shaped_noise, smooth_noise, stretched_length


def _level(b, rng):
    return between(rng, 0.002, 0.25) * (b.std() + 0.04) * (3 if rng.random() < 0.15 else 1)


def _added(b, noise, rng):
    sigma = _level(b, rng)
    return b + sigma * noise / noise.std(), sigma**2


def _rounded(b, steps):
    return (steps * b).round().clip(0, steps) / steps


def none(b, rng):
    return b, None


def white(b, rng):
    return _added(b, rng.standard_normal(b.shape), rng)


def rounded(b, rng):
    return _rounded(b, rng.choice([31, 63, 255, 255, 255, 255, 1023, 4095])), None


def clipped(b, rng):
    return _rounded(white(b, rng)[0], 255), None


def heavy_tailed(b, rng):
    kinds = rng.laplace(size=b.shape), rng.standard_t(5, b.shape), rng.uniform(-1, 1, b.shape)
    return _added(b, kinds[rng.integers(3)], rng)


def smoothed(b, rng):
    widths = between(rng, 0.45, 1.6) * np.exp(rng.normal(0, 0.3, b.ndim) * rng.integers(2))
    floor = (rng.random() < 0.4) * between(rng, 0.03, 0.7) * rng.standard_normal(b.shape)
    return _added(b, smooth_noise(b.shape, widths, rng) + floor, rng)


def resampled(b, rng):
    """As after demosaicing, enlarging or aligning."""
    zoom, order = rng.uniform(1, 2.5), rng.choice([0, 1, 1, 3])
    coarse = rng.standard_normal([int(n / zoom) + 2 for n in b.shape])
    return _added(b, ndimage.zoom(coarse, zoom, order=order)[tuple(map(slice, b.shape))], rng)


def tinted(b, rng):
    """Pink, or blue as after sharpening or in a tomogram."""
    slope, cut = rng.uniform(-0.9, 0.8), between(rng, 0.2, 2)

    def spectrum(f):
        radius = stretched_length(f, rng)
        return (radius + 0.02) ** slope * np.exp(-((radius / cut) ** 2))

    return _added(b, shaped_noise(b.shape, spectrum, rng), rng)


def banded(b, rng):
    axis = rng.integers(b.ndim)
    lines = rng.standard_normal([n if a == axis else 1 for a, n in enumerate(b.shape)])
    return _added(b, between(rng, 0.2, 2) * lines + rng.standard_normal(b.shape), rng)


def humming(b, rng):
    """A short pattern that repeats, added to the signal or multiplying it."""
    axis, period = rng.integers(b.ndim), rng.integers(2, 10)
    pattern = rng.standard_normal(period)
    wave = (pattern - pattern.mean())[np.indices(b.shape)[axis] % period]
    wave = wave if rng.random() < 0.5 else wave * b / (b.mean() + 1e-9)
    noisy = _added(b, between(rng, 0.5, 8) * wave + rng.standard_normal(b.shape), rng)[0]
    return b + between(rng, 1, 3) * (noisy - b), None


def photons(b, rng):
    peak = between(rng, 15, 3e4) / (b.max() or 1)
    read = (rng.random() < 0.35) * between(rng, 0.5, 8)
    counts = rng.poisson(peak * b.clip(0)) + read * rng.standard_normal(b.shape)
    return counts / peak, b.clip(0) / peak + (read / peak) ** 2


def smoothed_photons(b, rng):
    counts, variance = photons(b, rng)
    point = np.pad(np.ones([1] * b.ndim), 6)
    kernel = ndimage.gaussian_filter(point, width := rng.uniform(0.5, 1.3))
    return b + ndimage.gaussian_filter(counts - b, width), variance * (kernel**2).sum()


def speckle(b, rng):
    grain = smooth_noise(b.shape, rng.choice([0.1, 0.1, 0.7]), rng)
    share = between(rng, 0.005, 0.2)
    return b * (1 + share * grain), (share * b) ** 2


def uneven(b, rng):
    sigma = _level(b, rng) * np.exp(0.5 * smooth_noise(b.shape, max(b.shape) / 6, rng))
    return b + sigma * rng.standard_normal(b.shape), None


def denoised(b, rng):
    noisy = white(b, rng)[0]
    return noisy + rng.uniform(0.5, 1) * (ndimage.median_filter(noisy, 3) - noisy), None


def _compressed(b, rng, kind, **how):
    b = b + (rng.random() < 0.8) * between(rng, 0.001, 0.02) * rng.standard_normal(b.shape)
    # A crop moves the codec's grid.
    top, left = rng.integers(0, 8, 2)
    pixels = np.pad(255 * _rounded(b, 255), [(top, 0), (left, 0)], "reflect").round()
    Image.fromarray(pixels.astype(np.uint8)).save(file := io.BytesIO(), kind, **how)
    return np.asarray(Image.open(file).convert("L"))[top:, left:] / 255, None


def jpeg(b, rng):
    return _compressed(
        b, rng, "JPEG", quality=int(100 - between(rng, 2, 65) ** rng.uniform(0.9, 1))
    )


def webp(b, rng):
    return _compressed(b, rng, "WEBP", quality=int(rng.integers(45, 98)))


def jpeg_2000(b, rng):
    return _compressed(b, rng, "JPEG2000", quality_layers=[between(rng, 4, 25)], irreversible=True)


_ANY_RANK = {none: 7, white: 26, rounded: 8, clipped: 8, heavy_tailed: 2, smoothed: 10}
_ANY_RANK |= {resampled: 3, tinted: 3, humming: 1.5, photons: 16, smoothed_photons: 2}
_ANY_RANK |= {speckle: 2, uneven: 1.5, denoised: 1.5}
FAMILIES = {
    1: {**_ANY_RANK, humming: 8},
    2: {**_ANY_RANK, banded: 2, jpeg: 17, webp: 3, jpeg_2000: 1},
    3: {**_ANY_RANK, banded: 2, photons: 35, smoothed_photons: 10},
}
