"""Hot and dead pixels, clusters and streaks, put into a measurement."""

import numpy as np

from .chance import between


def _pattern(shape, rng):
    wrong, kind = np.zeros(shape, bool), rng.random()
    if kind < 0.2:
        return rng.random(shape) < between(rng, 0.001, 0.05)
    for _ in range(int(between(rng, 1, 25))):
        place = rng.integers(shape)
        for axis in np.flatnonzero(rng.random(len(shape)) < 0.15):
            place[axis] = rng.choice([0, 0, 1, shape[axis] - 1, shape[axis] - 1])
        steps = np.zeros((1, len(shape)))
        if kind > 0.85 and len(shape) > 1:
            heading = rng.standard_normal(len(shape)) * (rng.random(len(shape)) < 0.8)
            heading[:-2] = 0
            steps = np.arange(rng.integers(3, 50))[:, None] * heading / (np.abs(heading).max() or 1)
        elif kind > 0.55:
            steps = rng.integers(0, rng.choice([2, 2, 3]), (rng.integers(2, 6), len(shape)))
            steps[:, :-2] = 0
        wrong[tuple((place + steps).round().astype(int).clip(0, np.array(shape) - 1).T)] = True
    return wrong


def with_outliers(b, rng):
    """b with them, and where they are."""
    wrong, span = _pattern(b.shape, rng), np.ptp(b)
    kinds = (
        np.full(b.shape, b.max() + (rng.random() < 0.7) * between(rng, 0.01, 2) * span),
        np.full(b.shape, min(b.min(), 0)),
        np.where(rng.random(b.shape) < 0.5, b.max(), b.min()),
        b + between(rng, 0.05, 3) * span * rng.uniform(0.3, 1, b.shape),
        b + rng.choice([-1, 1, 1]) * span * between(rng, 1, 300) ** rng.random(b.shape),
    )
    return np.where(wrong, kinds[rng.integers(len(kinds))], b), wrong


def with_lights(whole, rng):
    """A dim scene with a few small lamps, far brighter than white."""
    whole = whole * rng.uniform(0.15, 0.8)
    for _ in range(rng.integers(1, 14)):
        corner, side = rng.integers(whole.shape), rng.integers(1, 6)
        whole[tuple(slice(at, at + side) for at in corner)] = between(rng, 3, 200)
    return whole
