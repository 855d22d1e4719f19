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


def zeros(shape: Sequence[int], like: Tensor) -> Tensor:
    """`like.new_zeros(shape)`."""
    return _from_numpy(shape, like) if _gains(shape, like) else like.new_zeros(shape)


def empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """`like.new_empty(shape)`."""
    return _from_numpy(shape, like) if _gains(shape, like) else like.new_empty(shape)


def _gains(shape: Sequence[int], like: Tensor) -> bool:
    is_plain = readable(like) and type(like) is Tensor and like.device.type == "cpu"
    return is_plain and math.prod(shape) * like.itemsize >= _LARGE


def _from_numpy(shape: Sequence[int], like: Tensor) -> Tensor:
    """Such memory comes straight from the system, which has zeroed it already."""
    size = math.prod(shape) * like.itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return torch.from_numpy(memory[start : start + size]).view(like.dtype).view(*shape).detach()
