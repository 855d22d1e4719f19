"""The steps of a restoration: inspect the image, plan its tiles, solve each, and blend them."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common import checks, fourier
from .._common.tensors import without_autocast
from .._operators import Blur
from .._priors import NetworkPrior
from .._solver.settings import box
from .._solver.solve import foresee
from . import gaps, methods, opponents, signals
from .channels import are_alike, is_rgb
from .frames import Frame
from .inspection import Channel, survey
from .methods import Method
from .one_tile import Outcome, solve_tile
from .options import Options
from .psfs import normalised
from .report import Report
from .tiling import blend, plan_tiles

# A residual this many times the noise is no chance. It matters from this share of the contrast on,
# or from the second where σ allows for it, since JPEG alone leaves up to 0.04.
_MOST_MISFIT, _VISIBLE, _GLARING = 3.0, 0.01, 0.05


class _Group(NamedTuple):
    """Channels that are solved together, and their place in the whole result."""

    frame: Frame
    psf: Tensor
    channels: Sequence[Channel]
    result: Tensor
    part: slice


def restore(image: Any, psf: Any, options: Options) -> tuple[Any, Report]:
    """`deconvolve`, with what it found."""
    options = options.settled()
    frame = Frame(image, options.channel_axis, options.device)
    if isinstance(options.own_prior, NetworkPrior) and len(frame.shape) != 2:
        kind = "a signal" if len(frame.shape) == 1 else "a volume"
        raise ValueError(
            f"the network restores 2-D pictures, got {kind} of shape "
            f"{tuple(frame.shape)}; leave out the model, or for a colour image pass channel_axis"
        )
    psf = normalised(psf, frame, options.psf_origin, periodic=options.boundary == "periodic")
    # A layer's parameters alone are no reason to keep a graph.
    graph = any(getattr(v, "requires_grad", False) for v in (frame.pixels, psf, options.sigma))
    with torch.set_grad_enabled(graph and torch.is_grad_enabled()), without_autocast(psf):
        missing = gaps.leave_out_missing(frame, image, options.mask)
        margin = gaps.leave_out_margins(frame, psf, options.margins)
        channels = survey(frame, psf, options)

        result = torch.zeros(frame.pixels.shape, dtype=frame.dtype, device=frame.home)
        used, outcomes = [], []
        for part in _groups(frame, channels, options):
            piece, kernel = frame.some_channels(part), psf if len(psf) == 1 else psf[part]
            group = _Group(piece, kernel, channels[part], result, part)
            method, solved = _restore_group(group, options)
            _warn_if_unexplained(max(each.misfit for each in solved), method, channels[part])
            used += [method] * piece.channels
            outcomes += solved
        if margin is not None:
            result.masked_fill_(*margin)
        if (bounds := box(options.bounds)) is not None:
            result.clamp_(*bounds)  # Blending rounds.

    report = Report(
        missing=missing,
        margins=0 if margin is None else frame.channels * int(margin[0].count_nonzero()),
        outliers=sum(channel.outliers for channel in channels),
        saturation=tuple(channel.saturation for channel in channels),
        gain=tuple(channel.curve and channel.curve.gain for channel in channels),
        sigma=tuple(float(method.sigma.detach()) * method.scale.unit for method in used),
        method=tuple(method.name for method in used),
        misfit=max(outcome.misfit for outcome in outcomes),
        iterations=max(outcome.iterations for outcome in outcomes),
        converged=all(outcome.converged for outcome in outcomes),
        tiles=len(outcomes),
    )
    return frame.like_input(result), report


def _warn_if_unexplained(misfit: float, method: Method, channels: Sequence[Channel]) -> None:
    """A wrong PSF raises the estimate of σ, so the finest noise is a yardstick too."""
    residual = misfit * float(method.sigma.detach()) * method.scale.unit
    fine, contrast = max(c.noise for c in channels), max(c.contrast for c in channels)
    beyond_sigma = misfit > _MOST_MISFIT and residual > _VISIBLE * contrast
    beyond_noise = residual > max(_MOST_MISFIT * fine, _GLARING * contrast)
    if beyond_sigma or (beyond_noise and method.name != "emission"):
        checks.warn(
            f"the result does not explain the data: its residual is {residual:.3g}, where the "
            f"noise is {min(fine, residual / misfit):.3g}. The PSF may be too wide, turned or not "
            "the same everywhere; or sigma too low, the bounds too tight, the boundary not "
            "periodic, or the image heavily compressed",
            UserWarning,
        )


def _groups(frame: Frame, channels: Sequence[Channel], options: Options) -> list[slice]:
    """Channels that are alike share their edges and their noise level. Others are solved apart."""
    together = frame.channels == 1 or options.hand_tuned or options.prior == "colour"
    if not together and isinstance(options.own_prior, NetworkPrior):
        together = is_rgb(frame) and are_alike(channels)
    elif not together:
        # A user's network may need all the channels at once.
        together = options.own_prior is not None or (
            are_alike(channels) and not methods.is_emission(len(frame.shape), channels, options)
        )
    count = frame.channels if together else 1
    return [slice(start, start + count) for start in range(0, frame.channels, count)]


def _restore_group(group: _Group, options: Options) -> tuple[Method, list[Outcome]]:
    frame, psf, channels, result, part = group
    name = methods.choose_name(frame, channels, options)
    bounds = box(options.bounds)
    if bounds and all(bounds[0] <= c.lowest and c.highest <= bounds[1] for c in channels):
        # Bounds change the iteration even where they do not act, so try without them.
        free = dataclasses.replace(options, bounds=None)
        method = methods.prepare(name, frame, psf, channels, free)
        outcomes = _solve_tiles(group, method, dataclasses.replace(free, callback=None))
        idle = bounds[0] <= result[part].min() and result[part].max() <= bounds[1]
        if idle and options.callback is None:
            return method, outcomes
        result[part] = 0
        options = free if idle else options
    method = methods.prepare(name, frame, psf, channels, options)
    return method, _solve_tiles(group, method, options)


def _solve_tiles(group: _Group, method: Method, options: Options) -> list[Outcome]:
    frame, psf, periodic = group.frame, group.psf, options.boundary == "periodic"
    if method.atom is not None:
        psf = signals.widened(psf[None], method.atom)[0]
        psf = fourier.within(psf[None], frame.shape)[0] if periodic else psf
    lightness = _lightness(group, method, options)
    tiles = plan_tiles(frame, psf, options.tile, periodic=periodic, lightness=lightness)
    blur = Blur(psf[None], options.boundary if len(tiles) == 1 else "unknown")
    foresee(method.settings, [frame.channels, *frame.shape], frame.device)
    outcomes = []
    for tile in options.watch(tiles):
        x, outcome = solve_tile(frame, tile, blur, method, options)
        blend(group.result, group.part, x, tile)
        outcomes.append(outcome)
    return outcomes


def _lightness(group: _Group, method: Method, options: Options) -> int:
    """As for `plan_tiles`. Only convex methods take signals and volumes."""
    frame = group.frame
    clean = frame.measured is None and method.saturation is None
    if clean and opponents.are_separable(method, options, group.psf[None], frame.shape):
        return 3  # One channel at a time. Still larger tiles would fit, but are slower.
    return 2 if methods.is_usual(method, options) or len(frame.shape) != 2 else 1
