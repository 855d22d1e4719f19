"""NumPy's .npy, never unpickled."""

import math
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from .picture import Picture, check_size, to_samples


def read_npy(file: BinaryIO, max_megapixels: float) -> Picture:
    major, _ = npy.read_magic(file)
    shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(file)
    if dtype.kind not in "biuf":
        raise ValueError(f"it holds {dtype} values, not real numbers; save a numeric array")
    # The format names no axes. A short last one is taken as channels.
    channels = len(shape) >= 3 and shape[-1] <= 4
    rank = len(shape) - channels
    if not 1 <= rank <= 3:
        raise ValueError(
            f"its shape {shape} is not a signal, image or volume with at most 4 channels last; "
            "save it as a TIFF that names its axes"
        )
    check_size(math.prod(shape[:rank]), max_megapixels)
    file.seek(0)
    pixels = npy.read_array(file, allow_pickle=False)
    dtype = np.dtype(np.uint8) if dtype.kind == "b" else dtype.newbyteorder("=")
    colour = "rgb" if channels and shape[-1] == 3 else "grey"
    axes = "ZYX"[-rank:] + ("S" if colour == "rgb" else "C") * channels
    return Picture(pixels.astype(dtype, copy=False), axes, dtype, colour)


def write_npy(file: BinaryIO, picture: Picture) -> None:
    np.save(file, to_samples(picture)[0], allow_pickle=False)
