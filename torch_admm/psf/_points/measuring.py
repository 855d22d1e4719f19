"""The steps from a picture of points to its PSFs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._operators.scattered import powers
from .crowd import Crowd
from .finishing import clean_psf
from .sky import Sky
from .spots import brightest_spots, common_shape

# How many widths the PSF reaches from its centre: along each axis of a picture, and of a stack,
# where light that is out of focus spreads far to the sides.
_REACHES = {2: (3.0, 3.0), 3: (2.5, 5.5, 5.5)}
# Points that differ from their common shape by more than this share are no points.
_MOST_MISFIT = 0.2


class Measured(NamedTuple):
    crowd: Crowd

    @property
    def number(self) -> int:
        """Count the points that the PSF comes from."""
        return int(self.crowd.good.sum())

    def psf_at(self, place: Sequence[float], diameters: np.ndarray | None) -> np.ndarray:
        terms = self.crowd.terms(np.array([place]))[0]
        return clean_psf(np.tensordot(terms, self.crowd.psfs, 1), diameters)


def measured(
    sky: Sky, size: Sequence[int] | None, degree: int, axes: Sequence[int]
) -> Measured | None:
    """Fit a PSF that is a polynomial of that `degree` along `axes`, if there are points."""
    if (spots := brightest_spots(sky)) is None:
        return None
    shape = np.array(sky.light.shape)
    if size is None:
        reaches = np.minimum(np.ceil(spots.widths * _REACHES[len(shape)]), (shape - 1) // 2)
        size = (2 * reaches.astype(int) + 1).tolist()

    def terms(places: np.ndarray) -> np.ndarray:
        return powers((2 * (places + 0.5) / shape - 1)[:, list(axes)], degree)

    assert size is not None
    crowd = Crowd(sky, common_shape(sky, spots, size), spots.widths, terms)
    crowd.fit()
    return Measured(crowd) if crowd.good.any() and crowd.misfit < _MOST_MISFIT else None
