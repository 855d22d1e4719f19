"""Between the real FFT X of an array of even width, and the complex FFT Z of its pairs.

With z[m] = x[2m] + i·x[2m+1] and M pairs to a row, each is made from the other as
out[k] ∝ (u + v) + t[k]·(u − v), where u = own[k], v = conj(mirror[M − k]), and `mirror` is the
row of negated frequencies. Rows are interleaved; `twiddles` is t as a real and an imaginary row.
"""

import functools

import numpy as np
from numba import prange
from numpy import ndarray as Array

from .simd import lanes, load, load_complex, reverse, store_complex
from .threads import kernel, leaf, parallel


@functools.lru_cache(maxsize=64)
def twiddles(width: int, real: np.dtype) -> Array:
    """t for making X. Making Z takes its conjugate."""
    t = -1j * np.exp(-2j * np.pi * np.arange(width // 2) / width)
    return np.array([t.real, t.imag], real)


@leaf
def _combine(own: Array, mirror: Array, t: Array, sign: int, scale: float, out: Array) -> None:
    step, pairs = lanes(out), t.shape[1]
    for k in range(0, pairs, step):
        ur, ui = load_complex(own, 2 * k)
        vr, vi = load_complex(mirror, 2 * (pairs - k - step + 1))
        vr, vi = reverse(vr), reverse(vi)
        tr, ti, dr, di = load(t[0], k), sign * load(t[1], k), ur - vr, ui + vi
        real, imaginary = ur + vr + tr * dr - ti * di, ui - vi + tr * di + ti * dr
        store_complex(out, 2 * k, scale * real, scale * imaginary)


@leaf
def unpack(own: Array, mirror: Array, t: Array, X: Array) -> None:
    _combine(own, mirror, t, 1, 0.5, X)
    # Z has no column M: it is column 0 again.
    even_r, even_i = (own[0] + mirror[0]) / 2, (own[1] - mirror[1]) / 2
    odd_r, odd_i = (own[1] + mirror[1]) / 2, (mirror[0] - own[0]) / 2
    X[0], X[1], X[-2], X[-1] = even_r + odd_r, even_i + odd_i, even_r - odd_r, even_i - odd_i


@leaf
def pack(own: Array, mirror: Array, t: Array, scale: float, edge_scale: float, Z: Array) -> None:
    _combine(own, mirror, t, -1, scale, Z)
    # As irfft does, use only the Hermitian part of the two columns that mirror themselves.
    first_r, first_i = own[0] + mirror[0], own[1] - mirror[1]
    last_r, last_i = own[-2] + mirror[-2], own[-1] - mirror[-1]
    Z[0] = edge_scale / 2 * (first_r + last_r - first_i + last_i)
    Z[1] = edge_scale / 2 * (first_i + last_i + first_r - last_r)


@leaf
def mirror_of(row: int, rows: int, height: int) -> int:
    """Among `rows` = depth · height, the one whose two frequencies are negated."""
    if height == rows:
        return rows - row if row else 0
    return -(row // height) % (rows // height) * height + -row % height


@kernel
def convert(part: int, parts: int, arguments: tuple) -> None:
    """Arrays are (planes, rows, values). The wider of the two is X."""
    source, t, scale, edge_scale, height, out = arguments
    planes, rows, _ = out.shape
    for index in range(planes * rows * part // parts, planes * rows * (part + 1) // parts):
        plane, row = divmod(index, rows)
        own, mirror = source[plane, row], source[plane, mirror_of(row, rows, height)]
        if out.shape[2] > source.shape[2]:
            unpack(own, mirror, t, out[plane, row])
        else:
            pack(own, mirror, t, scale, edge_scale, out[plane, row])


@parallel
def convert_threaded(parts: int, arguments: tuple) -> None:
    for part in prange(parts):
        convert(np.int64(part), parts, arguments)
