"""`DataTerm.step` with the λ-update, and the sums behind `DataTerm.misfit`, in one pass.

Arrays are (B, C, rows, width). Those of the term may have size 1 along all but the width, and have
empty rows where they do not apply.
"""

from numpy import ndarray as Array

from .simd import Vector, add_up, if_at_most, lanes, load, store, zeros
from .threads import kernel, leaf


@leaf
def _place(values: Array, at: tuple) -> tuple:
    batch, channels, rows, _ = values.shape
    return min(at[0], batch - 1), min(at[1], channels - 1), min(at[2], rows - 1)


@leaf
def _misfit(j: int, Ax: Vector, rows: tuple, sigma: float) -> tuple[Vector, Vector, Vector]:
    """Return the squared residual over its variance, its mean, and 1 where b is exact."""
    b_row, w_row, saturated, spread, gains, shifts = rows
    b, w = load(b_row, j), load(w_row, j)
    r, exact = Ax - b, if_at_most(w, 0, 0, 1)
    if saturated.size:
        r = if_at_most(load(saturated, j), 0, r, if_at_most(r, 0, r, 0))
        exact = exact * (1 - load(saturated, j))
    if not gains.size:
        scaled = r / load(spread, j)
        return if_at_most(w, 0, 0, scaled * scaled), exact, exact
    gain, shift = load(gains, j), load(shifts, j)
    inverse = if_at_most(w, 0, 0, 1 / (gain * (if_at_most(Ax + shift, 0, 0, Ax + shift) + gain)))
    return (r * sigma) * (r * sigma) * inverse, exact * gain * (b + shift) * inverse, exact


@kernel
def forward(part: int, parts: int, arguments: tuple) -> None:
    """Update z and λ, and leave the next ρ₁z − λ in `Ax`.

    `sums` gets ‖r‖² and ‖Δz‖². With a `spread` it also gets the three sums of `_misfit`, and the
    same three over the values whose square is at most the sample's `trim`.
    """
    Axs, z, lam, b, w, limit, saturated, spread, gains, shifts = arguments[:10]
    sigma, trim, rho1, next_rho1, ascend, sums = arguments[10:]
    batch, channels, rows, width = lam.shape
    lines = batch * channels * rows
    for line in range(lines * part // parts, lines * (part + 1) // parts):
        at = line // (channels * rows), line // rows % channels, line % rows
        Ax_row, z_row, lam_row, limit_row = Axs[at], z[at], lam[at], limit[_place(limit, at)]
        b_row, w_row, saturated_row = (
            b[_place(b, at)],
            w[_place(w, at)],
            saturated[_place(saturated, at)],
        )
        n, zero = at[0], zeros(lam_row)
        if spread.size:
            term = (
                b_row,
                w_row,
                saturated_row,
                spread[_place(spread, at)],
                gains[_place(gains, at)],
                shifts[_place(shifts, at)],
            )
            every = inliers = (zero, zero, zero)
            for j in range(0, width, lanes(lam_row)):
                square, expected, exact = _misfit(j, load(Ax_row, j), term, sigma[n])
                kept = if_at_most(square, trim[n], exact, 0)
                every = every[0] + square, every[1] + expected, every[2] + exact
                inliers = (
                    inliers[0] + if_at_most(kept, 0, 0, square),
                    inliers[1] + kept * expected,
                    inliers[2] + kept,
                )
            for index in range(3):
                sums[2 + index, line] = add_up(every[index])
                sums[5 + index, line] = add_up(inliers[index])
        inverse, gain, r_norm, dz_norm = 1 / rho1[n], ascend * rho1[n], zero, zero
        for j in range(0, width, lanes(lam_row)):
            Ax, old_lam = load(Ax_row, j), load(lam_row, j)
            r = Ax - load(b_row, j)
            if limit.size:
                high = load(limit_row, j)
                r = if_at_most(r, zero - high, zero - high, if_at_most(r, high, r, high))
            r = r * load(w_row, j)
            if saturated.size:
                most = zero - old_lam * inverse
                r = if_at_most(load(saturated_row, j), 0, r, if_at_most(r, most, r, most))
            new_z, new_lam = Ax - r, old_lam + r * gain
            store(lam_row, j, new_lam)
            store(Ax_row, j, next_rho1[n] * new_z - new_lam)
            dz = new_z - load(z_row, j)
            store(z_row, j, new_z)
            r_norm, dz_norm = r_norm + r * r, dz_norm + dz * dz
        sums[0, line], sums[1, line] = add_up(r_norm), add_up(dz_norm)
