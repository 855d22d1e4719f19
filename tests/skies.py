"""Pictures of points, drawn from closed forms at their exact places."""

import numpy as np


def profile(offsets, width=3.5):
    """A Moffat core with a faint twin to one side, whose centroid is at the origin."""
    *others, last = offsets
    scaled = sum((each / 2.5) ** 2 for each in others[:-1]) + others[-1] ** 2
    lobes = ((1.0, -0.4), (0.25, 1.6))
    return (
        sum(h * (1 + (scaled + (last - at) ** 2) / width**2) ** -3.0 for h, at in lobes) / width**2
    )


def true_psf(size, width=3.5):
    psf = profile(np.ix_(*(np.arange(n) - n // 2 for n in size)), width)
    return psf / psf.sum()


def light_of(shape, places, fluxes, width=lambda place: 3.5):
    pixels = np.ix_(*map(np.arange, shape))
    return sum(
        flux * profile([line - at for line, at in zip(pixels, place, strict=True)], width(place))
        for place, flux in zip(places, fluxes, strict=True)
    )


def star_field(count=40, side=200, seed=0, **how):
    rng = np.random.default_rng(seed)
    places, fluxes = rng.uniform(0, side - 1, (count, 2)), 10 ** rng.uniform(3.5, 5.3, count)
    return rng.poisson(200 + light_of((side, side), places, fluxes, **how)).astype(np.float32)


def distance(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)
