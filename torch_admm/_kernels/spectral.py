"""The x- and λ-updates of a periodic system, and their derivative, each in one pass.

Spectra are (B, C, rows, values) with real and imaginary parts interleaved. H and WtW may have a
batch or channel axis of size 1.
"""

from typing import Any

from numpy import ndarray as Array

from .packing import butterfly, edges_of, leading_rows, mirror_of, pair_of_edges, reversed_pair
from .simd import (
    add_up,
    if_at_most,
    lanes,
    load,
    load_complex,
    reverse,
    store_complex,
    unchecked,
    zeros,
)
from .threads import kernel, leaf


@leaf
def _update(Q: tuple, lam: tuple, b: tuple, H: tuple, inverse: Any, rho: tuple) -> tuple:
    """Return X, λ and |HX − b|², for numbers or vectors. `rho` is ρ₁, ρ₂ and λ's step."""
    hr, hi = rho[0] * b[0] - lam[0], rho[0] * b[1] - lam[1]
    Xr, Xi = (Q[0] + H[0] * hr + H[1] * hi) * inverse, (Q[1] + H[0] * hi - H[1] * hr) * inverse
    rr, ri = H[0] * Xr - H[1] * Xi - b[0], H[0] * Xi + H[1] * Xr - b[1]
    return (Xr, Xi), (lam[0] + rho[2] * rr, lam[1] + rho[2] * ri), rr * rr + ri * ri


@leaf
def _vector_at(k: int, Q: tuple, row: tuple, rho: tuple) -> tuple:
    """Update λ from column k on. Returns X and |HX − b|², which are zero outside the row."""
    lam, new_lam, b, H, WtW = row
    blur = load_complex(H, 2 * k)
    normal = rho[0] * (blur[0] * blur[0] + blur[1] * blur[1]) + rho[1] * load(WtW, k)
    inverse = if_at_most(normal, 0, 0, 1 / normal)
    X, new, misfit = _update(
        Q, load_complex(lam, 2 * k), load_complex(b, 2 * k), blur, inverse, rho
    )
    store_complex(new_lam, 2 * k, new[0], new[1])
    return X, misfit


@leaf
def _number_at(k: int, Q: tuple, row: tuple, rho: tuple) -> tuple:
    lam, new_lam, b, H, WtW = row
    re, im = 2 * k, 2 * k + 1
    inverse = 1 / (rho[0] * (H[re] * H[re] + H[im] * H[im]) + rho[1] * WtW[k])
    X, new, misfit = _update(Q, (lam[re], lam[im]), (b[re], b[im]), (H[re], H[im]), inverse, rho)
    new_lam[re], new_lam[im] = new
    return X, misfit


@leaf
def _whole_row(Q: Array, X: Array, row: tuple, rho: tuple, width: int) -> float:
    """Return the row's share of ‖Ax − b‖², times the number of pixels."""
    # Parseval: every column stands for two, but the first and the Nyquist one.
    paired, alone = (width - 1) // 2, 0.0
    for k in range(0, width // 2 + 1, paired + 1):
        (X[2 * k], X[2 * k + 1]), misfit = _number_at(k, (Q[2 * k], Q[2 * k + 1]), row, rho)
        alone += misfit
    end, misfits = 2 * paired + 2, zeros(Q)
    inner = (row[0][2:end], row[1][2:end], row[2][2:end], row[3][2:end], row[4][1 : paired + 1])
    for k in range(0, paired, lanes(Q)):
        new, squares = _vector_at(k, load_complex(Q[2:end], 2 * k), inner, rho)
        store_complex(X[2:end], 2 * k, new[0], new[1])
        misfits = misfits + squares
    return alone + 2 * add_up(misfits)


@leaf
def _two_vectors(k: int, back: int, rows: tuple, rho: tuple, scale: float) -> Any:
    """Update a row of pairs at k, and its mirror image at `back`. Returns |HX − b|² of both."""
    (own, mirror, real, imaginary), u, v = rows
    tr, ti, behind = load(real, k), load(imaginary, k), load_complex(mirror, 2 * back)
    ahead, behind = butterfly(load_complex(own, 2 * k), reversed_pair(behind), tr, ti, 0.5)
    ahead, own_misfit = _vector_at(k, ahead, u, rho)
    behind, mirror_misfit = _vector_at(back, reversed_pair(behind), v, rho)
    ahead, behind = butterfly(ahead, reversed_pair(behind), tr, 0 - ti, scale)
    store_complex(own, 2 * k, ahead[0], ahead[1])
    store_complex(mirror, 2 * back, reverse(behind[0]), reverse(behind[1]))
    return own_misfit + mirror_misfit


@leaf
def _two_packed_rows(Z: tuple, rows: tuple, rho: tuple, t: Array, scale: float) -> float:
    """Update a row of pairs and its mirror image, in place and without storing X."""
    (own, mirror), (u, v) = Z, rows
    end, step, misfits = own.size, lanes(own), zeros(own)
    first, last = edges_of(own, mirror)
    (first, first_misfit), (last, last_misfit) = (
        _number_at(0, first, u, rho),
        _number_at(end // 2, last, u, rho),
    )
    for k in (0, end):
        v[1][k], v[1][k + 1] = u[1][k], -u[1][k + 1]
    own[0], own[1] = pair_of_edges(first, last, scale)
    mirror[0], mirror[1] = pair_of_edges((first[0], -first[1]), (last[0], -last[1]), scale)

    u = (u[0][2:end], u[1][2:end], u[2][2:end], u[3][2:end], u[4][1 : end // 2])
    v = (v[0][2:end], v[1][2:end], v[2][2:end], v[3][2:end], v[4][1 : end // 2])
    inner, count = (own[2:], mirror[2:], t[0, 1:], t[1, 1:]), end // 2 - 1
    inside, whole = (unchecked(inner), unchecked(u), unchecked(v)), count // step * step
    for k in range(0, whole, step):
        misfits = misfits + _two_vectors(k, count - k - step, inside, rho, scale)
    if whole < count:
        misfits = misfits + _two_vectors(whole, count - whole - step, (inner, u, v), rho, scale)
    return 2 * (first_misfit + last_misfit + add_up(misfits))


@kernel
def forward(part: int, parts: int, arguments: tuple) -> None:
    """Solve from Q into X, which may be the same array, as may the old and new λ.

    If they are spectra of pairs, as `packing` has them, they must be the same.
    """
    Q, X, misfits, twiddles, height, scratch = arguments[:6]
    lam, new_lam, b, Hs, WtWs, rho1, rho2, ascend, width = arguments[6:]
    batch, channels, rows, values = Q.shape
    packed, scale = values < b.shape[3], 1 / (rows * width)
    leading = leading_rows(rows, height) if packed else rows
    count = batch * channels * leading
    for index in range(count * part // parts, count * (part + 1) // parts):
        plane, i = divmod(index, leading)
        (n, c), j = divmod(plane, channels), mirror_of(i, rows, height)
        H = Hs[min(n, Hs.shape[0] - 1), min(c, Hs.shape[1] - 1)]
        WtW, rho = WtWs[0, min(c, WtWs.shape[1] - 1)], (rho1[n], rho2[n], rho1[n] * ascend)
        row = (lam[n, c, i], new_lam[n, c, i], b[n, c, i], H[i], WtW[i])
        if not packed:
            misfits[n, c * rows + i] = scale * _whole_row(Q[n, c, i], X[n, c, i], row, rho, width)
        elif i <= j:
            mirror, old, new = X[n, c, j], lam[n, c, j], new_lam[n, c, j]
            if i == j:  # It is its own mirror image, so a copy plays that part.
                for k in range(values):
                    scratch[part, 0, k], scratch[part, 1, k] = mirror[k], old[k]
                mirror, old, new = scratch[part, 0, :values], scratch[part, 1], scratch[part, 1]
            both = (row, (old, new, b[n, c, j], H[j], WtW[j]))
            misfit = _two_packed_rows((X[n, c, i], mirror), both, rho, twiddles, scale)
            misfits[n, c * rows + i] = misfits[n, c * rows + j] = scale * misfit / 2


@kernel
def backward(part: int, parts: int, arguments: tuple) -> None:
    """Take the backward pass. `drho` gets each row's share of the gradients of ρ₁ and ρ₂."""
    X, bs, Hs, WtWs, rho1s, rho2s, ascend, dX, dnew_lam, dQ, dlam, drho = arguments
    batch, channels, rows, _ = X.shape
    count = batch * channels * rows
    for index in range(count * part // parts, count * (part + 1) // parts):
        plane, row = divmod(index, rows)
        n, c = divmod(plane, channels)
        at, H = (n, c, row), Hs[min(n, Hs.shape[0] - 1), min(c, Hs.shape[1] - 1), row]
        WtW, rho1, rho2 = WtWs[0, min(c, WtWs.shape[1] - 1), row], rho1s[n], rho2s[n]
        ascent = rho1 * ascend
        drho1 = drho2 = zeros(WtW)
        for i in range(0, WtW.size, lanes(WtW)):
            (Hr, Hi), (br, bi) = load_complex(H, 2 * i), load_complex(bs[at], 2 * i)
            (Xr, Xi), (dXr, dXi) = load_complex(X[at], 2 * i), load_complex(dX[at], 2 * i)
            (gr, gi), symbol = load_complex(dnew_lam[at], 2 * i), load(WtW, i)
            normal = rho1 * (Hr * Hr + Hi * Hi) + rho2 * symbol
            inverse = if_at_most(normal, 0, 0, 1 / normal)
            qr = (dXr + ascent * (Hr * gr + Hi * gi)) * inverse
            qi = (dXi + ascent * (Hr * gi - Hi * gr)) * inverse
            hr, hi = Hr * qr - Hi * qi, Hr * qi + Hi * qr
            rr, ri = Hr * Xr - Hi * Xi - br, Hr * Xi + Hi * Xr - bi
            store_complex(dQ[at], 2 * i, qr, qi)
            store_complex(dlam[at], 2 * i, gr - hr, gi - hi)
            drho1 = drho1 + (ascend * gr - hr) * rr + (ascend * gi - hi) * ri
            drho2 = drho2 - symbol * (qr * Xr + qi * Xi)
        drho[0, n, c * rows + row], drho[1, n, c * rows + row] = add_up(drho1), add_up(drho2)
