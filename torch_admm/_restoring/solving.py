"""Chooses a method for each run of channels, solves its tiles, and blends them."""

import dataclasses
from collections.abc import Iterator

import torch
from torch import Tensor

from .._common import checks
from .._solver.penalties import NOMINAL_NOISE
from .._solver.settings import box
from .._solver.solve import foresee
from .methods.base import Group, Method, Outcome
from .methods.choice import choose
from .options import Options
from .report import Report
from .tiling import blend, plan_tiles

# A residual this many times the noise is no chance.
_MOST_MISFIT = 3.0
# Under a grid of PSFs, a solve holds so many times the memory.
_FOR_WINDOWS = 3


def solved(whole: Group, options: Options) -> tuple[Tensor, Report]:
    """The result as (C, *spatial), in the light in which the frame is read."""
    frame, channels, used, outcomes = whole.frame, whole.channels, [], []
    shape = (frame.channels, *(options.factor * length for length in frame.shape))
    result = torch.zeros(shape, dtype=frame.dtype, device=frame.home)
    for method, tiles in _restored(whole, options, result):
        _warn_if_unexplained(max(each.misfit for each in tiles), method)
        used += [method] * method.frame.channels
        outcomes += tiles
    return result, Report(
        missing=0,
        margins=0,
        outliers=sum(channel.outliers for channel in channels),
        saturation=tuple(channel.saturation for channel in channels),
        gain=tuple(channel.curve and channel.curve.gain for channel in channels),
        sigma=tuple(method.noise for method in used),
        method=tuple(method.name for method in used),
        misfit=max(outcome.misfit for outcome in outcomes),
        iterations=max(outcome.iterations for outcome in outcomes),
        converged=all(outcome.converged for outcome in outcomes),
        tiles=len(outcomes),
    )


def _warn_if_unexplained(misfit: float, method: Method) -> None:
    residual = misfit * method.noise
    contrast = max(channel.appraisal.contrast for channel in method.channels)
    if misfit > _MOST_MISFIT and residual > NOMINAL_NOISE * contrast:
        checks.warn(
            f"the result does not explain the data: its residual is {residual:.3g}, where the "
            f"noise is {method.noise:.3g}. The PSF may be too wide, turned or not the same "
            "everywhere; or sigma too low, the bounds too tight or the boundary not periodic",
            UserWarning,
        )


def _restored(
    whole: Group, options: Options, result: Tensor
) -> Iterator[tuple[Method, list[Outcome]]]:
    """Each run of channels, into `result`, which is zero."""
    bounds, free = box(options.bounds), dataclasses.replace(options, bounds=None)
    for kind, part in choose(whole, free):
        group = whole.some_channels(part)
        if bounds and all(bounds[0] <= c.lowest and c.highest <= bounds[1] for c in group.channels):
            # Bounds change the iteration even where they do not act, so try without them.
            method = kind(group, dataclasses.replace(free, callback=None))
            outcomes = _solve_tiles(method, result)
            if bounds[0] <= result[part].min() and result[part].max() <= bounds[1]:
                if options.callback is not None:
                    result[part] = 0
                    outcomes = _solve_tiles(method := kind(group, free), result)
                yield method, outcomes
                continue
            result[part] = 0
        for bounded, run in (
            choose(group, options) if bounds else [(kind, slice(0, len(group.channels)))]
        ):
            method = bounded(group.some_channels(run), options)
            yield method, _solve_tiles(method, result)


def _solve_tiles(method: Method, result: Tensor) -> list[Outcome]:
    frame, options = method.frame, method.options
    periodic = options.boundary == "periodic"
    room = method.tile_factor / options.factor ** len(frame.shape)
    room /= _FOR_WINDOWS if method.optics.nodes else 1
    tiles = plan_tiles(frame, method.optics, options.tile, periodic=periodic, factor=room)
    boundary = options.boundary if len(tiles) == 1 else "unknown"
    foresee(method.settings, [frame.channels, *frame.shape], frame.device)
    outcomes, part = [], slice(frame.first, frame.first + frame.channels)
    for tile in options.watch(tiles):
        x, outcome = method.solve_tile([span.read for span in tile], boundary)
        blend(result, part, x, tuple(span.enlarged(options.factor) for span in tile))
        outcomes.append(outcome)
    return outcomes
