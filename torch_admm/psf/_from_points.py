"""`from_points`: its arguments, and what it says when it finds too few.

`psf.from_points` takes a picture or a stack whose values are linear in the light. It removes a
smooth ground, and fits all points at once, so that each is seen without its neighbours. The PSF
comes from those that are bright, alone and of the common shape. That leaves out clipped stars,
clumps, galaxies, hot pixels and NaN. With no such point it raises an error, and with under four it
warns.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common import checks
from .._operators import VaryingBlur

# With fewer points than this, a clump or a galaxy cannot be told from the rest.
_FEW = 4
# The points that each term of a polynomial needs, and its highest degree.
_PER_TERM, _MOST_DEGREE = 4, 2


def from_points(
    image: Any,
    size: int | Sequence[int] | None = None,
    *,
    channel_axis: int | None = None,
    diameter: float = 0.0,
    spacing: Any = 1.0,
    nodes: int | Sequence[int] | None = None,
) -> Any:
    """The PSF that the stars or beads in a picture or a stack show.

    It removes the ground, and leaves out clipped points, clumps, galaxies, hot pixels and NaN. The
    rest are aligned between pixels and combined, each without its neighbours. With no points it
    raises a `ValueError`, and with only a few it warns.

    Args:
        image: With 2 or 3 spatial axes, and values that are linear in the light.
        size: The PSF's, along all axes or each. The default is some times its width.
        channel_axis: The axis of the colour channels, if there is one. They share the PSF.
        diameter: That of the beads, which is then taken out of the PSF.
        spacing: The size of a voxel in the unit of `diameter`, along all axes or each.
        nodes: Return a `VaryingBlur` with so many, along all axes or each, for a frame like this
            one. The PSF may then change over the frame as a polynomial of up to the second degree.

    Returns:
        A centred PSF that sums to one: a tensor for a tensor, and otherwise a NumPy array. With
        `nodes`, a `VaryingBlur`.

    Examples:
        >>> import torch, torch_admm as ta
        >>> sky = torch.zeros(1, 1, 120, 120)
        >>> sky[..., 20::27, 20::27] = 1e4
        >>> stars = torch.poisson(ta.Blur(ta.psf.moffat(21, 3.0))(sky) + 50)[0, 0]
        >>> ta.psf.from_points(stars, 21).shape
        torch.Size([21, 21])
    """
    # SciPy takes a moment to load, which the other PSFs are spared.
    from ._points.measuring import measured
    from ._points.sky import sky_of

    values = _grey(image, channel_axis)
    rank = values.ndim
    sizes, counts = (
        None if v is None else _along_each(name, v, rank)
        for name, v in (("size", size), ("nodes", nodes))
    )
    if sizes and any(size > 2 * length for size, length in zip(sizes, values.shape, strict=True)):
        raise ValueError(
            f"size must be at most twice the image's {values.shape}, which shows no more of a "
            f"point, got {size!r}; lower it, or leave it out"
        )
    if counts and any(count > length for count, length in zip(counts, values.shape, strict=True)):
        raise ValueError(
            f"nodes must be at most the image's {values.shape}, got {nodes!r}; lower it"
        )
    diameters = _in_pixels(diameter, spacing, rank)
    sky = sky_of(values, np.isfinite(values))
    found = measured(sky, sizes, 0, [])
    if found is None:
        raise ValueError(
            f"image of shape {values.shape} shows no bright, separate points of one shape; give "
            "one of stars or beads that are not clipped, or for a photograph use estimate_psf"
        )
    if found.number < _FEW:
        checks.warn(
            f"the PSF comes from only {found.number} point(s), so a clump or a galaxy may have "
            "passed for one; look at it, or give a picture with more",
            UserWarning,
        )
    if counts is None:
        return _like(found.psf_at([0] * rank, diameters), image)
    axes = [axis for axis, count in enumerate(counts) if count > 1]
    degree = max(
        d
        for d in range(_MOST_DEGREE + 1)
        if d == 0 or _PER_TERM * math.comb(d + len(axes), d) <= found.number
    )
    if axes and not degree:
        raise ValueError(
            f"nodes={nodes!r} needs at least {_PER_TERM * (len(axes) + 1)} points, got "
            f"{found.number}; leave it out, or give 1 along an axis where the PSF does not change"
        )
    found = measured(sky, sizes, degree, axes) or found
    lines = [
        np.linspace(0, length - 1, count)
        for length, count in zip(values.shape, counts, strict=True)
    ]
    places = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, rank)
    psfs = np.array([found.psf_at(place, diameters) for place in places])
    return VaryingBlur(_like(psfs.reshape(*counts, *psfs.shape[1:]), image), "unknown")


def _grey(image: Any, channel_axis: int | None) -> np.ndarray:
    values = checks.real_tensor("image", image).detach().cpu().double().numpy()
    values = (
        np.where(np.ma.getmaskarray(image), np.nan, values) if np.ma.is_masked(image) else values
    )
    if channel_axis is not None and channel_axis not in range(-values.ndim, values.ndim):
        raise ValueError(
            f"channel_axis must be None or an axis of the image, of shape {values.shape}, got "
            f"{channel_axis!r}"
        )
    grey = values if channel_axis is None else values.mean(channel_axis)
    if grey.ndim not in (2, 3) or min(grey.shape[-2:]) < 5 or not np.isfinite(grey).any():
        raise ValueError(
            f"image must be a picture or a stack with finite values, got shape {values.shape}; "
            "for a colour image pass channel_axis"
        )
    return grey


def _along_each(name: str, value: Any, rank: int) -> tuple[int, ...]:
    return checks.shape(name, [value] * rank if np.ndim(value) == 0 else value, rank)


def _in_pixels(diameter: Any, spacing: Any, rank: int) -> np.ndarray | None:
    steps = [spacing] * rank if np.ndim(spacing) == 0 else list(spacing)
    if len(steps) != rank:
        raise ValueError(
            f"spacing must be one size, or one for each of {rank} axes, got {spacing!r}; give them "
            "in the order of the image's axes"
        )
    length = checks.number("diameter", diameter, or_equal=True)
    return np.array([length / checks.number("spacing", step) for step in steps]) if length else None


def _like(values: np.ndarray, image: Any) -> Any:
    if not isinstance(image, Tensor):
        return values
    return (
        torch.from_numpy(values)
        .to(torch.promote_types(image.dtype, torch.float32))
        .to(image.device)
    )
