"""The x- and λ-updates of a periodic system, and their derivative, each in one pass.

Spectra are (B, C, rows, values) with real and imaginary parts interleaved. H and WtW may have a
batch or channel axis of size 1.
"""

import numpy as np
from numba import prange
from numpy import ndarray as Array

from .packing import mirror_of, pack, unpack
from .simd import add_up, if_at_most, lanes, load, load_complex, store_complex, zeros
from .threads import kernel, leaf, parallel


@leaf
def _misfit_at(i: int, X: Array, b: Array, H: Array) -> float:
    re, im = 2 * i, 2 * i + 1
    rr, ri = H[re] * X[re] - H[im] * X[im] - b[re], H[re] * X[im] + H[im] * X[re] - b[im]
    return rr * rr + ri * ri


@leaf
def _update(n: int, c: int, row: int, system: tuple, Q: Array, X: Array) -> float:
    """One row of X and λ. Returns its share of ‖Ax − b‖², times the number of pixels."""
    lams, new_lams, bs, Hs, WtWs, rho1s, rho2s, ascend, width = system
    lam, new_lam, b = lams[n, c, row], new_lams[n, c, row], bs[n, c, row]
    H = Hs[min(n, Hs.shape[0] - 1), min(c, Hs.shape[1] - 1), row]
    WtW, rho1, rho2 = WtWs[0, min(c, WtWs.shape[1] - 1), row], rho1s[n], rho2s[n]
    ascent, squares = rho1 * ascend, zeros(WtW)
    for i in range(0, WtW.size, lanes(WtW)):
        (Hr, Hi), (br, bi) = load_complex(H, 2 * i), load_complex(b, 2 * i)
        (Qr, Qi), (lr, li) = load_complex(Q, 2 * i), load_complex(lam, 2 * i)
        hr, hi = rho1 * br - lr, rho1 * bi - li
        normal = rho1 * (Hr * Hr + Hi * Hi) + rho2 * load(WtW, i)
        inverse = if_at_most(normal, 0, 0, 1 / normal)  # It is zero past the end of the row.
        Xr, Xi = (Qr + Hr * hr + Hi * hi) * inverse, (Qi + Hr * hi - Hi * hr) * inverse
        rr, ri = Hr * Xr - Hi * Xi - br, Hr * Xi + Hi * Xr - bi
        store_complex(X, 2 * i, Xr, Xi)
        store_complex(new_lam, 2 * i, lr + ascent * rr, li + ascent * ri)
        squares = squares + rr * rr + ri * ri
    # Parseval: all columns but the first and the Nyquist one stand for two.
    misfit = 2 * add_up(squares) - _misfit_at(0, X, b, H)
    if width % 2 == 0:
        misfit -= _misfit_at(width // 2, X, b, H)
    return 0.0 if misfit < 0 else misfit


@kernel
def forward(part: int, parts: int, arguments: tuple) -> None:
    """From Q into X, which may be the same array, as may the old and new λ.

    If they are spectra of pairs, as `packing` has them, rows are converted on the way.
    """
    Q, X, misfits, twiddles, height, scratch = arguments[:6]
    system = arguments[6:]
    batch, channels, rows, values = Q.shape
    packed = values < scratch.shape[2]
    # A row goes with its mirror image, so only the first half of the depth has work.
    leading = (rows // height // 2 + 1) * height if height < rows else rows // 2 + 1
    count, scale = batch * channels * leading, 1 / (rows * system[8])
    for index in range(count * part // parts, count * (part + 1) // parts):
        plane, row = divmod(index, leading)
        (n, c), other = divmod(plane, channels), mirror_of(row, rows, height)
        if other < row:
            continue
        pair, sides = (row, other), 1 if other == row else 2
        for side in range(sides if packed else 0):
            unpack(Q[n, c, pair[side]], Q[n, c, pair[1 - side]], twiddles, scratch[part, side])
        for side in range(sides):
            source = scratch[part, side] if packed else Q[n, c, pair[side]]
            target = scratch[part, side] if packed else X[n, c, pair[side]]
            misfit = _update(n, c, pair[side], system, source, target)
            misfits[n, c * rows + pair[side]] = scale * misfit
        for side in range(sides if packed else 0):
            own, mirror = scratch[part, side], scratch[part, sides - 1 - side]
            pack(own, mirror, twiddles, scale, scale, X[n, c, pair[side]])


@parallel
def forward_threaded(parts: int, arguments: tuple) -> None:
    for part in prange(parts):
        forward(np.int64(part), parts, arguments)


@kernel
def backward(part: int, parts: int, arguments: tuple) -> None:
    """`drho` gets each row's share of the gradients of ρ₁ and ρ₂."""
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


@parallel
def backward_threaded(parts: int, arguments: tuple) -> None:
    for part in prange(parts):
        backward(np.int64(part), parts, arguments)
