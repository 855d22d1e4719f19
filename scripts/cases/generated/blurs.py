"""PSFs of odd sizes up to a given one. Each takes a rank, that size and a random generator."""

import numpy as np
from scipy import ndimage, signal, special

import torch_admm as ta
from scripts.cases import glowing_scenes
from torch_admm.psf._random import random_shake

from .chance import between, smooth_noise, stretched_length


def _distance(rank, size, rng):
    return stretched_length(np.indices([size] * rank) - size // 2, rng, 2)


def gaussian(rank, size, rng):
    return np.exp(-((_distance(rank, size, rng) / between(rng, 0.7, size / 7)) ** 2) / 2)


def slight(rank, size, rng):
    return np.exp(-((_distance(rank, 7, rng) / rng.uniform(0.1, 1)) ** 2) / 2)


def moffat(rank, size, rng):
    squared = (_distance(rank, size, rng) / between(rng, 0.7, size / 6)) ** 2
    return (1 + squared) ** -rng.uniform(1.2, 4)


def airy(rank, size, rng):
    radius = _distance(rank, size, rng) / between(rng, 0.45, size / 11) + 1e-6
    return (special.j1(radius) / radius) ** 2


def haze(rank, size, rng):
    core, halo = slight(rank, size, rng), np.exp(-_distance(rank, size, rng) * 8 / size)
    return np.pad(core / core.sum(), size // 2 - 3) + between(rng, 0.2, 3) * halo / halo.sum()


def disk(rank, size, rng):
    radius, distance = between(rng, 1, size / 3.2), _distance(rank, size, rng)
    if rank == 2 and rng.random() < 0.5:
        return ta.psf.disk(radius).numpy()
    hole = (rng.random() < 0.4) * rng.uniform(0.3, 0.7) * (radius > 2)
    return (radius + 0.5 - distance).clip(0, 1) - (hole * radius - distance).clip(0, 1)


def box(rank, size, rng):
    sides = 2 * rng.integers(0, size // 5 + 1, rank) + 1
    return np.ones(sides if rng.random() < 0.5 else [max(3, sides[0])] * rank)


def motion(rank, size, rng):
    angle = rng.choice([0, 90, *rng.uniform(0, 180, 3)])
    return ta.psf.motion(rng.uniform(3, size - 2), angle).numpy()


def shake(rank, size, rng):
    return random_shake(2 * int(rng.integers(5, size // 2 + 1)) + 1).numpy() ** rng.uniform(0.8, 2)


def speckled(rank, size, rng):
    """As through turbulence or a coded aperture."""
    grain = np.exp(rng.uniform(0.5, 1.5) * smooth_noise([size] * rank, rng.uniform(0.4, 1.2), rng))
    return gaussian(rank, size, rng) * grain


def ghost(rank, size, rng):
    core = np.pad(slight(rank, size, rng), size // 2 - 3)
    shift = rng.uniform(-1, 1, rank) * (size // 2 - 3)
    return core + rng.uniform(0.2, 1) * ndimage.shift(core, shift, order=1)


def _along_one_axis(kernel, rank, rng):
    return np.moveaxis(kernel.reshape(-1, *[1] * (rank - 1)), 0, rng.choice([0, 0, rank - 1]))


def lag(rank, size, rng):
    """A response that rises and decays."""
    t = np.arange(size // 2 + 1)
    rise = rng.choice([0, rng.uniform(0, 3)])
    kernel = (t + 0.5) ** rise * np.exp(-t * (1 + rise / 2) / between(rng, 1, size / 9))
    return _along_one_axis(np.pad(kernel, (size // 2, 0)), rank, rng)


def widefield(rank, size, rng):
    return glowing_scenes.widefield((size,) * 3, rng)


def instrument(rank, size, rng):
    return glowing_scenes.blur((size,) * rank, rng)


def wavelet(rank, size, rng):
    """Band-pass, as are the next two."""
    t = (np.arange(size) - size // 2) / between(rng, 1, size / 8)
    kinds = 1 - t**2, t, np.cos(rng.uniform(3, 6) * t + rng.uniform(0, 6))
    return _along_one_axis(
        kinds[rng.choice(3, p=(0.5, 0.15, 0.35))] * np.exp(-(t**2) / 2), rank, rng
    )


def reverberation(rank, size, rng):
    t = np.arange(size // 2 + 1)
    tail = between(rng, 0.05, 0.5) * rng.standard_normal(len(t)) * np.exp(-5 * t / len(t))
    band = between(rng, 0.01, 0.08), rng.uniform(0.4, 0.9)
    kernel = signal.lfilter(*signal.butter(rng.integers(1, 3), band, "band"), tail + (t == 0))
    return _along_one_axis(np.pad(kernel, (size // 2, 0)), rank, rng)


def sweep(rank, size, rng):
    kernel = signal.chirp(np.arange(size), rng.uniform(0.02, 0.1), size, rng.uniform(0.15, 0.45))
    return _along_one_axis(kernel * signal.windows.tukey(size, rng.uniform(0.1, 1)), rank, rng)


def mistaken(psf, rng):
    """The truth, where `psf` was measured, estimated or judged by eye."""
    error, rank = rng.uniform(0.3, 1.3), psf.ndim
    matrix = np.eye(rank) * np.exp(error * rng.normal(0, 0.05))
    if rank == 2 and min(psf.shape) > 1:
        matrix += error * rng.normal(0, 0.05) * np.array([[0, 1], [-1, 0]])
    middle = np.array(psf.shape) // 2
    true = ndimage.affine_transform(
        psf, matrix, middle - matrix @ middle, order=3, mode="grid-constant"
    ).clip(0)
    if rng.random() < 0.6:
        true = true + error * rng.uniform(-0.3, 0.5) * (ndimage.gaussian_filter(true, 0.8) - true)
        true = true.clip(0) * np.exp(0.25 * error * rng.random() * rng.standard_normal(psf.shape))
    return true / true.sum()


BAND_PASS = (wavelet, reverberation, sweep)
_ANY_RANK = {gaussian: 16, slight: 14, moffat: 5, airy: 4, haze: 3, disk: 10, box: 4}
_ANY_RANK |= {speckled: 3, ghost: 2, lag: 2, wavelet: 4}
FAMILIES = {
    1: {**_ANY_RANK, gaussian: 25, slight: 5, lag: 12, wavelet: 8, reverberation: 8, sweep: 4},
    2: {**_ANY_RANK, motion: 16, shake: 22, sweep: 0.5},
    3: {**_ANY_RANK, gaussian: 35, widefield: 25},
}
