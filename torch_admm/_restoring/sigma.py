"""One noise level for a whole image, measured away from its faults."""

from typing import Any

import torch
from torch import Tensor

from .._common import checks
from .._common.tensors import median
from .._noise import estimate, levels, repair, texture
from .._solver.penalties import NOISE_FLOOR
from .frames import Frame
from .optics import Optics
from .options import Options
from .scale import Scale

# A window this far under the noisiest is blank or saturated, and says nothing about the noise.
_BLANK = 0.1
# The noise is measured this many pixels from clipped ones, if this share of the image is left then.
_CLEARANCE, _LEAST_CLEAR = 15, 0.1
# And from holes too, if this share is left. Otherwise they are filled with care.
_MOSTLY_CLEAR = 0.6
# A sharp photograph's finest detail, over its contrast. It passes for noise if the blur lets it by.
_GRAIN = 0.03
# From this many windows on, the middle of each is enough. The estimate was fitted at this side.
_MANY_WINDOWS, _ENOUGH_SIDE, _PSFS_TO_A_SIDE = 4, 512, 12


def noise_level(
    frame: Frame,
    optics: Optics,
    scale: Scale,
    saturation: Tensor | None,
    contrast: Tensor,
    options: Options,
    *,
    overall: bool,
) -> Tensor:
    """σ as the solver sees it, (1,): the median over some of the windows, whatever the tiles."""
    if options.sigma is not None:
        return checks.levels("sigma", options.sigma, contrast, zero_allowed=True) / scale.unit
    windows = frame.some_windows(optics.size)
    periodic = options.boundary == "periodic" and len(windows) == 1
    found, untuned = [], options.model is None and options.prior is None
    if untuned and len(windows) >= _MANY_WINDOWS and len(frame.shape) == 2:
        windows = [list(map(_middle, window, optics.size)) for window in windows]
    for window in windows:
        psf = optics.psf_at(window)
        passed = texture.least_passed(psf)
        b, trusted = scale.read(frame, window)
        b = b if trusted is None else repair.filled(b, trusted)
        how: dict[str, Any] = {"periodic": periodic, "overall": overall}
        holes = None
        if trusted is not None and (weights := _away_from(~trusted)).mean() > _MOSTLY_CLEAR:
            how["weights"], holes, trusted = weights, ~trusted, None
        if saturation is not None and (clipped := b >= saturation).any():
            clipped = clipped if holes is None else clipped | holes
            if (weights := _away_from(clipped)).mean() > _LEAST_CLEAR:
                how["weights"] = weights
            else:
                trusted = ~clipped if trusted is None else trusted & ~clipped
        if trusted is None:
            found.append(estimate.under_blur(b, psf, **how))
        else:
            found.append(repair.noise_around_holes(b, trusted, psf, **how))
        if untuned:
            found[-1] = found[-1] * (1 - texture.share_in_noise(b, passed)).clamp(min=1e-6).sqrt()
    sigmas = torch.cat(found)
    sigma = median(
        torch.where(sigmas >= _BLANK * sigmas.nan_to_num(0.0).max(), sigmas, torch.nan)[None]
    )
    if untuned:
        sigma = _without_grain(sigma, passed, contrast)
    if options.psf_error:
        sigma = torch.hypot(sigma, options.psf_error * contrast)
    return torch.fmax(sigma, NOISE_FLOOR * contrast)


def _middle(span: range, psf_size: int) -> range:
    spare = max(0, len(span) - max(_ENOUGH_SIDE, _PSFS_TO_A_SIDE * psf_size)) // 2
    return range(span.start + spare, span.stop - spare)


def _away_from(clipped: Tensor) -> Tensor:
    """Weights that rise gently from zero. Clipping leaves kinks, which would pass for noise."""
    near = clipped.any(1, keepdim=True).float()
    box = near.new_ones((1, 1, *[_CLEARANCE] * (near.ndim - 2)))
    near = (levels.convolved(near, box) > 0.5).float()
    return (1 - levels.convolved(near, box / box.sum())).clamp(min=0).square()


def _without_grain(sigma: Tensor, passed: Tensor, contrast: Tensor) -> Tensor:
    """With next to no blur, grain cannot be told from faint noise, and is better left in."""
    grain = passed * (_GRAIN * contrast).square()
    return sigma * sigma.square() / (sigma.square() + grain + torch.finfo(sigma.dtype).tiny)
