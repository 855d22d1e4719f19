"""Holds a result against its data: its light, how far it overshoots, and each region's residual.

Light that a prior throws away is still in the residual, and is added back: closely on objects, and
elsewhere as a coarse mean. Counts are kept from being negative by moving light, not by clipping.
A user's prior or model, and an enlarged result, are left as they are.

The result is then held against the data: its sum, how far it overshoots, and the residual in each
region. If an automatic choice fails, the plain method is tried, and is taken if it passes. For a
series or many tiles this is done on one window first. `report.flux` is the result's light over the
image's, and `report.misfit` the residual over the noise; both should be near 1.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common import fourier
from ..._noise import NOMINAL_NOISE
from .photometry import block_sums

OVERSHOOTS, CHANGES_LIGHT, UNEXPLAINED = "overshoots", "changes the light", "unexplained"
# A residual this many times the noise is no chance.
MOST_MISFIT = 3.0
# A region has about so many values.
_REGION = 1024
# The light may change by this share of the contrast, beyond what the frame's rim can account for.
_MOST_CHANGE = 0.05
# Even a point rises no higher than its image over the PSF's peak, or this much if between pixels.
_MOST_RISE = 4.0


class Light(NamedTuple):
    """These are sums over the measured values, on the image's scale."""

    result: float = 0.0
    image: float = 0.0
    moduli: float = 0.0


@torch.no_grad()
def worst_region(residual: Tensor, sigmas: Tensor | float, contrast: float) -> float:
    """Return the largest RMS of the residual over the noise, among regions where it would show."""
    side = round(_REGION ** (1 / (residual.ndim - 2)))
    sigmas = (sigmas + residual.new_zeros(())).clamp(min=NOMINAL_NOISE * contrast / MOST_MISFIT)
    return math.sqrt(float(block_sums((residual / sigmas).square(), side).max()) / _REGION)


@torch.no_grad()
def overshoots(x: Tensor, b: Tensor, psf: Tensor, zero: Tensor | None, noise: float) -> bool:
    """Tell whether x goes further than any scene that gives b. Light is not under `zero`."""
    (low, high), (least, most) = (map(float, each.aminmax()) for each in (b, x))
    if not math.isfinite(most - least):
        return True
    room = _MOST_RISE * (high - low + noise) / float(psf.abs().flatten(2).amax(2).min())
    is_negative = zero is not None and least < float(zero.min()) - (high - float(zero.min()))
    return is_negative or most > high + room or least < low - room


@torch.no_grad()
def changes_light(x: Tensor, b: Tensor, reach: list[int], noise: float, contrast: float) -> bool:
    """Tell whether the sum has changed by more than light that crosses the frame's edge."""
    change = float((x - b).sum(fourier.axes(b)).abs().max())
    allowed = (_MOST_CHANGE * contrast + noise) * b[0, 0].numel()
    if change <= allowed:
        return False
    inner = [max(length - 2 * far, 0) for length, far in zip(b.shape[2:], reach, strict=True)]
    moved = (x - b).abs()
    return change > allowed + float(moved.sum() - fourier.middle(moved, inner).sum())
