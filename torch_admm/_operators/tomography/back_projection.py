"""Filtered back-projection, for parallel and fan beams at any angles."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .geometry import Geometry

# A gap so many times as wide as any other is a missing wedge, which no view stands in for.
_WEDGE = 3.0
# A short scan fades out over this many degrees at its ends, where a step would leave streaks.
_FADE = 20.0
# Values in one operation.
_CHUNK = 2**21


def filtered_back_projection(b: Tensor, geometry: Geometry) -> Tensor:
    """Invert real (..., views, detectors) by the ramp filter and linear interpolation."""
    (height, width), source = geometry.shape, geometry.source or math.inf
    weights, angles = (
        torch.from_numpy(each).to(b.dtype).to(b.device)
        for each in (_ray_weights(geometry), np.radians(geometry.angles))
    )
    # The filter's tails reach past the detector, and cancel what other views put in the corners.
    reach = math.hypot(height, width) / 2 + 1
    reach = reach / math.sqrt(max(1 - (reach / source) ** 2, 0.01))
    margin = math.ceil(max(reach - min(geometry.centre, geometry.detectors - geometry.centre), 0))
    views = _ramp_filtered(F.pad(b * weights, (margin + 2, margin + 2))).flatten(0, -3)
    row, column = (
        torch.arange(n, dtype=b.dtype, device=b.device) - n // 2 for n in (height, width)
    )
    x = views.new_zeros(len(views), height * width)
    count = max(_CHUNK // max(x.numel(), 1), 1)
    for angle, part in zip(angles.split(count), views.split(count, 1), strict=True):
        cos, sin = angle.cos()[:, None, None], angle.sin()[:, None, None]
        zoom = 1 / (1 - (column * sin + row[:, None] * cos) / source).flatten(1)
        place = (column * cos - row[:, None] * sin).flatten(1) * zoom + geometry.centre + margin + 2
        place = place.clamp(0, part.shape[2] - 2)
        index = place.long().expand(len(x), -1, -1)
        read = part.gather(2, index).lerp(part.gather(2, index + 1), place.frac())
        x = x + (read * zoom.square()).sum(1)
    return x.view(*b.shape[:-2], height, width)


def _ramp_filtered(views: Tensor) -> Tensor:
    """Convolve with the taps of the ramp. Sampling its spectrum instead would shift the mean."""
    length = views.shape[-1]
    lag = torch.arange(2 * length, dtype=views.dtype, device=views.device)
    lag = torch.minimum(lag, 2 * length - lag)
    taps = torch.where(lag == 0, 0.25, -(lag % 2) / (math.pi * lag).square())
    return torch.fft.irfft(torch.fft.rfft(views, 2 * length) * torch.fft.rfft(taps))[..., :length]


def _ray_weights(geometry: Geometry) -> np.ndarray:
    """Give each ray its view's arc, shared with any other ray along the same line."""
    period = 180 if geometry.source is None else 360
    order = np.argsort(angles := np.mod(geometry.angles, period))
    gaps = np.diff(angles[order], append=angles[order[0]] + period)
    widest = gaps.argmax()
    start, span = angles[order[(widest + 1) % len(order)]], period - gaps[widest]
    usual = np.delete(gaps, widest).max(initial=0)
    if has_wedge := gaps[widest] > _WEDGE * usual > 0:
        gaps[widest] = usual
    arcs = np.radians(gaps + np.roll(gaps, 1))[order.argsort(), None] / 2
    if geometry.source is None:
        return arcs
    tilt = np.arctan((np.arange(geometry.detectors) - geometry.centre) / geometry.source)
    if not has_wedge:
        return arcs * np.cos(tilt) / 2

    def presence(angle: np.ndarray) -> np.ndarray:
        along = np.mod(angle - start + usual / 2, 360)
        inside = np.minimum(along, span + usual - along) / _FADE
        return np.sin(np.pi / 2 * inside.clip(0, 1)) ** 2

    own, opposite = (
        presence(angles[:, None]),
        presence(angles[:, None] + 180 - 2 * np.degrees(tilt)),
    )
    return arcs * np.cos(tilt) * own / (own + opposite)
