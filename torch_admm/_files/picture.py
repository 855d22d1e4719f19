"""An image with everything that must survive its deblurring."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._common.integers import rounded


class Scaling(NamedTuple):
    """A file stores each value as (value − zero) / step, and a missing one as `blank`."""

    dtype: np.dtype
    step: float
    zero: float
    blank: int | None


@dataclass(frozen=True)
class Picture:
    """An image with what its file said about it, as `read_image` returns it.

    Use `dataclasses.replace` to put in new pixels.

    Attributes:
        pixels: On the file's own scale, upright, and without alpha.
        axes: A letter for each axis of `pixels`: X, Y and Z for space, S for a pixel's colour
            samples, C for separate channels, and T, R (positions) or any other for separate images.
        dtype: The type in which the pixels are stored.
        colour: "grey", "rgb" or "cmyk".
        alpha: Alpha and any other extra samples, along a last axis.
        icc_profile: The colour profile.
        spacing: The voxel size along Z, Y and X, in one unit, if the file gives it.
        metadata: What else each format's writer puts back. Its layout may change.

    Examples:
        >>> import numpy as np, torch_admm as ta
        >>> picture = ta.Picture(np.zeros((4, 6, 3)), "YXS", np.dtype("uint8"), "rgb")
        >>> picture.white, picture.channel_axis
        (255.0, 2)
    """

    pixels: np.ndarray
    axes: str
    dtype: np.dtype
    colour: str = "grey"
    alpha: np.ndarray | None = None
    icc_profile: bytes | None = None
    spacing: tuple[float, float, float] | None = None
    metadata: dict[str, Any] = field(default_factory=dict)

    @property
    def channel_axis(self) -> int | None:
        """Return the axis to pass to `deconvolve`, if there is one."""
        return next((self.axes.index(letter) for letter in "SC" if letter in self.axes), None)

    @property
    def white(self) -> float:
        """Return the largest value of an integer dtype, and 1 for floats."""
        return float(np.iinfo(self.dtype).max) if np.dtype(self.dtype).kind in "iu" else 1.0

    def as_float(self) -> Self:
        """Have it stored as floats on the same scale, so that nothing is rounded or clipped."""
        metadata = {name: value for name, value in self.metadata.items() if name != "scaling"}
        dtype = np.dtype(np.float64 if np.dtype(self.dtype).itemsize > 4 else np.float32)
        alpha = None if self.alpha is None else self.alpha.astype(dtype)
        return replace(self, dtype=dtype, alpha=alpha, metadata=metadata)


def from_samples(samples: np.ndarray, axes: str, colour: str, **details: Any) -> Picture:
    """Make a picture from samples whose last axis, if it is S, may go on past the colours."""
    alpha = None
    if axes.endswith("S"):
        count = {"grey": 1, "rgb": 3, "cmyk": 4}[colour]
        alpha = samples[..., count:] if samples.shape[-1] > count else None
        samples, axes = (samples[..., :count], axes) if count > 1 else (samples[..., 0], axes[:-1])
    dtype = samples.dtype.newbyteorder("=")
    return Picture(samples.astype(dtype, copy=False), axes, dtype, colour, alpha, **details)


def to_samples(picture: Picture) -> tuple[np.ndarray, str]:
    """Return the values to store, with alpha, and their axes. Integers are rounded and clipped."""
    pixels, dtype = np.asarray(picture.pixels), np.dtype(picture.dtype)
    if pixels.ndim != len(picture.axes):
        raise ValueError(f"pixels of shape {pixels.shape} do not fit the axes {picture.axes!r}")
    stored = np.empty(pixels.shape, dtype)
    limits = np.iinfo(dtype) if dtype.kind in "iu" else np.finfo(dtype)
    # Piece by piece, for a photograph's worth of temporaries is hundreds of megabytes.
    step = max(1, 2**22 // max(1, math.prod(pixels.shape[1:])))
    for start in range(0, len(pixels), step):
        piece = pixels[start : start + step]
        if piece.dtype != dtype and dtype.kind in "iu":
            if not np.isfinite(piece).all():
                raise ValueError(f"pixels hold NaN or infinity, which {dtype} cannot; replace them")
            piece = rounded(piece, dtype)
        elif piece.dtype != dtype:
            piece = piece.astype(np.float64).clip(limits.min, limits.max)
        stored[start : start + step] = piece
    if picture.alpha is None:
        return stored, picture.axes
    if not picture.axes.endswith("S"):
        return np.concatenate([stored[..., None], picture.alpha], -1), picture.axes + "S"
    return np.concatenate([stored, picture.alpha], -1), picture.axes


def on_full_range(samples: np.ndarray, white: int) -> np.ndarray:
    """Stretch values from 0 to `white` onto the whole range of 8 or 16 bits."""
    dtype = np.uint8 if white < 256 else np.uint16
    if white == np.iinfo(dtype).max:
        return samples.astype(dtype, copy=False)
    levels = np.linspace(0, np.iinfo(dtype).max, white + 1).round().astype(dtype)
    return levels[np.minimum(samples.astype(dtype), white)]


def upright(samples: np.ndarray, axes: str, orientation: int) -> np.ndarray:
    """Apply an EXIF orientation."""
    if orientation not in range(2, 9):
        return samples
    y, x = axes.index("Y"), axes.index("X")
    flips = {2: (x,), 3: (y, x), 4: (y,), 5: (), 6: (x,), 7: (y, x), 8: (y,)}[orientation]
    return np.flip(samples.swapaxes(y, x) if orientation > 4 else samples, flips)


def check_size(pixels: int, max_megapixels: float) -> None:
    if pixels > 1e6 * max_megapixels:
        found, limit = (
            np.format_float_positional(value, 4, fractional=False, trim="-")
            for value in (pixels / 1e6, max_megapixels)
        )
        raise ValueError(
            f"it has {found} megapixels, over the limit of {limit}; raise "
            "it with --max-megapixels, or max_megapixels in Python"
        )


def chosen_of(count: int, series: int | None) -> int:
    """Choose which of a file's images to read."""
    if (series or 0) >= count:
        raise ValueError(f"it holds {count} image(s), so series must be under that, got {series}")
    return series or 0
