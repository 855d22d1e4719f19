"""Chooses a method for each run of channels, solves its tiles, and blends them."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._common import checks
from .._common.idle_bounds import Callback, tried_without_bounds
from .._common.progress import part_of
from .._kernels import waiting
from .._noise import NOMINAL_NOISE
from .._priors.bands import BandPrior
from .layers import LONG_DEPTH
from .memory import require_room
from .methods.base import Group, Method, TileOutcome
from .methods.choice import choose, method_for
from .options import Options
from .report import Report
from .tiling import blend, plan_tiles

# A residual this many times the noise is no chance.
_MOST_MISFIT = 3.0
# Under a grid of PSFs, a solve holds so many times the memory.
FOR_WINDOWS = 3


def solved(whole: Group, options: Options) -> tuple[Tensor, Report]:
    """Solve all channels, for a result of (C, *spatial) in the light in which they are read."""
    frame, methods, outcomes = whole.frame, [], []
    shape = (frame.channels, *(options.factor * length for length in frame.shape))
    result = torch.zeros(shape, dtype=frame.dtype, device=frame.home)
    for method, tiles in _restored(whole, options, result):
        if complaint := unexplained(max(each.misfit for each in tiles), method):
            checks.warn(complaint, UserWarning)
        methods.append(method)
        outcomes += tiles
    return result, report_of(whole, methods, outcomes)


def report_of(whole: Group, methods: list[Method], outcomes: list[TileOutcome]) -> Report:
    channels, used = whole.channels, [m for m in methods for _ in range(m.frame.channels)]
    return Report(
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


def unexplained(misfit: float, method: Method) -> str | None:
    """Word the warning that the result does not explain the data, if it is due."""
    residual = misfit * method.noise
    contrast = max(channel.prediction.contrast for channel in method.channels)
    if not (misfit > _MOST_MISFIT and residual > NOMINAL_NOISE * contrast):
        return None
    return (
        f"the result does not explain the data: its residual is {residual:.3g}, where the "
        f"noise is {method.noise:.3g}. The PSF may be too wide, turned or not the same "
        "everywhere; or sigma too low, the bounds too tight or the boundary not periodic"
    )


def _restored(
    whole: Group, options: Options, result: Tensor
) -> Iterator[tuple[Method, list[TileOutcome]]]:
    """Solve each run of channels into `result`, which is zero."""
    bounds, free = checks.bounds(options.bounds), dataclasses.replace(options, bounds=None)
    for name, part in choose(whole, free):
        group = whole.some_channels(part)
        if bounds and all(bounds[0] <= c.lowest and c.highest <= bounds[1] for c in group.channels):
            found, (idle,) = tried_without_bounds(
                functools.partial(_solve_anew, name, group, free, result),
                functools.partial(_outcome_of, result[part]),
                bounds,
                options.callback,
            )
            if idle:
                yield found
                continue
            result[part] = 0
        for bounded, run in (
            choose(group, options) if bounds else [(name, slice(0, len(group.channels)))]
        ):
            method = method_for(bounded, group.some_channels(run), options)
            yield method, _solve_tiles(method, result)


def _solve_anew(
    name: str, group: Group, options: Options, result: Tensor, callback: Callback
) -> tuple[Method, list[TileOutcome]]:
    result.narrow(0, group.frame.first, group.frame.channels).zero_()
    method = method_for(name, group, dataclasses.replace(options, callback=callback))
    return method, _solve_tiles(method, result)


def _outcome_of(x: Tensor, found: tuple[Method, list[TileOutcome]]) -> tuple[Tensor, bool]:
    return x[None], all(tile.converged for tile in found[1])


def _solve_tiles(method: Method, result: Tensor) -> list[TileOutcome]:
    frame, options = method.frame, method.options
    periodic = options.boundary == "periodic"
    room = method.tile_factor / options.factor ** len(frame.shape)
    room /= FOR_WINDOWS if method.optics.nodes else 1
    tiles = plan_tiles(
        frame, method.reach, method.least_tile, options.tile, periodic=periodic, factor=room
    )
    require_room(method, tiles)
    boundary = options.boundary if len(tiles) == 1 else "unknown"
    _announce_work(method)
    outcomes, part = [], slice(frame.first, frame.first + frame.channels)
    meter = part_of(options.meter, part.start / len(result), part.stop / len(result))
    for index, tile in enumerate(tiles):
        method.meter = part_of(meter, index / len(tiles), (index + 1) / len(tiles))
        x, outcome = method.solve_tile([span.read for span in tile], boundary)
        blend(result, part, x, tuple(span.enlarged(options.factor) for span in tile))
        outcomes.append(outcome)
    return outcomes


def _announce_work(method: Method) -> None:
    """Tell the kernels of all the tiles, which together may repay compiling them."""
    layer, frame, prior = method.layer, method.frame, method.layer.prior
    if isinstance(prior, BandPrior) and frame.device.type == "cpu" and layer.backend == "auto":
        values = sum(prior._groups(len(frame.shape))) * frame.channels * math.prod(frame.shape)
        waiting.expect(min(layer.stop.max_iter, LONG_DEPTH) * values)
