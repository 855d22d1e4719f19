"""From values at scattered places to values at the nodes of a grid."""

import itertools
from collections.abc import Sequence

import numpy as np

# Places that spread along a direction by under this share of the frame tell nothing about it.
_FLAT = 1e-6


def weights_on_grid(
    places: np.ndarray, shape: Sequence[int], nodes: Sequence[int], degree: int | None
) -> np.ndarray:
    """Return each place's part in each node, as (*nodes, places).

    It is a thin-plate spline through the values, or the polynomial of that `degree` nearest them.
    """
    from scipy.interpolate import RBFInterpolator

    lines = [
        np.linspace(0, n - 1, k) if k > 1 else [(n - 1) / 2]
        for n, k in zip(shape, nodes, strict=True)
    ]
    wanted = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(shape))
    known, wanted = ((each - places.mean(0)) / shape for each in (places, wanted))
    # Places on one line, or in one plane, give a grid that is constant across it.
    _, spreads, directions = np.linalg.svd(known, full_matrices=False)
    directions = directions[spreads > _FLAT].T
    known, wanted = known @ directions, wanted @ directions
    if degree is None and directions.size:
        if len(np.unique(places, axis=0)) < len(places):
            raise ValueError(
                f"places must all differ, got {len(np.unique(places, axis=0))} distinct ones of "
                f"{len(places)}; average the PSFs of each place, or pass a degree"
            )
        weights = RBFInterpolator(known, np.eye(len(known)))(wanted)
    else:
        fitted = powers(known, degree or 0)
        if np.linalg.matrix_rank(fitted) < fitted.shape[1]:
            raise ValueError(
                f"degree={degree} needs at least {fitted.shape[1]} places that spread over the "
                f"frame, and these {len(places)} do not settle it; lower it, or leave it out"
            )
        weights = powers(wanted, degree or 0) @ np.linalg.pinv(fitted)
    return weights.reshape(*nodes, len(places))


def powers(points: np.ndarray, degree: int) -> np.ndarray:
    """Return the terms of a polynomial at each point, from the constant on."""
    exponents = itertools.product(range(degree + 1), repeat=points.shape[1])
    return np.stack([(points**each).prod(1) for each in exponents if sum(each) <= degree], 1)
