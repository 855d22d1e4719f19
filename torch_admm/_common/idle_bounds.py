"""Bounds change the iteration even where they do not act, so a solve is first tried without."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from .checks import ConvergenceWarning

Callback = Callable[[Any], object] | None
Bounds = tuple[float, float]
Result = TypeVar("Result")


def tried_without_bounds(
    solve: Callable[[Callback], Result],
    outcome_of: Callable[[Result], tuple[Tensor, Tensor | bool]],
    bounds: Bounds,
    callback: Callback,
) -> tuple[Result, list[bool]]:
    """Return the result with no bounds, and the samples for which it stands.

    `outcome_of` gives a result's x, and whether each sample converged. The callback and any warning
    are only for a result that stands.
    """
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        free = solve(None)
    x, converged = outcome_of(free)
    if x.is_complex():
        return free, [False] * len(x)  # The solve with bounds says why that cannot be.
    values = x.detach().flatten(1)
    idle = ((values.amin(1) >= bounds[0]) & (values.amax(1) <= bounds[1]) & converged).tolist()
    return solve(callback) if all(idle) and callback is not None else free, idle
