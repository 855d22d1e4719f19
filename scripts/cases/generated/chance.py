"""Random numbers and fields that the generators share."""

import numpy as np
from scipy import fft, ndimage


def between(rng, low, high):
    """Even on a logarithmic scale."""
    return low * (high / low) ** rng.random()


def frequencies(shape):
    return np.stack(np.meshgrid(*map(fft.fftfreq, shape), indexing="ij"))


def shaped_noise(shape, amplitude, rng):
    """Of unit variance. `amplitude` maps frequencies to a spectrum. It does not wrap around."""
    grid = [fft.next_fast_len(n + n // 3) for n in shape]
    field = fft.ifftn(fft.fftn(rng.standard_normal(grid)) * amplitude(frequencies(grid))).real
    field = field[tuple(map(slice, shape))]
    return (field - field.mean()) / field.std()


def smooth_noise(shape, width, rng):
    field = ndimage.gaussian_filter(rng.standard_normal(shape), width, mode="wrap")
    return (field - field.mean()) / field.std()


def stretched_length(vectors, rng, most=2.5):
    """The length of each vector along axis 0, half of the time after a random stretch."""
    if rng.random() < 0.5:
        turn = np.linalg.qr(rng.standard_normal((len(vectors),) * 2))[0]
        turn = np.eye(len(vectors)) if rng.random() < 0.4 else turn
        stretch = most ** rng.uniform(-0.5, 0.5, (len(vectors), 1))
        vectors = np.tensordot(stretch * turn, vectors, 1)
    return np.linalg.norm(vectors, axis=0)


def unit_range(x):
    return (x - x.min()) / (np.ptp(x) or 1)


def one_of(families, rng, left_out=()):
    """`families` maps each function to its weight."""
    kept = [family for family in families if family.__name__ not in left_out]
    weights = np.array([families[family] for family in kept], float)
    return kept[rng.choice(len(kept), p=weights / weights.sum())]
