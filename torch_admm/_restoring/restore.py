"""The steps of a restoration: inspect the image, plan its tiles, solve each, and blend them."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._common import checks
from .._common.tensors import without_autocast
from .._solver.penalties import NOMINAL_NOISE
from .._solver.settings import box
from .._solver.solve import foresee
from . import gaps, sigma
from .frames import Frame
from .inspection import leave_out_margins, survey
from .methods.base import Group, Method, Outcome
from .methods.choice import asked_for, choose
from .options import Options
from .psfs import optics_of
from .report import Report
from .tiling import blend, plan_tiles

# A residual this many times the noise is no chance.
_MOST_MISFIT = 3.0


def restore(image: Any, psf: Any, options: Options) -> tuple[Any, Report]:
    """`deconvolve`, with what it found."""
    options = options.settled()
    frame = Frame(image, options.channel_axis, options.device, options.linear)
    options = options.fitted_to(frame.shape)
    asked_for(frame, options)
    optics = optics_of(psf, frame, options)
    psf = optics.kernel
    # A layer's parameters alone are no reason to keep a graph.
    graph = any(getattr(v, "requires_grad", False) for v in (frame.source, psf, options.sigma))
    with torch.set_grad_enabled(graph and torch.is_grad_enabled()), without_autocast(psf):
        stated = sigma.stated(options.sigma, frame)
        missing = gaps.leave_out_missing(frame, image, options.mask)
        margin = leave_out_margins(frame, optics, options.margins)
        whole = Group(frame, optics, survey(frame, optics, options), stated)
        channels = whole.channels
        result = torch.zeros((frame.channels, *frame.shape), dtype=frame.dtype, device=frame.home)
        used, outcomes = [], []
        for method, solved in _restored(whole, options, result):
            _warn_if_unexplained(max(each.misfit for each in solved), method)
            used += [method] * method.frame.channels
            outcomes += solved
        if margin is not None:
            result.masked_fill_(*margin)
        if (bounds := box(options.bounds)) is not None:
            result.clamp_(*bounds)  # Blending rounds.
        for spans in frame.windows([1] * len(frame.shape)) if frame.linear else ():
            place = (slice(None), *(slice(span.start, span.stop) for span in spans))
            result[place] = frame.encoded(result[place].clone())

    report = Report(
        missing=missing,
        margins=0 if margin is None else frame.channels * int(margin[0].count_nonzero()),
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
    return frame.source.like_input(result), report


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
    tiles = plan_tiles(
        frame, method.optics, options.tile, periodic=periodic, factor=method.tile_factor
    )
    boundary = options.boundary if len(tiles) == 1 else "unknown"
    foresee(method.settings, [frame.channels, *frame.shape], frame.device)
    outcomes, part = [], slice(frame.first, frame.first + frame.channels)
    for tile in options.watch(tiles):
        x, outcome = method.solve_tile([span.read for span in tile], boundary)
        blend(result, part, x, tile)
        outcomes.append(outcome)
    return outcomes
