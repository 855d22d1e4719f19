"""Storing a result as integers."""

import numpy as np

# Ringing at a white edge passes the range by a little, and is better clipped. A photograph's
# highlights are meant to end at white, so 8 bits get more room.
_HARMLESS, _HARMLESS_IN_8_BITS = 0.05, 0.5


def harmless_share(dtype: np.dtype) -> float:
    """Return the share of a type's range by which values may pass it with no warning."""
    return _HARMLESS_IN_8_BITS if dtype.itemsize == 1 else _HARMLESS


def rounded(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Round values to an integer type, and clip them to its range."""
    limits = np.iinfo(dtype)
    # The largest 64-bit integers round up as floats, and would wrap.
    top = np.nextafter(float(limits.max), 0) if dtype.itemsize == 8 else limits.max
    return np.rint(values, dtype=np.float64).clip(limits.min, top).astype(dtype)
