"""The steps of a restoration: inspect the image, plan its tiles, solve each, and blend them."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from .._common import checks
from .._common.tensors import without_autocast
from .._solver.settings import box
from .._solver.solve import foresee
from . import gaps
from .frames import Frame
from .inspection import survey
from .methods.base import Group, Method, Outcome
from .methods.choice import asked_for, choose
from .methods.emission import EmissionMethod
from .optics import Optics
from .options import Options
from .psfs import normalised
from .report import Report
from .tiling import blend, plan_tiles

# A residual this many times the noise is no chance. It matters from this share of the contrast on,
# or from the second where σ allows for it, since JPEG alone leaves up to 0.04.
_MOST_MISFIT, _VISIBLE, _GLARING = 3.0, 0.01, 0.05


def restore(image: Any, psf: Any, options: Options) -> tuple[Any, Report]:
    """`deconvolve`, with what it found."""
    options = options.settled()
    frame = Frame(image, options.channel_axis, options.device, options.linear)
    options = options.fitted_to(frame.shape)
    asked_for(frame, options)
    psf = normalised(psf, frame, options.psf_origin, periodic=options.boundary == "periodic")
    # A layer's parameters alone are no reason to keep a graph.
    graph = any(getattr(v, "requires_grad", False) for v in (frame.source, psf, options.sigma))
    with torch.set_grad_enabled(graph and torch.is_grad_enabled()), without_autocast(psf):
        missing = gaps.leave_out_missing(frame, image, options.mask)
        margin = gaps.leave_out_margins(frame, psf, options.margins)
        channels = survey(frame, Optics(psf), options)

        whole = Group(frame, Optics(psf), channels)
        result = torch.zeros((frame.channels, *frame.shape), dtype=frame.dtype, device=frame.home)
        used, outcomes = [], []
        for kind, part in choose(whole, options):
            method, solved = _restore_group(kind, whole.some_channels(part), options, result, part)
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
    """A wrong PSF raises the estimate of σ, so the finest noise is a yardstick too."""
    residual, channels = misfit * method.noise, method.channels
    fine, contrast = max(c.noise for c in channels), max(c.contrast for c in channels)
    beyond_sigma = misfit > _MOST_MISFIT and residual > _VISIBLE * contrast
    beyond_noise = residual > max(_MOST_MISFIT * fine, _GLARING * contrast)
    if beyond_sigma or (beyond_noise and not isinstance(method, EmissionMethod)):
        checks.warn(
            f"the result does not explain the data: its residual is {residual:.3g}, where the "
            f"noise is {min(fine, residual / misfit):.3g}. The PSF may be too wide, turned or not "
            "the same everywhere; or sigma too low, the bounds too tight, the boundary not "
            "periodic, or the image heavily compressed",
            UserWarning,
        )


def _restore_group(
    kind: type[Method], group: Group, options: Options, result: Tensor, part: slice
) -> tuple[Method, list[Outcome]]:
    """Into that part of `result`, which is zero."""
    bounds = box(options.bounds)
    if bounds and all(bounds[0] <= c.lowest and c.highest <= bounds[1] for c in group.channels):
        # Bounds change the iteration even where they do not act, so try without them.
        method = kind(group, dataclasses.replace(options, bounds=None, callback=None))
        outcomes = _solve_tiles(method, result, part)
        idle = bounds[0] <= result[part].min() and result[part].max() <= bounds[1]
        if idle and options.callback is None:
            return method, outcomes
        result[part] = 0
        options = dataclasses.replace(options, bounds=None) if idle else options
    method = kind(group, options)
    return method, _solve_tiles(method, result, part)


def _solve_tiles(method: Method, result: Tensor, part: slice) -> list[Outcome]:
    frame, options = method.frame, method.options
    periodic = options.boundary == "periodic"
    tiles = plan_tiles(
        frame, method.optics, options.tile, periodic=periodic, factor=method.tile_factor
    )
    boundary = options.boundary if len(tiles) == 1 else "unknown"
    foresee(method.settings, [frame.channels, *frame.shape], frame.device)
    outcomes = []
    for tile in options.watch(tiles):
        x, outcome = method.solve_tile([span.read for span in tile], boundary)
        blend(result, part, x, tile)
        outcomes.append(outcome)
    return outcomes
