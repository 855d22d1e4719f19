"""The x- and λ-updates of a periodic system, and their derivative, each in one pass.

Spectra are (B, C, rows, 2·columns) with real and imaginary parts interleaved. H and WtW may have
a batch or channel axis of size 1.
"""

from numba import prange
from numpy import ndarray as Array

from .threads import kernel, leaf


@leaf
def _update_row(
    Q: Array,
    lam: Array,
    b: Array,
    H: Array,
    WtW: Array,
    rho1: float,
    rho2: float,
    ascent: float,
    X: Array,
    new_lam: Array,
) -> float:
    misfit = rho1 - rho1
    for i in range(WtW.size):
        re, im = 2 * i, 2 * i + 1
        Hr, Hi, br, bi, lr, li = H[re], H[im], b[re], b[im], lam[re], lam[im]
        hr, hi = rho1 * br - lr, rho1 * bi - li
        normal = rho1 * (Hr * Hr + Hi * Hi) + rho2 * WtW[i]
        Xr, Xi = (Q[re] + Hr * hr + Hi * hi) / normal, (Q[im] + Hr * hi - Hi * hr) / normal
        rr, ri = Hr * Xr - Hi * Xi - br, Hr * Xi + Hi * Xr - bi
        X[re], X[im] = Xr, Xi
        new_lam[re], new_lam[im] = lr + ascent * rr, li + ascent * ri
        misfit += rr * rr + ri * ri
    return misfit


@leaf
def _misfit_at(i: int, X: Array, b: Array, H: Array) -> float:
    re, im = 2 * i, 2 * i + 1
    rr, ri = H[re] * X[re] - H[im] * X[im] - b[re], H[re] * X[im] + H[im] * X[re] - b[im]
    return rr * rr + ri * ri


@kernel(_nrt=False)
def forward(
    part: int,
    parts: int,
    Q: Array,
    lam: Array,
    b: Array,
    H: Array,
    WtW: Array,
    rho1: Array,
    rho2: Array,
    ascend: bool,
    width: int,
    X: Array,
    new_lam: Array,
    misfits: Array,
) -> None:
    """`misfits` gets each row's share of ‖Ax − b‖². X may be Q, if new_lam is lam."""
    batch, channels, rows, _ = Q.shape
    in_place = X.ctypes.data == Q.ctypes.data
    count = batch * channels * rows
    for index in range(count * part // parts, count * (part + 1) // parts):
        n, c, row = index // (channels * rows), index // rows % channels, index % rows
        data, blur = b[n, c, row], H[n % H.shape[0], c % H.shape[1], row]
        symbol, out, multiplier = WtW[0, c % WtW.shape[1], row], X[n, c, row], new_lam[n, c, row]
        r1, r2 = rho1[n], rho2[n]
        ascent = r1 if ascend else r1 - r1
        # Told that the arrays are the same, the compiler still vectorises.
        if in_place:
            misfit = _update_row(
                out, multiplier, data, blur, symbol, r1, r2, ascent, out, multiplier
            )
        else:
            source, old = Q[n, c, row], lam[n, c, row]
            misfit = _update_row(source, old, data, blur, symbol, r1, r2, ascent, out, multiplier)
        # Parseval: all columns but the first and the Nyquist one stand for two.
        misfit = 2 * misfit - _misfit_at(0, out, data, blur)
        if width % 2 == 0:
            misfit -= _misfit_at(width // 2, out, data, blur)
        misfits[n, c * rows + row] = max(misfit, 0.0) / (rows * width)


@kernel(parallel=True)
def forward_parallel(parts: int, *arguments: Array) -> None:
    for part in prange(parts):
        forward(part, parts, *arguments)


@kernel(_nrt=False)
def backward(
    part: int,
    parts: int,
    X: Array,
    b: Array,
    H: Array,
    WtW: Array,
    rho1: Array,
    rho2: Array,
    ascend: bool,
    dX: Array,
    dnew_lam: Array,
    dQ: Array,
    dlam: Array,
    drho: Array,
) -> None:
    """`drho` gets each row's share of the gradients of ρ₁ and ρ₂."""
    batch, channels, rows, _ = X.shape
    count = batch * channels * rows
    for index in range(count * part // parts, count * (part + 1) // parts):
        n, c, row = index // (channels * rows), index // rows % channels, index % rows
        x, data, blur = X[n, c, row], b[n, c, row], H[n % H.shape[0], c % H.shape[1], row]
        symbol, dx, dnew = WtW[0, c % WtW.shape[1], row], dX[n, c, row], dnew_lam[n, c, row]
        dq, dold = dQ[n, c, row], dlam[n, c, row]
        r1, r2 = rho1[n], rho2[n]
        ascent = r1 if ascend else r1 - r1
        through_x = through_lam = drho2 = r1 - r1
        for i in range(symbol.size):
            re, im = 2 * i, 2 * i + 1
            Hr, Hi, Xr, Xi, gr, gi = blur[re], blur[im], x[re], x[im], dnew[re], dnew[im]
            normal = r1 * (Hr * Hr + Hi * Hi) + r2 * symbol[i]
            qr = (dx[re] + ascent * (Hr * gr + Hi * gi)) / normal
            qi = (dx[im] + ascent * (Hr * gi - Hi * gr)) / normal
            hr, hi = Hr * qr - Hi * qi, Hr * qi + Hi * qr
            rr, ri = Hr * Xr - Hi * Xi - data[re], Hr * Xi + Hi * Xr - data[im]
            dq[re], dq[im] = qr, qi
            dold[re], dold[im] = gr - hr, gi - hi
            through_x -= hr * rr + hi * ri
            through_lam += gr * rr + gi * ri
            drho2 -= symbol[i] * (qr * Xr + qi * Xi)
        drho[0, n, c * rows + row] = through_x + through_lam if ascend else through_x
        drho[1, n, c * rows + row] = drho2


@kernel(parallel=True)
def backward_parallel(parts: int, *arguments: Array) -> None:
    for part in prange(parts):
        backward(part, parts, *arguments)
