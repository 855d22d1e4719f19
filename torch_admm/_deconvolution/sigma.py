"""Noise levels that do not come from the predictor: the user's, and the layer's own estimate."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common import checks
from .._common.tensors import median
from .._noise import GaussianNoise, estimate, levels, repair
from .._noise.base import setting, typical_level
from .._noise.contradiction import allowing_for_psf
from .._noise.observations import without
from .frames import Frame
from .optics import Optics
from .scale import Scale

# A window this far under the noisiest is blank or saturated, and says nothing about the noise.
_BLANK = 0.1
# The noise is measured this many pixels from holes, if most of the image is left then.
_CLEARANCE = 15


class Stated(NamedTuple):
    """The user's `sigma`: one level, or a map with the image's channels and shape."""

    level: Tensor | None = None
    map: Frame | None = None

    def some_channels(self, chosen: slice) -> "Stated":
        return self._replace(map=self.map and self.map.some_channels(chosen))


def stated(sigma: Any, frame: Frame) -> Stated:
    """Read the user's σ. Where a map is NaN or infinite, the image becomes unmeasured."""
    if sigma is None:
        return Stated()
    values = sigma if isinstance(sigma, Tensor) else np.asarray(sigma)
    if math.prod(values.shape) == 1 or isinstance(sigma, str):
        like = torch.zeros(1, dtype=torch.float64, device="cpu")
        level = checks.levels(
            "sigma", sigma if values.ndim < 2 else values.flatten(), like, zero_allowed=True
        )
        if level > torch.finfo(frame.dtype).max:
            raise ValueError(f"sigma must be on the image's scale, got {sigma}; or leave it out")
        return Stated(level)
    whole, axis = tuple(frame.source.array.shape), frame.source.channel_axis
    if axis is not None and list(values.shape) == frame.shape:
        values = values[(slice(None),) * axis + (None,)]
    elif axis is not None and tuple(values.shape) == (frame.channels,):
        values = values.reshape([-1 if other == axis else 1 for other in range(len(whole))])
    if values.ndim != len(whole) or any(
        n not in (1, m) for n, m in zip(values.shape, whole, strict=True)
    ):
        raise ValueError(
            f"sigma must be a number, one for each channel, or a map of the image's shape {whole} "
            f"or its spatial shape, got shape {tuple(np.shape(sigma))}"
        )
    values = values.expand(whole) if isinstance(values, Tensor) else np.broadcast_to(values, whole)
    sigmas = Frame(values, axis, frame.device)
    for spans in sigmas.windows():
        piece = sigmas.read(spans).detach()[0]
        if (piece < 0).any():
            raise ValueError(
                f"sigma must hold standard deviations, got {float(piece[piece < 0].min()):g}; mark "
                "a value that was not measured with NaN"
            )
        if not piece.isfinite().all():
            frame.leave_out(~piece.isfinite(), spans)
    return Stated(map=sigmas)


class MappedNoise(GaussianNoise):
    """A piece of a map, weighted against the level of the whole."""

    def __init__(self, sigmas: Tensor, level: Tensor, **faults: Any) -> None:
        super().__init__(sigmas, **faults)
        self.level = level

    def levels(self, b: Tensor, measured: Tensor | None, is_image: bool) -> tuple[Tensor, Tensor]:
        return setting(self, "sigma", b), self.level


def read_map(sigmas: Frame, spans: Sequence[range], unit: float, least: Tensor) -> Tensor:
    """Read a piece of a map as the solver sees it, with `least` in its holes."""
    piece = (sigmas.read(spans) / unit).to(least.dtype).to(least.device)
    return torch.where(piece.isfinite() & (piece > least), piece, least)


def level_of_map(sigmas: Frame, frame: Frame, unit: float, least: Tensor) -> Tensor:
    """Return the σ that stands for a whole map."""
    samples = []
    for spans in frame.some_windows():
        piece, measured = read_map(sigmas, spans, unit, least), frame.read_measured(spans)
        samples.append(piece.flatten() if measured is None else piece[measured.to(piece.device)])
    values = torch.cat(samples)[None]
    return typical_level(values, None, values) if values.numel() else least


def layers_estimate(
    frame: Frame,
    optics: Optics,
    scale: Scale,
    saturation: Tensor | None,
    *,
    periodic: bool,
    overall: bool,
    windows: Sequence[Sequence[range]] = (),
) -> Tensor:
    """Estimate σ as the layer does, which models are trained with, from some windows."""
    windows, found = windows or frame.some_windows(optics.size), []
    for window in windows:
        (b, trusted), psf = scale.read(frame, window), optics.psf_at(window)
        b = b if trusted is None else repair.filled(b, trusted)
        if saturation is not None and (clipped := b >= saturation).any():
            trusted = without(trusted, clipped)
        how: dict[str, Any] = {"periodic": periodic and len(windows) == 1, "overall": overall}
        if trusted is None:
            sigma = estimate.under_blur(b, psf, **how)
            if b.ndim == 4:
                sigma = allowing_for_psf(sigma, b, psf, estimate.contrast(b, None), **how)
            found.append(sigma)
        elif (weights := _away_from(~trusted)).mean() > repair.LEAST_SHARE:
            found.append(estimate.under_blur(b, psf, weights=weights, **how))
        else:
            found.append(repair.noise_around_holes(b, trusted, psf, **how))
    sigmas = torch.cat(found)
    lively = sigmas >= _BLANK * sigmas.nan_to_num(0.0).max()
    return median(torch.where(lively, sigmas, torch.nan)[None])


def _away_from(holes: Tensor) -> Tensor:
    """Make weights that rise gently from the holes, whose kinks would pass for noise."""
    near = holes.any(1, keepdim=True).float()
    box = near.new_ones((1, 1, *[_CLEARANCE] * (near.ndim - 2)))
    near = (levels.convolved(near, box) > 0.5).float()
    return (1 - levels.convolved(near, box / box.sum())).clamp(min=0).square()
