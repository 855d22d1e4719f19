"""A PSF that is a raw crop of a bead or a star, with the background and the noise around it."""

import numpy as np
import torch
from torch import Tensor

from .._common import checks
from .._noise.estimate import MEDIAN_MODULUS
from .._noise.levels import SAMPLE

# A share that does not matter: of the PSF's sum, of its ground, or of its brightest spot.
_NEGLIGIBLE = 0.1
# More PSFs than this are a grid or a burst, and no set of colours.
_FEW = 8


def without_background(kernel: Tensor, background: bool | float) -> Tensor:
    """Remove the background of a kernel of (C, *size), and search for it if that is `True`."""
    if background is False:
        return kernel
    # Searching each PSF of a grid would take as long as a small solve.
    many = background is True and len(kernel) > _FEW
    if many and _ground(kernel.detach().cpu().double().mean(0).numpy()) is None:
        return kernel
    planes, levels = [], []
    for plane in kernel:
        values = plane.detach().cpu().double().numpy()
        level = _ground(values) if background is True else background
        if level is not None:
            kept = torch.from_numpy(_spot(values - level)).to(plane.device)
            plane = (plane - level).clamp(min=0) * kept
            levels.append(level * values.size / values.sum())
        elif values.size > SAMPLE and (count := _spots(values)[1]) > 2:
            # A smaller kernel is no picture of a field, and may well be a coded aperture.
            checks.warn(
                f"psf shows {count} separate spots, and is used as one blur; if they are several "
                "beads or stars, crop one. Else pass psf_background=False (--psf-background off)",
                UserWarning,
            )
        planes.append(plane)
    if levels and background is True:
        shares = f"up to {max(levels):.0%}" if many else " and ".join(f"{v:.0%}" for v in levels)
        checks.warn(
            f"psf has a flat background that holds {shares} of its sum, so that was "
            "removed; if it is part of the blur, pass psf_background=False (--psf-background off)",
            UserWarning,
        )
    return torch.stack(planes)


def _may_be_raw(values: np.ndarray) -> bool:
    """Rule out a kernel that has no room for a background, or is mostly zero."""
    roomy = all(size == 1 or size > 5 for size in values.shape) and values.size > 1
    return roomy and 2 * int(np.count_nonzero(values)) > values.size


def _by_distance(values: np.ndarray) -> np.ndarray:
    """Sort the values from the middle outwards, with distances as shares of each axis."""
    offsets = np.meshgrid(*((np.arange(n) - n // 2) / n for n in values.shape), indexing="ij")
    return values.ravel()[np.argsort(np.square(offsets).sum(0), axis=None, kind="stable")]


def _ground(values: np.ndarray) -> float | None:
    """Find the background's level, if it is flat and matters. True wings go on falling."""
    if not _may_be_raw(values):
        return None
    from scipy import stats

    _, _, nearer, _, further = np.array_split(_by_distance(values), 5)
    inner, outer = (stats.trim_mean(part, 0.25) for part in (nearer, further))
    chance = 3 * stats.iqr(further) / len(further) ** 0.5
    flat = abs(inner - outer) < _NEGLIGIBLE * min(outer, values.max() - outer) + chance
    # A straight motion is flat too, but with nothing above it.
    height = (1 - 1e-6) * values.max() - max(inner, outer)
    stands_out = height > 5 * stats.iqr(np.concatenate([nearer, further]))
    if not (flat and stands_out and outer * values.size > _NEGLIGIBLE * values.sum()):
        return None
    # A trimmed mean falls short where counts are few.
    return float(further[further < outer + 3 * stats.iqr(further) + 1e-9 * outer].mean())


def _spot(values: np.ndarray) -> np.ndarray:
    """Find the pixels of the one spot of light, and refuse a picture of many."""
    if not values.max() > 0:
        raise ValueError("psf_background must be under the PSF's peak; lower it, or leave it out")
    lit, separate, bright = _spots(values)
    # A ghost makes two, and a shake may be faint in places without coming apart.
    if separate > 2 or bright > 8:
        raise ValueError(
            f"psf must show one point of light, got {bright} separate spots on a background; crop "
            "one bead or star, or use psf.from_points (--psf points:FILE). If they are one PSF, "
            "subtract the background and pass psf_background=False (--psf-background off)"
        )
    return lit | (bright == 0)


def _spots(values: np.ndarray) -> tuple[np.ndarray, int, int]:
    """Find where light stands clear of the noise, and count its regions and bright cores."""
    from scipy import ndimage

    smooth = ndimage.uniform_filter(values, 3)
    outer = np.array_split(_by_distance(smooth), 2)[1]
    noise = np.median(np.abs(outer - np.median(outer))) / MEDIAN_MODULUS
    touching = np.ones([3] * values.ndim)
    cores, count = ndimage.label(smooth > max(smooth.max() / 3, 6 * noise), touching)
    regions = ndimage.label(smooth > max(2 * noise, _NEGLIGIBLE**4 * smooth.max()), touching)[0]
    lit = np.unique(regions[(cores > 0) | (values == values.max())])
    return ndimage.binary_dilation(np.isin(regions, lit[lit > 0]), touching), len(lit), count
