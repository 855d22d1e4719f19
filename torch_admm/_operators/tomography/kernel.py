"""The products of a large scanner on the CPU. Importing this needs Numba."""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import torch
from torch import Tensor

from .geometry import MARGIN

# Left to Python, the loops would be far slower than plain torch.
IS_COMPILED = not numba.config.DISABLE_JIT
# A place is a whole number of these parts of a pixel, so that a step along a ray is one addition.
_BITS = 40
_ONE = 2**_BITS


@numba.njit(nogil=True, fastmath=True, error_model="numpy")
def _trace(rays: np.ndarray, side: int, lines: np.ndarray, sums: np.ndarray, adjoint: bool) -> None:
    width, unit = side + MARGIN, lines.dtype.type(1 / _ONE)
    for ray in range(len(sums)):
        first, slope, length = rays[0, ray], rays[1, ray], rays[2, ray]
        # Only between these lines does the ray touch a pixel.
        slope = slope if abs(slope) > 1 / _ONE else 1 / _ONE
        one, other = -first / slope, (side + 1 - first) / slope
        begin = int(np.ceil(min(max(min(one, other), 0), side)))
        end = int(np.ceil(min(max(max(one, other), 0), side)))
        within = lines[(int(rays[3, ray]) * side + begin) * width :]
        place = np.int64(max(first + slope * begin, 0.0) * _ONE)
        step = np.int64(slope * _ONE) + width * _ONE
        value = lines.dtype.type(sums[ray] * length if adjoint else 0)
        for _ in range(end - begin):
            before, share = np.uint64(place >> _BITS), lines.dtype.type(place & (_ONE - 1)) * unit
            after = before + np.uint64(1)
            if adjoint:
                within[before] += value - share * value
                within[after] += share * value
            else:
                value += within[before] + share * (within[after] - within[before])
            place += step
        if not adjoint:
            sums[ray] = value * length


def traced(rays: np.ndarray, side: int, values: Tensor, *, adjoint: bool) -> Tensor:
    """Take each row of lines to its sums along the rays, or back. Threads share out the rays."""
    threads, count = torch.get_num_threads(), rays.shape[1]
    parts = [slice(count * i // threads, count * (i + 1) // threads) for i in range(threads)]
    shares = [rays[:, part].copy() for part in parts]
    result = values.new_empty((len(values), 2 * side * (side + MARGIN) if adjoint else count))
    with ThreadPoolExecutor(threads) as pool:
        for given, wanted in zip(values.contiguous().numpy(), result.numpy(), strict=True):
            lines = np.zeros((threads, len(wanted)), given.dtype) if adjoint else [given] * threads
            sums = [(given if adjoint else wanted)[part] for part in parts]
            list(pool.map(_trace, shares, [side] * threads, lines, sums, [adjoint] * threads))
            if adjoint:
                np.sum(lines, 0, out=wanted)
    return result
