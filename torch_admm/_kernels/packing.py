"""Between the real FFT X of an array of even width, and the complex FFT Z of its pairs.

With z[m] = x[2m] + i·x[2m+1] and M pairs to a row, each is made from the other as
out[k] ∝ (u + v) + t[k]·(u − v), where u = own[k], v = conj(mirror[M − k]), and `mirror` is the
row of negated frequencies. Rows are interleaved; `twiddles` is t as a real and an imaginary row.
"""

import functools

import numpy as np
from numpy import ndarray as Array

from .simd import Vector, lanes, load, load_complex, reverse, store_complex
from .threads import kernel, leaf


@functools.lru_cache(maxsize=64)
def twiddles(width: int, real: np.dtype) -> Array:
    """Return the factors t that make X. Making Z takes their conjugates."""
    t = -1j * np.exp(-2j * np.pi * np.arange(width // 2) / width)
    return np.array([t.real, t.imag], real)


@leaf
def reversed_pair(v: tuple) -> tuple:
    return reverse(v[0]), reverse(v[1])


@leaf
def butterfly(own: tuple, mirror: tuple, tr: Vector, ti: Vector, scale: float) -> tuple:
    """Convert column k of a row and column M − k of its mirror to the other form."""
    sr, si, dr, di = own[0] + mirror[0], own[1] - mirror[1], own[0] - mirror[0], own[1] + mirror[1]
    pr, pi = tr * dr - ti * di, tr * di + ti * dr
    return (scale * (sr + pr), scale * (si + pi)), (scale * (sr - pr), scale * (pi - si))


@leaf
def edges_of(own: Array, mirror: Array) -> tuple:
    """Make columns 0 and M of X from column 0 of Z, which has no column M."""
    even_r, even_i = (own[0] + mirror[0]) / 2, (own[1] - mirror[1]) / 2
    odd_r, odd_i = (own[1] + mirror[1]) / 2, (mirror[0] - own[0]) / 2
    return (even_r + odd_r, even_i + odd_i), (even_r - odd_r, even_i - odd_i)


@leaf
def pair_of_edges(first: tuple, last: tuple, scale: float) -> tuple:
    """Make column 0 of Z from columns 0 and M of X."""
    real, imaginary = (
        first[0] + last[0] - first[1] + last[1],
        first[1] + last[1] + first[0] - last[0],
    )
    return scale * real, scale * imaginary


@leaf
def mirror_of(row: int, rows: int, height: int) -> int:
    """Find, among `rows` = depth · height, the row whose two frequencies are negated."""
    if height == rows:
        return rows - row if row else 0
    return -(row // height) % (rows // height) * height + -row % height


@leaf
def leading_rows(rows: int, height: int) -> int:
    """Count the rows that have work: half of the depth, as each takes its mirror image along."""
    return (rows // height // 2 + 1) * height if height < rows else rows // 2 + 1


@kernel
def convert(part: int, parts: int, arguments: tuple) -> None:
    """Convert between Z and the wider X, as arrays of (planes, rows, values)."""
    source, t, scale, edge_scale, height, out = arguments
    planes, rows, values = out.shape
    pairs, to_pairs = t.shape[1], values < source.shape[2]
    for index in range(planes * rows * part // parts, planes * rows * (part + 1) // parts):
        plane, row = divmod(index, rows)
        own, mirror = source[plane, row], source[plane, mirror_of(row, rows, height)]
        result, step = out[plane, row], lanes(own)
        for k in range(0, pairs, step):
            behind = reversed_pair(load_complex(mirror, 2 * (pairs - k - step + 1)))
            ti = load(t[1], k) * (-1 if to_pairs else 1)
            ahead, _ = butterfly(load_complex(own, 2 * k), behind, load(t[0], k), ti, scale)
            store_complex(result, 2 * k, ahead[0], ahead[1])
        if to_pairs:
            # As irfft does, use only the Hermitian part of the columns that mirror themselves.
            first = (own[0] + mirror[0], own[1] - mirror[1])
            last = (own[-2] + mirror[-2], own[-1] - mirror[-1])
            result[0], result[1] = pair_of_edges(first, last, edge_scale / 2)
        else:
            (result[0], result[1]), (result[-2], result[-1]) = edges_of(own, mirror)
