"""The steps of a restoration: inspect the image or merge its frames, solve it, and report."""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .._common import checks
from .._common.tensors import without_autocast
from . import gaps, sigma
from .bursts.arguments import Given, taken_apart
from .bursts.gathering import gathered, optics_for
from .bursts.merging import merged
from .frames import Frame
from .inspection import inspect_channels, leave_out_margins
from .methods.base import Group
from .methods.choice import asked_for
from .optics import Optics
from .options import Options
from .psfs import optics_of
from .report import Report
from .solving import solved
from .sources import WINDOW

# Where a fill lies around the picture, and its value.
Margin = tuple[Tensor, float] | None


def restore(image: Any, psf: Any, options: Options) -> tuple[Any, Report]:
    """Restore one image or burst, and report what was found."""
    options = options.settled()
    if options.frame_axis is not None or options.factor > 1:
        given = taken_apart(image, psf, options)
        if len(given) > 1 or options.factor > 1:
            return _restore_burst(given)
        image, psf, options = given[0]
    frame = Frame(image, options.channel_axis, options.device, options.linear)
    options = options.fitted_to(frame.shape)
    asked_for(frame, options)
    optics = optics_of(psf, frame, options)
    with _working(optics.kernel, frame.source, options.sigma):
        group, margin, missing = inspected(frame, image, optics, options)
        result, report = solved(group, options)
        report = dataclasses.replace(report, missing=missing, margins=count_of(margin, frame))
        return frame.source.like_input(presented(result, frame, margin, options)), report


def inspected(
    frame: Frame, image: Any, optics: Optics, options: Options
) -> tuple[Group, Margin, int]:
    """Find an image's faults, noise and margin, and count its missing values."""
    stated = sigma.stated(options.sigma, frame)
    missing = gaps.leave_out_missing(frame, image, options.mask)
    margin = leave_out_margins(frame, optics, options.margins)
    return Group(frame, optics, inspect_channels(frame, optics, options), stated), margin, missing


def _restore_burst(given: Sequence[Given]) -> tuple[Any, Report]:
    """Merge the frames and restore that picture. To enlarge, it only sets up the method."""
    options = given[0].options
    frames = [
        Frame(each.image, options.channel_axis, options.device, options.linear) for each in given
    ]
    first, options = frames[0], options.fitted_to(frames[0].shape)
    asked_for(first, options)
    optics = optics_for(given, frames)
    with _working(optics.kernel, first.source):
        burst, norm, channels, missing, margins = gathered(given, frames, optics)
        every = [channel for each in channels for channel in each]
        frame, optics, excess = merged(
            burst, norm, options, with_lights=any(c.lights for c in every)
        )
        options = dataclasses.replace(
            options,
            outliers=False,
            saturation=False,
            gain=options.gain / burst.worth**2 if isinstance(options.gain, float) else options.gain,
        )
        stated = sigma.stated(
            None if options.sigma is None else min(burst.errors) / burst.worth, frame
        )
        group = Group(
            frame,
            optics,
            inspect_channels(frame, optics, options),
            stated,
            burst if burst.factor > 1 else None,
        )
        result, report = solved(group, options)
        report = dataclasses.replace(
            report,
            missing=missing,
            margins=sum(count_of(margin, first) for margin in margins),
            outliers=sum(channel.outliers for channel in every),
            saturation=tuple(channel.saturation for channel in channels[0]),
            gain=tuple(gain and gain * burst.worth**2 for gain in report.gain),
            sigma=tuple(level * (1 if group.burst else burst.worth) for level in report.sigma),
            shifts=tuple(placement.shift for placement in burst.placements),
        )
        result = result if excess is None else result + excess
        return first.source.like_input(presented(result, first, margins[0], options)), report


@contextmanager
def _working(psf: Tensor, *others: Any) -> Iterator[None]:
    # A layer's parameters alone are no reason to keep a graph.
    graph = any(getattr(values, "requires_grad", False) for values in (psf, *others))
    with torch.set_grad_enabled(graph and torch.is_grad_enabled()), without_autocast(psf):
        yield


def count_of(margin: Margin, frame: Frame) -> int:
    return 0 if margin is None else frame.channels * int(margin[0].count_nonzero())


def presented(result: Tensor, frame: Frame, margin: Margin, options: Options) -> Tensor:
    """Give a result of (C, *size) its margin's fill, its bounds and the image's own curve."""
    factor = options.factor
    if margin is not None:
        filled, fill = margin
        for axis in range(filled.ndim) if factor > 1 else ():
            filled = filled.repeat_interleave(factor, axis)
        result.masked_fill_(filled, fill)
    if (bounds := checks.bounds(options.bounds)) is not None:
        result.clamp_(*bounds)  # Blending rounds.
    rows = max(1, WINDOW // result[:, 0].numel())
    for start in range(0, result.shape[1], rows) if frame.linear else ():
        result[:, start : start + rows] = frame.encoded(result[:, start : start + rows].clone())
    return result
