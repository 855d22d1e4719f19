"""Inspects each frame of a burst as if it were alone, and brings them into register."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common import checks, fourier
from ..._noise import NOISE_FLOOR, NOMINAL_NOISE
from .. import gaps
from ..frames import Frame
from ..inspection import Faults, faults, leave_out_margins
from ..optics import Optics
from ..psfs import channels_first, prepared
from ..scale import Scale
from ..sigma import layers_estimate
from .arguments import Given
from .burst import Burst, coarser
from .registration import Shot, placements, window_sides

# Aliasing and slightly wrong PSFs leave under this share of the contrast between two frames.
_MOST_UNLIKE = 3 * NOMINAL_NOISE


class Gathered(NamedTuple):
    burst: Burst
    # As in `Optics`.
    norm: float | None
    # Those of each frame.
    channels: Sequence[Sequence[Faults]]
    missing: int
    margins: Sequence[tuple[Tensor, float] | None]


def optics_for(given: Sequence[Given], frames: Sequence[Frame]) -> Optics:
    """Prepare the frames' PSFs, as one kernel of (frames, C or 1, *size)."""
    options = given[0].options
    kernels = [channels_first(each.psf, frames[0])[None] for each in given]
    channels = max(kernel.shape[1] for kernel in kernels)
    kernels = [fourier.widened(kernel, kernels)[0] for kernel in kernels]
    together = torch.cat([kernel.expand(channels, *kernel.shape[1:]) for kernel in kernels])
    optics = prepared(together, frames[0], options, options.factor)
    return optics._replace(kernel=optics.kernel.unflatten(0, (len(given), channels)))


def gathered(given: Sequence[Given], frames: Sequence[Frame], optics: Optics) -> Gathered:
    shots: list[Shot] = []
    options, found, margins, missing = given[0].options, [], [], 0
    for (image, _, own), frame, fine in zip(given, frames, optics.kernel, strict=True):
        blur = optics._replace(kernel=coarser(fine, options.factor))
        missing += gaps.leave_out_missing(frame, image, own.mask)
        margins.append(leave_out_margins(frame, blur, own.margins))
        found.append(channels := faults(frame, blur, own))
        levels = [math.inf if each.saturation is None else each.saturation for each in channels]
        with torch.no_grad():
            if not shots:
                mean, contrast = frame.moments()
                scale = Scale(mean, float(contrast))
            noise = _noise(frame, blur, scale, levels) if own.sigma is None else own.sigma
        shots.append(
            Shot(
                frame,
                blur.kernel,
                max(noise, NOISE_FLOOR * scale.unit),
                levels,
                float(scale.offset.mean()),
                scale.unit,
            )
        )
    periodic = options.boundary == "periodic"
    burst = Burst(shots, placements(shots), periodic, optics.kernel, options.factor)
    _warn_if_unlike(burst, scale.unit)
    return Gathered(burst, optics.norm, found, missing, margins)


def _noise(frame: Frame, optics: Optics, scale: Scale, saturation: Sequence[float]) -> float:
    """Estimate a frame's noise from a few windows, which is enough to weigh it against others."""
    sizes = list(zip(frame.shape, window_sides(frame.shape), strict=True))
    count = min(max(length // side for length, side in sizes), 3)
    starts = ([(n - side) * (2 * i + 1) // (2 * count) for n, side in sizes] for i in range(count))
    windows = [
        [range(at, at + side) for at, (_, side) in zip(each, sizes, strict=True)] for each in starts
    ]
    levels = scale.levels(saturation, frame)
    sigma = layers_estimate(
        frame, optics, scale, levels, periodic=False, overall=True, windows=windows
    )
    return float(sigma.nan_to_num(0.0)) * scale.unit


def _warn_if_unlike(burst: Burst, contrast: float) -> None:
    unlike = [
        index
        for index, (at, noise) in enumerate(zip(burst.placements, burst.noises, strict=True))
        if at.brightness.excess**0.5 > max(noise, _MOST_UNLIKE * contrast)
    ]
    if unlike:
        checks.warn(
            f"frame(s) {', '.join(map(str, unlike))} of {len(burst.shots)}, counted from 0, differ "
            "from the first by more than a shift and a brightness, and count for less. The camera "
            "may have turned, the scene moved, or a PSF be wrong; align or remove them",
            UserWarning,
        )
