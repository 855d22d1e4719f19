"""A first look at the brightest spots: how wide they are, and what they have in common."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from .sky import Sky, cut_outs, overlap

# So many spots are looked at, if their smoothed peaks stand this many σ of a pixel over the ground.
_SPOTS, _LEAST_PEAK = 40, 4.0
# The box in which a spot is measured.
_BOX = 65


class Spots(NamedTuple):
    places: np.ndarray
    # The median of their full widths at half their height, along each axis.
    widths: np.ndarray


def brightest_spots(sky: Sky) -> Spots | None:
    """Find the brightest spots, each of which is all that hangs together at half its height."""
    smooth = ndimage.gaussian_filter(sky.light, 0.7)
    peaks = np.argwhere((smooth == ndimage.maximum_filter(smooth, 3)) & (smooth > _LEAST_PEAK))
    taken, box = np.zeros(smooth.shape, bool), [_BOX] * smooth.ndim
    places: list[np.ndarray] = []
    widths = []
    for peak in peaks[np.argsort(-smooth[tuple(peaks.T)])][: 10 * _SPOTS]:
        if taken[tuple(peak)] or len(places) == _SPOTS:
            continue
        around = overlap(peak, box, smooth.shape)[0]
        corner, piece = np.array([part.start for part in around]), smooth[around]
        labels = ndimage.label(piece > smooth[tuple(peak)] / 2)[0]
        spot = labels == labels[tuple(peak - corner)]
        inside, is_wing = np.argwhere(spot), (spot & taken[around]).any()
        taken[around] |= spot
        # One that reaches the side of its box is cut off, or is no point. A stack may be thin.
        is_cut = (inside[:, -2:] == 0).any() or (inside[:, -2:] + 1 == piece.shape[-2:]).any()
        if not (is_wing or is_cut or (spot & sky.clipped[around]).any()):
            places.append(corner + np.average(inside, 0, piece[spot]))
            # A filled ellipse is four standard deviations wide.
            widths.append(4 * (inside.var(0) + 1 / 12) ** 0.5)
    return Spots(np.array(places), np.median(widths, 0)) if places else None


def common_shape(sky: Sky, spots: Spots, size: Sequence[int]) -> np.ndarray:
    """Return the median of the spots, each centred and over its height."""
    centres = np.rint(spots.places).astype(int)
    pieces = shifted(cut_outs(sky.light, centres, size), centres - spots.places)
    core = tuple(
        slice(max(n // 2 - int(w), 0), n // 2 + int(w) + 1)
        for n, w in zip(size, spots.widths, strict=True)
    )
    heights = pieces[(slice(None), *core)].reshape(len(pieces), -1).max(1)
    return np.median(pieces / heights.reshape(-1, *[1] * len(size)), 0)


def shifted(pieces: np.ndarray, by: np.ndarray) -> np.ndarray:
    """Move each of (count or 1, *size) by its row of `by`, as if it were periodic."""
    size, axes = pieces.shape[1:], tuple(range(1, pieces.ndim))
    spectra = fft.rfftn(pieces, axes=axes)
    for axis, length in enumerate(size):
        cycles = (fft.rfftfreq if axis == len(size) - 1 else fft.fftfreq)(length)
        turn = np.exp(-2j * np.pi * by[:, axis, None] * cycles).astype(spectra.dtype)
        spectra = spectra * turn.reshape(
            len(by), *[-1 if a == axis else 1 for a in range(len(size))]
        )
    return fft.irfftn(spectra, size, axes)
