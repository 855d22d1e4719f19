"""Large CPU tensors in memory from NumPy.

Touching new memory for the first time can take longer than the arithmetic on it. NumPy asks Linux
for huge pages, which makes that several times quicker, and torch does not.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .tensors import readable

_CACHE_LINE = 64
# The C library reuses freed memory up to this many bytes, so that there is nothing to gain.
_LARGE = 2**25


def zeros(shape: Sequence[int], like: Tensor, *, uninitialised: bool = False) -> Tensor:
    """Return zeros with the dtype and device of `like`, or any values if `uninitialised`."""
    size = math.prod(shape) * like.itemsize
    if not (readable(like) and type(like) is Tensor and like.is_cpu and size >= _LARGE):
        return like.new_empty(shape) if uninitialised else like.new_zeros(shape)
    # Such memory comes straight from the system, which has zeroed it already.
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return torch.from_numpy(memory[start : start + size]).view(like.dtype).view(*shape).detach()
