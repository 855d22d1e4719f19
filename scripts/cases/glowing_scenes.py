"""Generated scenes of light on a dark ground, in 1 to 3 dimensions, and the PSFs that blur them."""

import numpy as np
from scipy import ndimage


def _between(rng, low, high):
    return low * (high / low) ** rng.random()


def _smooth_noise(shape, width, rng):
    field = ndimage.gaussian_filter(rng.standard_normal(shape), width, mode="wrap")
    return (field - field.mean()) / field.std()


def points(shape, rng):
    x = np.zeros(shape)
    count = 3 + int(_between(rng, 1e-3, 1e-2) * x.size / len(shape) ** 2 * 3)
    np.add.at(
        x,
        tuple(rng.integers(n, size=count) for n in shape),
        10 ** (rng.uniform(0.3, 3) * rng.random(count)),
    )
    return x if rng.random() < 0.6 else ndimage.gaussian_filter(x, rng.uniform(0.4, 1))


def blobs(shape, rng):
    """Galaxies, or the peaks of a spectrum."""
    size = _between(rng, 1, 4) * (4 if len(shape) == 1 else 1)
    return sum(
        (
            part := ndimage.gaussian_filter(
                points(shape, rng), size * rng.uniform(0.4, 1.5, len(shape))
            )
        )
        / part.max()
        * _between(rng, 0.2, 1)
        for _ in range(2)
    )


def cells(shape, rng):
    x, grid = np.zeros(shape), np.indices(shape)
    hollow, largest = rng.random() < 0.3, rng.uniform(3, 10) * (4 if len(shape) == 1 else 1)
    for centre in rng.random((rng.integers(3, 14), len(shape))) * shape:
        distance = np.sqrt(sum((g - c) ** 2 for g, c in zip(grid, centre, strict=True)))
        radius = largest * rng.uniform(0.5, 1)
        x[(distance < radius) & (distance >= hollow * (radius - 2))] = rng.uniform(0.4, 1)
    if rng.random() < 0.5:
        x = ndimage.gaussian_filter(x * np.exp(0.3 * _smooth_noise(shape, 1.5, rng)), 0.6)
    return x


def filaments(shape, rng):
    x = np.zeros(shape)
    for _ in range(rng.integers(3, 12)):
        heading = rng.standard_normal(len(shape)) + 0.06 * rng.standard_normal(
            (200, len(shape))
        ).cumsum(0)
        path = rng.random(len(shape)) * shape + (
            0.5 * heading / np.linalg.norm(heading, axis=1, keepdims=True)
        ).cumsum(0)
        x[tuple((path.astype(int) % shape).T)] = rng.uniform(0.3, 1)
    return ndimage.gaussian_filter(x, rng.uniform(0, 1))


def nebula(shape, rng):
    field = sum(width**0.8 * _smooth_noise(shape, width, rng) for width in (1, 2.5, 6, 12))
    return np.exp(rng.uniform(0.7, 1.6) * field / field.std())


def galaxies(shape, rng):
    """Many small and a few large, with grain of their own and flattened tops."""
    x = np.zeros(shape)
    for width, count in ((0.5, 25), (1, 10), (2, 3), (4, 1)):
        seeds, number = np.zeros(shape), rng.poisson(count * x.size / 4096 / len(shape))
        seeds[tuple(rng.integers(n, size=number) for n in shape)] = 0.1 ** (
            1.5 * rng.random(number)
        )
        x += ndimage.gaussian_filter(
            seeds, width * rng.uniform(0.7, 1.4, len(shape)), mode="wrap"
        ) * (2.5 * width) ** len(shape)
    grain = np.exp(rng.uniform(0, 0.3) * _smooth_noise(shape, 0.6, rng))
    return np.tanh(_between(rng, 0.5, 3) * x * grain)


def cloud(shape, rng):
    """One large object, perhaps a shell."""
    offsets = [(np.arange(n) / n - rng.uniform(0.4, 0.6)) / rng.uniform(0.12, 0.3) for n in shape]
    radius = np.sqrt(sum(v**2 for v in np.meshgrid(*offsets, indexing="ij")))
    radius *= np.exp(0.1 * _smooth_noise(shape, shape[-1] / 16, rng))
    outside = np.exp(-(radius ** rng.uniform(1, 6))) * (1 + rng.uniform(0, 3) * radius**2)
    return outside * nebula(shape, rng) ** rng.uniform(0.05, 0.4)


def scene(shape, rng):
    kinds = [points, blobs, cells, nebula, galaxies, galaxies, cloud] + [filaments] * (
        len(shape) - 1
    )
    count = 1 + (rng.random() < 0.25)
    parts = [kinds[i](shape, rng) for i in rng.integers(len(kinds), size=count)]
    return sum(part / (part.max() + 1e-30) * _between(rng, 0.15, 1) for part in parts)


def widefield(size, rng):
    """Of a microscope with a round pupil: a bright core between two cones."""
    f = np.fft.fftfreq(96)
    squared = (f[:, None] ** 2 + f**2) / _between(rng, 0.12, 0.6) ** 2
    depths = (np.arange(size[0]) - size[0] // 2) * _between(rng, 0.7, 4)
    phase = depths[:, None, None] * squared + rng.uniform(0, 1) * squared**2
    psf = np.abs(np.fft.ifft2((squared <= 1) * np.exp(1j * phase))) ** 2
    return np.roll(psf, (size[1] // 2, size[2] // 2), (1, 2))[:, : size[1], : size[2]]


def deep_widefield(depth, side, rng):
    """The same at a high aperture, whose cones widen fast, and often with spherical aberration."""
    f = np.fft.fftfreq(160)
    squared = (f[:, None] ** 2 + f**2) / _between(rng, 0.15, 0.45) ** 2
    depths = (np.arange(depth) - depth // 2)[:, None, None] * _between(rng, 0.8, 4)
    phase = depths * squared * (1 + 0.3 * squared) + rng.uniform(-1, 2) * squared**2
    psf = np.abs(np.fft.ifft2((squared <= 1) * np.exp(1j * phase))) ** 2
    psf = np.roll(psf, (side // 2, side // 2), (1, 2))[:, :side, :side]
    return psf / psf.sum()


def specimen(shape, rng):
    """What a stack may show, from a few objects on an empty slide to dense tissue."""
    kind = [filaments, filaments, filaments, cells, cells, points, galaxies, nebula][
        rng.integers(8)
    ]
    x = sum(kind(shape, rng) for _ in range(rng.integers(1, 3)))
    if kind is not nebula and rng.random() < 0.6:
        labels, count = ndimage.label(x > 0.02 * x.max(), np.ones((3, 3, 3)))
        x = x * (rng.random(count + 1) < _between(rng, 0.05, 1))[labels] if count > 3 else x
    return ndimage.gaussian_filter(x, rng.uniform(0.3, 1.0)) if kind in (filaments, points) else x


def blur(size, rng):
    if len(size) == 3 and rng.random() < 0.6:
        psf = widefield(size, rng)
        return psf / psf.sum()
    widths = _between(rng, max(0.8, size[-1] / 50), min(size) / 7) * rng.uniform(
        0.8, 1.2, len(size)
    )
    widths[0] *= 1.6 if len(size) == 3 else 1
    offsets = [(np.arange(n) - n // 2) / width for n, width in zip(size, widths, strict=True)]
    squared, kind = sum(v**2 for v in np.meshgrid(*offsets, indexing="ij")), rng.random()
    if kind < 0.45:
        psf = np.exp(-squared / 2)
    elif kind < 0.9:  # Moffat's, whose halo may hold most of the light.
        psf = (1 + squared / 2) ** -_between(rng, 0.9, 3.5)
    else:
        psf = ndimage.gaussian_filter((squared < 4).astype(float), 0.5)
    return psf / psf.sum()
