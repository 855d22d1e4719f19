"""The y- and μ-updates of a filter-bank prior, with q = Wᵀ(ρ₂y − μ), in one pass.

x and q are (B, C, depth, height, width); y and μ have a band axis after B. `constants` holds the
relaxation and the two ends of the box.
"""

import numpy as np
from numba import prange
from numpy import ndarray as Array

from .rows import analyse, locate, share, synthesise
from .threads import kernel, leaf


@leaf
def gather(
    Wx: Array, y: Array, mu: Array, rho2: float, relaxation: float, v: Array, length: Array
) -> None:
    """v = ρ₂Wx + μ, over-relaxed, and its square added to `length`."""
    if relaxation == 1:
        for i in range(v.size):
            value = rho2 * Wx[i] + mu[i]
            v[i] = value
            length[i] += value * value
    else:
        for i in range(v.size):
            value = rho2 * (y[i] + relaxation * (Wx[i] - y[i])) + mu[i]
            v[i] = value
            length[i] += value * value


@leaf
def _to_shrinkage(length: Array, weight: float, stiffness: float) -> None:
    """Turn |v|² into the factor that makes v into y."""
    zero = weight - weight
    for i in range(length.size):
        norm = np.sqrt(length[i])
        length[i] = zero if norm <= weight else (norm - weight) / (norm * stiffness)


@leaf
def _store(
    Wx: Array, v: Array, new: Array, rho2: float, next_rho2: float, y: Array, mu: Array, z: Array
) -> tuple[float, float]:
    """Overwrite y and μ, put ρ₂y − μ in z, and return the row's ‖Wx − y‖² and ‖Δy‖²."""
    s = dy = rho2 - rho2
    for i in range(v.size):
        value = new[i] * v[i]
        gap, change, multiplier = Wx[i] - value, value - y[i], v[i] - rho2 * value
        y[i], mu[i], z[i] = value, multiplier, next_rho2 * value - multiplier
        s += gap * gap
        dy += change * change
    return s, dy


@leaf
def _store_box(
    Wx: Array, v: Array, box: Array, rho2: float, next_rho2: float, y: Array, mu: Array, z: Array
) -> tuple[float, float]:
    low, high = box[1], box[2]
    s = dy = rho2 - rho2
    for i in range(v.size):
        free = v[i] / rho2
        value = low if free < low else high if free > high else free
        gap, change, multiplier = Wx[i] - value, value - y[i], rho2 * (free - value)
        y[i], mu[i], z[i] = value, multiplier, next_rho2 * value - multiplier
        s += gap * gap
        dy += change * change
    return s, dy


@kernel(_nrt=False)
def _sweep(
    part: int, parts: int, colour: int, inputs: tuple, outputs: tuple, scratch: tuple
) -> None:
    x, y, mu, rho2, next_rho2, nu, weights, constants, table, coefficients = inputs
    new_y, new_mu, q, norms = outputs
    Wx, v, lengths, lines, total = scratch
    bands, halo, box = table[0, 0], table[0, 1], table[0, 4]
    in_place = new_y.ctypes.data == y.ctypes.data
    for item in share(part, parts, colour, x.shape, table):
        n, first, slab, top, bottom = locate(item, colour, x.shape, table)
        s = dy = 0.0
        for z in range(top, bottom):
            for h in range(x.shape[3]):
                lengths[:] = 0
                for j in range(Wx.shape[0]):
                    c = first + j
                    analyse(x[n, c], z, h, table, coefficients, lines[0], Wx[j])
                    for k in range(bands):
                        old, length = y[n, k, c, z, h], lengths[table[1 + k, 4]]
                        gather(
                            Wx[j, k], old, mu[n, k, c, z, h], rho2[n], constants[0], v[j, k], length
                        )
                for group in range(weights.size):
                    _to_shrinkage(lengths[group], weights[group], rho2[n] + nu[n])
                for j in range(Wx.shape[0]):
                    c = first + j
                    for k in range(bands):
                        row, old = new_y[n, k, c, z, h], y[n, k, c, z, h]
                        if not in_place:
                            for i in range(row.size):
                                row[i] = old[i]
                        rest = (rho2[n], next_rho2[n], row, new_mu[n, k, c, z, h], lines[k, halo:])
                        if box and k == bands - 1:
                            gap, change = _store_box(Wx[j, k], v[j, k], constants, *rest)
                        else:
                            gap, change = _store(Wx[j, k], v[j, k], lengths[table[1 + k, 4]], *rest)
                        s, dy = s + gap, dy + change
                    synthesise(lines, z, h, table, coefficients, total, q[n, c])
        norms[0, n, first, slab], norms[1, n, first, slab] = s, dy


@kernel
def workspace(x: Array, weights: Array, table: Array) -> tuple:
    """One thread's rows: Wx, v, a value per group, a line per band, and a sum."""
    width, bands = x.shape[4], table[0, 0]
    block = (x.shape[1] if table[0, 3] else 1, bands, width)
    return (
        np.empty(block, x.dtype),
        np.empty(block, x.dtype),
        np.empty((weights.size + table[0, 4], width), x.dtype),
        np.empty((bands, width + 2 * table[0, 1]), x.dtype),
        np.empty(width, x.dtype),
    )


@kernel
def _round(part: int, parts: int, colour: int, *arrays: Array) -> None:
    _sweep(
        part, parts, colour, arrays[:10], arrays[10:], workspace(arrays[0], arrays[6], arrays[8])
    )


@kernel
def forward(part: int, parts: int, *arrays: Array) -> None:
    """Takes the `inputs` and `outputs` of `_sweep`. q must be zero; y and μ may be their own output."""
    for colour in range(2):
        _round(part, parts, colour, *arrays)


@kernel(parallel=True)
def forward_parallel(parts: int, *arrays: Array) -> None:
    for colour in range(2):
        for part in prange(parts):
            _round(np.int64(part), parts, colour, *arrays)
