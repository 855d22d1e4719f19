"""Whether a picture is a field of stars, when nobody has said so."""

import numpy as np

from .measuring import Measured, measured
from .sky import sky_of

# In σ, a value that is no noise. Stars only add light, so few values lie as far under the ground.
_FAR, _MOST_DARK = 5.0, 0.005
# With fewer points, they may as well be lamps or glints.
_LEAST_STARS = 8
# Stars differ in brightness, as printed dots do not: the upper tenth over the lower, at least.
_LEAST_RANGE = 2.5


def stars_in(image: np.ndarray, size: int | None) -> Measured | None:
    if min(image.shape) < 5 or not np.isfinite(image).any():
        return None
    sky = sky_of(image, np.isfinite(image))
    # In a crowd the first ground lies too high, but the light still goes far more up than down.
    under, over = (np.square(sky.light.clip(*ends)).sum() for ends in ((None, -1), (1, None)))
    if (sky.light < -_FAR).mean() > _MOST_DARK and under > _MOST_DARK * over:
        return None
    found = measured(sky, None if size is None else [size, size], 0, [])
    if (
        found is None
        or found.number < _LEAST_STARS
        or (found.crowd.light < -_FAR).mean() > _MOST_DARK
    ):
        return None
    faint, bright = np.quantile(found.crowd.fluxes[found.crowd.good], [0.1, 0.9])
    return found if bright > _LEAST_RANGE * faint else None
