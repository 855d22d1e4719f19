"""Blurs that vary over the frame, bursts of frames and star fields, made with SciPy alone."""

import warnings

import numpy as np
from scipy import ndimage, signal
from skimage import data

import torch_admm as ta

SIZE = 21


def quietly():
    """For a PSF that is known to be wrong."""
    return warnings.catch_warnings(action="ignore")


def scenes(side=256):
    """Grey squares from scikit-image's samples."""
    pictures = {
        "astronaut": data.astronaut().mean(-1)[:, 100:],
        "coins": data.coins(),
        "coffee": data.coffee().mean(-1)[60:, 150:],
    }
    return {name: picture[:side, :side] / 255 for name, picture in pictures.items()}


def _ellipse(along, across, angle):
    rows, columns = np.mgrid[:SIZE, :SIZE] - SIZE // 2
    first = columns * np.cos(angle) + rows * np.sin(angle)
    second = rows * np.cos(angle) - columns * np.sin(angle)
    psf = np.exp(-((first / along) ** 2 + (second / across) ** 2) / 2)
    return psf / psf.sum()


def _streak(length, angle):
    psf = ta.psf.motion(max(length, 1.0), np.degrees(angle), size=SIZE).numpy()
    return ndimage.gaussian_filter(psf, 0.5)


# The PSF of the point (v, u), each from −1 to 1 over the frame.
FIELDS = {
    "astigmatism": lambda v, u: _ellipse(
        0.6 + 1.2 * (v**2 + u**2), 0.6 + 0.3 * (v**2 + u**2), np.arctan2(v, u)
    ),
    "zoom": lambda v, u: _streak(9 * np.hypot(v, u), -np.arctan2(v, u)),
    "panning": lambda v, u: _streak(10 + 5 * v, 0.3 + 0.2 * u),
    "defocus": lambda v, u: ta.psf.disk(3.2 + 1.3 * u + 1.2 * v, size=SIZE).numpy(),
}


def grid(field, nodes):
    line = np.linspace(-1, 1, nodes)
    return np.array([[field(v, u) for u in line] for v in line])


def shares(shape, nodes):
    """Each node of a grid, with its weight in each pixel."""
    lines = [np.linspace(0, nodes - 1, length) for length in shape]
    for node in np.ndindex(nodes, nodes):
        yield (
            node,
            np.outer(*((1 - abs(line - at)).clip(0) for line, at in zip(lines, node, strict=True))),
        )


def blurred(x, psf):
    return signal.fftconvolve(
        np.pad(x, [(size // 2,) for size in psf.shape], "reflect"), psf, "valid"
    )


def noisy(b, sigma, seed=0):
    return b + sigma * np.random.default_rng(seed).standard_normal(b.shape)


def captured(x, field, nodes=17):
    """With no noise, and on a finer grid than a solver is given."""
    psfs = grid(field, nodes)
    return sum(blurred(share * x, psfs[node]) for node, share in shares(x.shape, nodes))


def as_if_uniform(x, field, sigma, nodes=5):
    """The squared error of each part of the scene, if its own PSF had blurred all of it."""
    psfs, squares = grid(field, nodes), np.zeros(x.shape)
    for node, share in shares(x.shape, nodes):
        b = noisy(blurred(x, psfs[node]), sigma).astype(np.float32)
        squares += share * (ta.deconvolve(b, psfs[node]) - x) ** 2
    return squares


def decibels(squares, margin=12):
    return -10 * np.log10(squares[margin:-margin, margin:-margin].mean())


def star_field(side=256, seed=0):
    """Stars whose full width goes from 4 pixels on the left to 6 on the right, in photons.

    Returns the image, the grid of PSFs, and each star's row, column and flux.
    """
    rng, lattice = np.random.default_rng(seed), np.mgrid[20 : side - 12 : 27, 20 : side - 12 : 27]
    places = lattice.reshape(2, -1).T + rng.integers(-3, 4, (lattice[0].size, 2))
    fluxes, offsets = 10 ** rng.uniform(4.3, 5.5, len(places)), np.arange(-15, 16)

    def moffat(column):
        width = (4 + 2 * column / (side - 1)) / (2 * (2 ** (1 / 3) - 1) ** 0.5)
        psf = (1 + (offsets[:, None] ** 2 + offsets**2) / width**2) ** -3
        return psf / psf.sum()

    sky = np.full((side + 30, side + 30), 100.0)
    for (row, column), flux in zip(places, fluxes, strict=True):
        sky[row : row + 31, column : column + 31] += flux * moffat(column)
    psfs = np.array([[moffat(column) for column in np.linspace(0, side - 1, 9)]] * 9)
    return rng.poisson(sky[15:-15, 15:-15]).astype(np.float32), psfs, places, fluxes


def measured_fluxes(image, places, radius=6):
    above = image - np.median(image)
    return np.array(
        [above[r - radius : r + radius + 1, c - radius : c + radius + 1].sum() for r, c in places]
    )
