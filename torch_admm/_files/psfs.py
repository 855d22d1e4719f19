"""A PSF from a short description or from a file."""

import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .. import psf as builders
from .._common.public import public
from .images import read_image
from .suffixes import FORMATS, MAX_MEGAPIXELS
from .tables import MAX_BYTES, parse_table

# Each with its usage, and its width given its first number.
_SHAPES = {
    "motion": ("motion:LENGTH,ANGLE", builders.motion, 1),
    "gaussian": (
        "gaussian:SIGMA",
        lambda s: builders.gaussian(2 * int(4 * abs(s) + 0.5) + 1, s),
        8,
    ),
    "disk": ("disk:RADIUS", builders.disk, 2),
}
_LARGEST_WIDTH = 4096


@public
def read_psf(source: str | os.PathLike, *, max_megapixels: float = MAX_MEGAPIXELS) -> Tensor:
    """A float64 PSF that sums to one.

    `source` is "motion:LENGTH,ANGLE", "gaussian:SIGMA", "disk:RADIUS", or the path of an image,
    a TIFF stack, a .npy file or a text table. A grey PSF saved in colour comes back grey; one
    whose channels differ keeps them on its last axis, each summing to one.
    """
    return read_psf_with_channels(source, max_megapixels)[0]


def read_psf_with_channels(source: str | os.PathLike, max_megapixels: float) -> tuple[Tensor, bool]:
    """The PSF, and whether its last axis is channels."""
    name, colon, numbers = os.fspath(source).partition(":")
    if colon and name.lower() in _SHAPES:
        return _described(name.lower(), numbers), False
    if not Path(source).is_file():
        usages = ", ".join(usage for usage, _, _ in _SHAPES.values())
        raise FileNotFoundError(
            f"psf must be {usages} or an existing file, got {os.fspath(source)!r}"
        )
    values = _stored(Path(source), max_megapixels)
    mass = values.sum(tuple(range(values.ndim - 1)))
    if not (np.isfinite(mass) & (mass > 0)).all():
        raise ValueError(f"{source}: a PSF must be finite with a positive sum, got {mass.tolist()}")
    psf = torch.from_numpy(values / mass)
    return (psf, True) if len(mass) > 1 else (psf[..., 0], False)


def _described(name: str, numbers: str) -> Tensor:
    usage, build, width = _SHAPES[name]
    try:
        values = [float(number) for number in numbers.split(",")]
    except ValueError:
        values = []
    if len(values) != usage.count(",") + 1 or not 0 < values[0] * width <= _LARGEST_WIDTH:
        raise ValueError(
            f"psf must be {usage}, with a positive size and at most {_LARGEST_WIDTH} pixels "
            f"across, got '{name}:{numbers}'"
        )
    return build(*values)  # type: ignore[operator]


def _stored(path: Path, max_megapixels: float) -> np.ndarray:
    """The values, with channels last."""
    if path.suffix.lower() not in FORMATS:
        try:
            if (size := path.stat().st_size) > MAX_BYTES:
                raise ValueError(
                    f"it has {size / 1e6:,.0f} MB, over the limit of {MAX_BYTES / 1e6:g} MB for a "
                    "text table; crop the PSF, or save it as .npy"
                )
            data = path.read_bytes()
            if b"\0" in data[2:200] and b"\0" not in data[:4]:
                raise ValueError("it is not a text table, PNG, JPEG, TIFF or .npy file; convert it")
            return parse_table(data)[..., None]
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
    picture = read_image(path, max_megapixels=max_megapixels)
    values, axis = picture.pixels.astype(np.float64), picture.channel_axis
    if path.suffix.lower() == ".npy" and values.shape[-1] <= 4 and min(values.shape[:2]) <= 4:
        axis = None  # A small 3-D kernel, not a colour image.
    values = values[..., None] if axis is None else np.moveaxis(values, axis, -1)
    if picture.metadata.get("inverted") or picture.colour == "cmyk":
        raise ValueError(f"{path}: it stores ink, not light; save the PSF as white on black")
    if picture.alpha is not None:
        values = values * picture.alpha[..., :1]
    return values[..., :1] if (values == values[..., :1]).all() else values
