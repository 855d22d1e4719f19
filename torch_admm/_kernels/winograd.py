"""A 3 × 3 convolution over many channels, by Winograd's F(4 × 4, 3 × 3).

A tile of 4 × 4 outputs needs 6 × 6 inputs. Taken as polynomials and evaluated at six points along
each axis, tile and filter multiply point by point: 36 products in place of 144 (Lavin and Gray,
2016). Images are (B, height, width, channels), and are zero outside.
"""

import numpy as np
from numpy import ndarray as Array

from .simd import lanes, load, prefetch, store, unchecked, zeros
from .threads import kernel, leaf

# The points are 0, ±NEAR, ±FAR and infinity. These lose fewer digits than the usual 1 and 2.
NEAR, FAR = 0.5**0.5, 2**0.5
TILE, SPAN = 4, 6
# The sums of six tiles fill AVX2's registers, and the points of a batch stay in the L2 cache.
GROUP, BATCH = 6, 24


def filter_points() -> Array:
    """Return the (SPAN, 3) map from a filter's taps to its values, over Lagrange's divisors."""
    points = [0, NEAR, -NEAR, FAR, -FAR]
    rows = [p ** np.arange(3) / np.prod([p - q for q in points if q != p]) for p in points]
    return np.array([*rows, [0, 0, 1]])


@leaf
def _six(row: Array, start: int, step: int) -> tuple:
    return (
        load(row, start),
        load(row, start + step),
        load(row, start + 2 * step),
        load(row, start + 3 * step),
        load(row, start + 4 * step),
        load(row, start + 5 * step),
    )


@leaf
def _store_points(d: tuple, row: Array, start: int, step: int) -> None:
    """Transform six pixels along one axis, taking NEAR · FAR to be 1."""
    near_even, near_odd = d[4] - FAR**2 * d[2], NEAR * (d[3] - FAR**2 * d[1])
    far_even, far_odd = d[4] - NEAR**2 * d[2], FAR * (d[3] - NEAR**2 * d[1])
    store(row, start, d[0] + d[4] - (NEAR**2 + FAR**2) * d[2])
    store(row, start + step, near_even + near_odd)
    store(row, start + 2 * step, near_even - near_odd)
    store(row, start + 3 * step, far_even + far_odd)
    store(row, start + 4 * step, far_even - far_odd)
    store(row, start + 5 * step, d[1] + d[5] - (NEAR**2 + FAR**2) * d[3])


@leaf
def _pixels(m: tuple) -> tuple:
    """Transform the products at the six points back to pixels, along one axis."""
    near_even, near_odd, far_even, far_odd = m[1] + m[2], m[1] - m[2], m[3] + m[4], m[3] - m[4]
    return (
        m[0] + near_even + far_even,
        NEAR * near_odd + FAR * far_odd,
        NEAR**2 * near_even + FAR**2 * far_even,
        NEAR**3 * near_odd + FAR**3 * far_odd + m[5],
    )


@leaf
def _to_points(image: Array, top: int, left: int, points: Array, spare: Array) -> None:
    """Transform a tile of (height, width · channels) into `points` of (SPAN, SPAN, channels)."""
    channels, step = points.size // SPAN**2, lanes(spare)
    out, between = unchecked((points, spare))
    for c in range(0, channels, step):
        for i in range(SPAN):
            # A load gives zeros outside its row, which is the padding.
            row = image[top + i] if 0 <= top + i < image.shape[0] else image[0, :0]
            for j in range(2, SPAN):  # What the next tile will add.
                prefetch(row, (left + TILE + j) * channels + c)
            _store_points(_six(row, left * channels + c, channels), between, i * step, SPAN * step)
        for j in range(SPAN):
            _store_points(
                _six(between, j * SPAN * step, step), out, j * channels + c, SPAN * channels
            )


@leaf
def _multiply(points: Array, first: int, point: int, filters: Array, products: Array) -> None:
    """Multiply at one point, for a group of tiles and one vector of output channels."""
    step, apart = lanes(filters), points.shape[1]
    channels = apart // SPAN**2
    x, weights, out = unchecked((points[first], filters, products[first]))
    a = b = c = d = e = f = zeros(filters)
    for channel in range(channels):
        w, at = load(weights, channel * step), point * channels + channel
        a, b, c = a + x[at] * w, b + x[at + apart] * w, c + x[at + 2 * apart] * w
        d, e, f = d + x[at + 3 * apart] * w, e + x[at + 4 * apart] * w, f + x[at + 5 * apart] * w
    for tile, total in enumerate((a, b, c, d, e, f)):
        store(out, tile * products.shape[1] + point * step, total)


@leaf
def _from_points(products: Array, out: Array, top: int, left: int, c: int, spare: Array) -> None:
    """Write one vector of channels, from the c-th, into `out` of (height, width, channels)."""
    step = lanes(spare)
    source, between = unchecked((products, spare))
    for j in range(SPAN):
        for i, pixel in enumerate(_pixels(_six(source, j * step, SPAN * step))):
            store(between, (i * SPAN + j) * step, pixel)
    for i in range(min(TILE, out.shape[0] - top)):
        for j, pixel in enumerate(_pixels(_six(between, i * SPAN * step, step))):
            if left + j < out.shape[1]:
                store(out[top + i, left + j], c, pixel)
                prefetch(out[top + i, left + j], c + 2 * TILE * out.shape[2])


@kernel
def convolve(part: int, parts: int, arguments: tuple) -> None:
    """Convolve x of (B, height, width · inputs), whose inputs fill whole vectors.

    `filters` is (vectors of outputs, SPAN², inputs · lanes). The scratch is for each thread.
    """
    x, filters, out, all_points, all_products, spares = arguments
    points, products, spare = all_points[part], all_products[part], spares[part]
    down, across = -(-out.shape[1] // TILE), -(-out.shape[2] // TILE)
    tiles = len(out) * down * across
    start, end = tiles * part // parts, tiles * (part + 1) // parts
    for first in range(start, end, BATCH):
        count = min(BATCH, end - first)
        for tile in range(count):
            line, j = divmod(first + tile, across)
            _to_points(x[line // down], line % down * TILE - 1, j * TILE - 1, points[tile], spare)
        for vector in range(len(filters)):
            for point in range(SPAN**2):
                for group in range(0, count, GROUP):
                    _multiply(points, group, point, filters[vector, point], products)
            for tile in range(count):
                line, j = divmod(first + tile, across)
                top, c = line % down * TILE, vector * lanes(spare)
                _from_points(products[tile], out[line // down], top, j * TILE, c, spare)
