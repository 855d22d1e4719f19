"""`shrink.forward` for isotropic TV in 2-D and 3-D, the usual case, with a pixel kept in registers."""

import numpy as np
from numba import prange

from .rows import locate, share
from .shrink import clamped, relaxed
from .simd import Vector, add_up, counting, if_at_most, lanes, load, shift_in, sqrt, store, zeros
from .threads import kernel, leaf, parallel


@leaf
def _pull(i: int, Wx: Vector, band: tuple, rho2: float, relaxation: float) -> tuple[Vector, Vector]:
    """v and the old y."""
    y = load(band[0], i)
    return rho2 * relaxed(Wx, y, relaxation) + load(band[1], i), y


@leaf
def _push(
    i: int, Wx: Vector, pulled: tuple, y: Vector, band: tuple, rho: tuple, norms: tuple
) -> tuple[Vector, tuple]:
    """Store y and μ. Returns ρ₂y − μ, and the norms so far."""
    mu, gap, change = pulled[0] - rho[0] * y, Wx - y, y - pulled[1]
    store(band[2], i, y)
    store(band[3], i, mu)
    return rho[1] * y - mu, (norms[0] + gap * gap, norms[1] + change * change)


@kernel
def forward(part: int, parts: int, arguments: tuple) -> None:
    x, y, mu, rho2s, next_rho2s, nu, weights, constants, table, coefficients = arguments[:10]
    new_y, new_mu, q, totals, _ = arguments[10:]
    depth, height, width = x.shape[2:]
    rank, step, relaxation = table[0, 0] - table[0, 4], lanes(nu), constants[0]
    # The second tap of a difference is 1 / spacing.
    per_z, per_h = coefficients[table[1, 0] + 1], coefficients[table[2, 0] + 1]
    per_w, box_gain = coefficients[table[rank, 2] + 1], coefficients[table[table[0, 0], 2]]
    last_lane = if_at_most(counting(nu), (width - 1) % step - 1, 0, 1)
    last_lane = if_at_most(counting(nu), (width - 1) % step, last_lane, 0)
    for item in share(part, parts, x.shape, table):
        n, c, slab, top, bottom = locate(item, x.shape, table)
        rho, weight, stiffness = (rho2s[n], next_rho2s[n]), weights[0], rho2s[n] + nu[n]
        s_total = dy_total = 0.0
        for z in range(top, bottom):
            z1 = z + 1 if z + 1 < depth else 0
            for h in range(height):
                h1 = h + 1 if h + 1 < height else 0
                here, deeper, lower = x[n, c, z, h], x[n, c, z1, h], x[n, c, z, h1]
                q_here, q_deeper, q_lower = q[n, c, z, h], q[n, c, z1, h], q[n, c, z, h1]
                at = (n, 0, c, z, h)
                Z = (y[at], mu[at], new_y[at], new_mu[at])
                at = (n, 1, c, z, h)
                H = (y[at], mu[at], new_y[at], new_mu[at])
                at = (n, rank - 1, c, z, h)
                W = (y[at], mu[at], new_y[at], new_mu[at])
                before = zeros(nu)
                norms = (before, before)
                for i in range(0, width, step):
                    centre, right = load(here, i), load(here, i + 1)
                    if i + step >= width:
                        right = right + last_lane * here[0]
                    dz, dw = per_z * (load(deeper, i) - centre), per_w * (right - centre)
                    vz, vw = (
                        _pull(i, dz, Z, rho[0], relaxation),
                        _pull(i, dw, W, rho[0], relaxation),
                    )
                    squared, dh, vh = vz[0] * vz[0] + vw[0] * vw[0], dz, vz
                    if rank == 3:
                        dh = per_h * (load(lower, i) - centre)
                        vh = _pull(i, dh, H, rho[0], relaxation)
                        squared = squared + vh[0] * vh[0]
                    norm = sqrt(squared)
                    factor = if_at_most(norm, weight, 0, (norm - weight) / (norm * stiffness))
                    uz, norms = _push(i, dz, vz, factor * vz[0], Z, rho, norms)
                    uw, norms = _push(i, dw, vw, factor * vw[0], W, rho, norms)
                    store(q_deeper, i, load(q_deeper, i) + per_z * uz)
                    own, before = per_w * (shift_in(before, uw) - uw) - per_z * uz, uw
                    if rank == 3:
                        uh, norms = _push(i, dh, vh, factor * vh[0], H, rho, norms)
                        store(q_lower, i, load(q_lower, i) + per_h * uh)
                        own = own - per_h * uh
                    store(q_here, i, load(q_here, i) + own)
                q_here[0] += per_w * add_up(last_lane * before)
                if table[0, 4]:
                    at = (n, rank, c, z, h)
                    box = (y[at], mu[at], new_y[at], new_mu[at])
                    for i in range(0, width, step):
                        Wx = box_gain * load(here, i)
                        v = _pull(i, Wx, box, rho[0], relaxation)
                        inside = clamped(i, width, v[0] / rho[0], constants)
                        u, norms = _push(i, Wx, v, inside, box, rho, norms)
                        store(q_here, i, load(q_here, i) + box_gain * u)
                s_total, dy_total = s_total + add_up(norms[0]), dy_total + add_up(norms[1])
        totals[0, n, c, slab], totals[1, n, c, slab] = s_total, dy_total


@parallel
def forward_threaded(parts: int, arguments: tuple) -> None:
    for turn in range(2):
        for part in prange(parts):
            forward(turn * parts + np.int64(part), parts, arguments)
