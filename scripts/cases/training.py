"""Scenes that the pretrained models have never seen, as NumPy arrays of (C, *spatial)."""

import numpy as np
from scipy import ndimage
from skimage import data, transform


def code(rng, size):
    """Dark and light squares, 3 to 5 pixels wide."""
    cell = rng.integers(3, 6)
    squares = np.kron(rng.integers(2, size=(size // cell + 2,) * 2), np.ones((cell, cell)))
    top, left = rng.integers(cell, size=2)
    return 0.15 + 0.7 * squares[None, top : top + size, left : left + size]


def rings(rng, size):
    """Thin membranes of small cells, which overlap."""
    scene, (rows, columns) = np.full((size, size), 0.1), np.mgrid[:size, :size]
    for row, column in rng.uniform(-4, size + 4, (size**2 // 160, 2)):
        off = np.hypot(rows - row, columns - column) - rng.uniform(3, 6)
        scene += rng.uniform(0.3, 0.6) * np.exp(-(off**2))
    return scene[None] / 1.5


def glow(rng, size):
    """Smooth all over, with no detail for a model to bring back."""
    return 0.5 + ndimage.gaussian_filter(
        rng.normal(size=(1, size, size)), (0, 2.5, 2.5), mode="wrap"
    )


def cells(rng, size):
    """A volume of hollow, stretched cells, each with a dim nucleus."""
    scene, places = np.full((size,) * 3, 0.02), np.moveaxis(np.mgrid[:size, :size, :size], 0, -1)
    for centre in rng.uniform(0, size, (size**3 // 3000, 3)):
        radius = rng.uniform(4, 9)
        turn = np.linalg.qr(rng.normal(size=(3, 3)))[0] * rng.uniform(0.8, 1.25, 3)
        distance = np.linalg.norm((places - centre) @ turn, axis=-1)
        nucleus = 0.5 / (1 + np.exp(np.minimum(2 * distance - 0.8 * radius, 50)))
        scene += rng.uniform(0.3, 1) * (np.exp(-((distance - radius) ** 2)) + nucleus)
    return scene[None] / scene.max()


def patches(rng, size, count=8):
    """Patches of five textured materials, each with its own smooth spectrum, in uneven light."""

    def field(width):
        values = ndimage.gaussian_filter(rng.normal(size=(size, size)), width, mode="wrap")
        return values / values.std()

    spectra = ndimage.gaussian_filter1d(rng.uniform(0, 1, (5, count)), 1.2)
    material = np.argmax([field(rng.uniform(2, 6)) for _ in spectra], 0)
    light = np.exp(0.2 * field(8) + 0.08 * field(1))
    scene = ndimage.gaussian_filter(np.moveaxis(spectra[material], -1, 0) * light, (0, 0.5, 0.5))
    return scene / scene.max()


def mixtures(rng, size, names=("astronaut", "coffee", "rocket", "immunohistochemistry")):
    """Eight bands of three substances, whose amounts are the channels of a photograph."""
    amounts = transform.rescale(
        getattr(data, rng.choice(names))(), rng.uniform(0.5, 1), channel_axis=-1
    )
    top, left = (rng.integers(length - size) for length in amounts.shape[:2])
    peaks = np.array([1, 3.5, 6]) + rng.normal(0, 0.3, 3)
    spectra = np.exp(-(((np.arange(8)[:, None] - peaks) / 2) ** 2))
    scene = amounts[top : top + size, left : left + size] @ (spectra / spectra.sum(1)[:, None]).T
    return np.moveaxis(scene, -1, 0)
