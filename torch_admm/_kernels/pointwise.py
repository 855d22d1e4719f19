"""`DataTerm.step` with the λ-update, in one pass.

Arrays are (B, C, rows, width). Those of the term may have a batch or channel axis of size 1, and
`limit` and `saturated` have no rows where they do not apply.
"""

import numpy as np
from numba import prange
from numpy import ndarray as Array

from .simd import add_up, if_at_most, lanes, load, store, zeros
from .threads import kernel, leaf, parallel


@leaf
def _place(values: Array, at: tuple) -> tuple:
    return min(at[0], values.shape[0] - 1), min(at[1], values.shape[1] - 1), at[2]


@kernel
def forward(part: int, parts: int, arguments: tuple) -> None:
    """`excess` holds ρ₁(Ax − z) + λ, and is left holding Ax. `norms` gets ‖r‖² and ‖Δz‖²."""
    excess, z, lam, b, w, limit, saturated, rho1, ascend, norms = arguments
    batch, channels, rows, width = z.shape
    lines = batch * channels * rows
    for line in range(lines * part // parts, lines * (part + 1) // parts):
        at = line // (channels * rows), line // rows % channels, line % rows
        excess_row, z_row, lam_row = excess[at], z[at], lam[at]
        b_row, w_row = b[_place(b, at)], w[_place(w, at)]
        limit_row = limit[_place(limit, at)] if limit.size else w_row
        saturated_row = saturated[_place(saturated, at)] if saturated.size else w_row
        inverse, gain = 1 / rho1[at[0]], ascend * rho1[at[0]]
        r_norm = dz_norm = zero = zeros(z_row)
        for j in range(0, width, lanes(z_row)):
            old_z, old_lam = load(z_row, j), load(lam_row, j)
            Ax = old_z + (load(excess_row, j) - old_lam) * inverse
            r = Ax - load(b_row, j)
            if limit.size:
                high = load(limit_row, j)
                r = if_at_most(r, zero - high, zero - high, if_at_most(r, high, r, high))
            r = r * load(w_row, j)
            if saturated.size:
                most = zero - old_lam * inverse
                r = if_at_most(load(saturated_row, j), 0, r, if_at_most(r, most, r, most))
            store(excess_row, j, Ax)
            store(z_row, j, Ax - r)
            store(lam_row, j, old_lam + r * gain)
            dz = Ax - r - old_z
            r_norm, dz_norm = r_norm + r * r, dz_norm + dz * dz
        norms[0, line], norms[1, line] = add_up(r_norm), add_up(dz_norm)


@parallel
def forward_threaded(parts: int, arguments: tuple) -> None:
    for part in prange(parts):
        forward(np.int64(part), parts, arguments)
