"""What an image shows of itself before it is solved: its scale and its noise."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._common import checks
from .._common.tensors import median
from .._noise import estimate
from .._solver.penalties import NOISE_FLOOR
from .._solver.stopping import Discrepancy, Stop
from .frames import Frame
from .options import Options

# Enough for a median that a few blank or busy windows cannot move.
_NOISE_WINDOWS = 9
# A window this far under the noisiest is blank or saturated, and says nothing about the noise.
_BLANK = 0.1


class Scale(NamedTuple):
    """The solver sees (image − offset) / unit."""

    offset: Tensor
    unit: float

    def read(self, frame: Frame, spans: Sequence[range]) -> Tensor:
        # In this order, a device with no float64 loses no digits to a large offset.
        piece = (frame.read(spans) - self.offset) / self.unit
        return piece.to(frame.solved_dtype).to(frame.device)

    def undo(self, x: Tensor) -> Tensor:
        return x.to(self.offset.device).to(self.offset.dtype) * self.unit + self.offset


class Inspection(NamedTuple):
    """Of the whole image, so that all tiles agree. `contrast` and `sigma` are (1,), as solved."""

    scale: Scale
    contrast: Tensor
    sigma: Tensor


def inspect(frame: Frame, psf: Tensor, options: Options, stop: Stop) -> Inspection:
    mean, contrast = frame.moments()
    scale = _scale(frame, options, mean, contrast)
    contrast = (contrast.reshape(1) / scale.unit).to(psf.dtype).to(psf.device)
    if options.sigma is not None:
        given = checks.levels("sigma", options.sigma, contrast, zero_allowed=True)
        return Inspection(scale, contrast, given / scale.unit)
    found = _noise_level(frame, psf, scale, options.boundary, isinstance(stop, Discrepancy))
    return Inspection(scale, contrast, torch.fmax(found, NOISE_FLOOR * contrast))


def _scale(frame: Frame, options: Options, mean: Tensor, contrast: Tensor) -> Scale:
    if options.model is not None:
        return Scale(torch.zeros_like(mean), frame.white())
    if options.prior is not None:
        return Scale(torch.zeros_like(mean), 1.0)
    # Dividing by a power of two is exact, and brings data of any scale near 1.
    unit = 2.0 ** math.frexp(float(contrast.detach()))[1]
    # Only the default priors are known to ignore a constant; bounds would have to follow it.
    return Scale(mean if options.bounds is None else torch.zeros_like(mean), unit)


def _noise_level(frame: Frame, psf: Tensor, scale: Scale, boundary: str, overall: bool) -> Tensor:
    """The median over some of the image's windows, whatever the tiles."""
    windows = list(frame.windows(psf.shape[1:]))
    periodic = boundary == "periodic" and len(windows) == 1
    count = min(len(windows), _NOISE_WINDOWS)
    chosen = (windows[(2 * i + 1) * len(windows) // (2 * count)] for i in range(count))
    levels = torch.cat(
        [
            estimate.under_blur(
                scale.read(frame, window), psf[None], periodic=periodic, overall=overall
            )
            for window in chosen
        ]
    )
    return median(torch.where(levels >= _BLANK * levels.max(), levels, torch.nan)[None])
