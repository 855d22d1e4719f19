"""A picture of points, before any PSF is known: its ground, its noise and its bad pixels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._noise.estimate import MEDIAN_MODULUS

# The ground is smooth over so many pixels of a plane, and so many planes.
_BLOCK, _PLANES = 48, 8
# A hot pixel stands this many σ out, while its neighbours have under this share of its height.
_HOT_SIGMAS, _HOT_SHARE = 8.0, 0.12
# A picture with no noise counts as having this share of its range.
_LEAST_NOISE = 1e-5


class Sky(NamedTuple):
    """`light` is the picture less its ground, in units of its noise, and zero where not `valid`."""

    light: np.ndarray
    valid: np.ndarray
    clipped: np.ndarray


def sky_of(image: np.ndarray, measured: np.ndarray) -> Sky:
    values = image[measured]
    image = np.where(measured, image, np.median(values))
    light = image - ground_of(image)
    steps = np.diff(light, axis=-1)[measured[..., 1:] & measured[..., :-1]]
    # Where most of the ground is one value, it was cut off or rounded, and the mean tells more.
    noise = np.median(np.abs(steps)) / MEDIAN_MODULUS / 2**0.5 or np.abs(steps).mean() / 4
    light = (light / max(noise, _LEAST_NOISE * np.ptp(values), np.finfo(float).tiny)).astype(
        np.float32
    )
    in_plane = [1] * (image.ndim - 2) + [3, 3]
    around = (9 * ndimage.uniform_filter(light, in_plane) - light) / 8
    hot = (light > _HOT_SIGMAS) & (around < _HOT_SHARE * light)
    top = (image == values.max()) & measured
    top &= top.sum() > 2
    valid = measured & ~hot & ~top
    # A hot pixel may be at the top too, but it has no neighbour there.
    clipped = top & (ndimage.uniform_filter(top.astype(np.float32), in_plane) > 1.5 / 9)
    light = np.where(hot | (top & ~clipped), np.minimum(around, light), light)
    return Sky(np.where(measured, light, 0), valid, clipped)


def ground_of(image: np.ndarray) -> np.ndarray:
    """Return the medians of blocks, joined by straight lines."""
    blocks = [_PLANES] * (image.ndim - 2) + [_BLOCK] * 2
    counts = [
        max(round(length / block), 1) for length, block in zip(image.shape, blocks, strict=True)
    ]
    sizes = [length // count for length, count in zip(image.shape, counts, strict=True)]
    whole = image[tuple(slice(count * size) for count, size in zip(counts, sizes, strict=True))]
    whole = whole.reshape([n for pair in zip(counts, sizes, strict=True) for n in pair])
    ground = np.median(whole, axis=tuple(range(1, 2 * image.ndim, 2)))
    for axis, (length, size) in enumerate(zip(image.shape, sizes, strict=True)):
        place = (np.arange(length) + 0.5) / size - 0.5
        first = place.astype(int).clip(0, max(ground.shape[axis] - 2, 0))
        share = (place - first).astype(image.dtype).reshape(-1, *[1] * (image.ndim - 1 - axis))
        before, after = (ground.take(first + n, axis, mode="clip") for n in (0, 1))
        ground = before + share * (after - before)
    return ground


def cut_outs(image: np.ndarray, centres: np.ndarray, size: Sequence[int]) -> np.ndarray:
    """Cut (places, *size) around whole-numbered places, with zeros outside the picture."""
    found = np.zeros((len(centres), *size), image.dtype)
    for piece, centre in zip(found, centres, strict=True):
        in_image, in_piece = overlap(centre, size, image.shape)
        piece[in_piece] = image[in_image]
    return found


def overlap(
    centre: np.ndarray, size: Sequence[int], shape: Sequence[int]
) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Find where a box around a pixel overlaps the picture: in the picture, and in the box."""
    starts = [at - n // 2 for at, n in zip(centre.tolist(), size, strict=True)]
    ends = [(max(s, 0), min(s + n, whole)) for s, n, whole in zip(starts, size, shape, strict=True)]
    in_box = (slice(low - s, high - s) for s, (low, high) in zip(starts, ends, strict=True))
    return tuple(slice(*each) for each in ends), tuple(in_box)
