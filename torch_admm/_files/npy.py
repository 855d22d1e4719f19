"""NumPy's .npy, never unpickled."""

import math
from typing import IO, BinaryIO

import numpy as np
from numpy.lib import format as npy

from .pages import pages_of
from .picture import Picture, check_size, to_samples

# The format names no axes. A last one that is no longer than this is taken as channels.
MOST_CHANNELS = 4


def read_npy(file: BinaryIO, max_megapixels: float) -> Picture:
    return as_picture(read_array(file, max_megapixels))


def write_npy(file: BinaryIO, picture: Picture) -> None:
    if isinstance(picture.pixels, np.ndarray):
        np.save(file, to_samples(picture)[0], allow_pickle=False)
        return
    layout = {"descr": npy.dtype_to_descr(picture.dtype), "fortran_order": False}
    npy.write_array_header_1_0(file, {**layout, "shape": picture.pixels.shape})
    file.writelines(page.tobytes() for page in pages_of(picture))


def header_of(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    major, _ = npy.read_magic(file)
    shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
    return shape, dtype


def read_array(file: BinaryIO, max_megapixels: float) -> np.ndarray:
    shape, dtype = header_of(file)
    if dtype.kind not in "biuf":
        raise ValueError(f"it holds {dtype} values, not real numbers; save a numeric array")
    check_size(math.prod(shape[: len(shape) - _has_channels(shape)]), max_megapixels)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def as_picture(pixels: np.ndarray) -> Picture:
    channels = _has_channels(pixels.shape)
    rank = pixels.ndim - channels
    if not 1 <= rank <= 3:
        raise ValueError(
            f"its shape {pixels.shape} is not a signal, image or volume with at most "
            f"{MOST_CHANNELS} channels last; save it as a TIFF that names its axes"
        )
    dtype = np.dtype(np.uint8) if pixels.dtype.kind == "b" else pixels.dtype.newbyteorder("=")
    colour = "rgb" if channels and pixels.shape[-1] == 3 else "grey"
    axes = "ZYX"[-rank:] + ("S" if colour == "rgb" else "C") * channels
    return Picture(pixels.astype(dtype, copy=False), axes, dtype, colour)


def _has_channels(shape: tuple[int, ...]) -> bool:
    return len(shape) >= 3 and shape[-1] <= MOST_CHANNELS
