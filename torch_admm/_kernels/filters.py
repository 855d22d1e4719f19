"""Products with spectra that keep no state: a real filter, and the x-update under a data term.

Spectra are as in `spectral`, and are overwritten. Those of pairs, as `packing` has them, are
unpacked and packed again in registers, which spares two passes over each.
"""

from typing import Any

from numpy import ndarray as Array

from .packing import butterfly, edges_of, leading_rows, mirror_of, pair_of_edges, reversed_pair
from .simd import lanes, load, load_complex, reverse, store_complex
from .threads import kernel, leaf


@leaf
def _solved(Q: tuple, h: tuple, H: tuple, WtW: Any, rho: tuple) -> tuple:
    """Return X and HX, for numbers or vectors."""
    inverse = 1 / (rho[0] * (H[0] * H[0] + H[1] * H[1]) + rho[1] * WtW)
    Xr = (Q[0] + H[0] * h[0] + H[1] * h[1]) * inverse
    Xi = (Q[1] + H[0] * h[1] - H[1] * h[0]) * inverse
    return (Xr, Xi), (H[0] * Xr - H[1] * Xi, H[0] * Xi + H[1] * Xr)


@leaf
def _unpacked(rows: tuple, k: int, back: int, t: tuple) -> tuple:
    """Load a row's vector after column k, and the reversed one of its mirror after `back`."""
    behind = reversed_pair(load_complex(rows[1][2:], 2 * back))
    return butterfly(load_complex(rows[0][2:], 2 * k), behind, t[0], t[1], 0.5)


@leaf
def _pack(rows: tuple, k: int, back: int, t: tuple, both: tuple, scale: float) -> None:
    ahead, behind = butterfly(both[0], both[1], t[0], 0 - t[1], scale)
    behind = reversed_pair(behind)
    store_complex(rows[0][2:], 2 * k, ahead[0], ahead[1])
    store_complex(rows[1][2:], 2 * back, behind[0], behind[1])


@leaf
def _pack_edges(rows: tuple, first: tuple, last: tuple, scale: float) -> None:
    rows[1][0], rows[1][1] = pair_of_edges((first[0], -first[1]), (last[0], -last[1]), scale)
    rows[0][0], rows[0][1] = pair_of_edges(first, last, scale)


@leaf
def _with_mirror(plane: Array, i: int, j: int, spare: Array) -> tuple:
    """Return rows i and j. Where a row is its own mirror image, a copy plays that part."""
    if i != j:
        return plane[i], plane[j]
    for k in range(plane.shape[1]):
        spare[k] = plane[i, k]
    return plane[i], spare[: plane.shape[1]]


@leaf
def _place(values: Array, n: int, c: int) -> tuple[int, int]:
    return min(n, values.shape[0] - 1), min(c, values.shape[1] - 1)


@kernel
def multiply(part: int, parts: int, arguments: tuple) -> None:
    """Multiply spectra of pairs by a real symbol, scaled for an unscaled inverse."""
    Z, symbols, t, height, scratch = arguments
    batch, channels, rows, values = Z.shape
    pairs, leading, scale = values // 2, leading_rows(rows, height), 1 / (rows * values)
    count, step = batch * channels * leading, lanes(t[0])
    for index in range(count * part // parts, count * (part + 1) // parts):
        plane, i = divmod(index, leading)
        (n, c), j = divmod(plane, channels), mirror_of(i, rows, height)
        if i > j:
            continue
        both, symbol = _with_mirror(Z[n, c], i, j, scratch[part, 0]), symbols[_place(symbols, n, c)]
        (first, last), u, v = edges_of(*both), symbol[i], symbol[j]
        first, last = (u[0] * first[0], u[0] * first[1]), (u[pairs] * last[0], u[pairs] * last[1])
        _pack_edges(both, first, last, scale)
        for k in range(0, pairs - 1, step):
            back, twiddle = pairs - 1 - k - step, (load(t[0], k + 1), load(t[1], k + 1))
            ahead, behind = _unpacked(both, k, back, twiddle)
            near, far = load(u[1:], k), reverse(load(v[1:], back))
            scaled = (near * ahead[0], near * ahead[1]), (far * behind[0], far * behind[1])
            _pack(both, k, back, twiddle, scaled, scale)


@leaf
def _solve_row(Q: Array, h: Array, H: Array, WtW: Array, rho: tuple) -> None:
    for k in range(0, WtW.size, lanes(WtW)):
        spectra = load_complex(Q, 2 * k), load_complex(h, 2 * k), load_complex(H, 2 * k)
        X, HX = _solved(*spectra, load(WtW, k), rho)
        store_complex(Q, 2 * k, X[0], X[1])
        store_complex(h, 2 * k, HX[0], HX[1])


@leaf
def _solve_packed(
    Q: tuple, h: tuple, H: tuple, WtW: tuple, rho: tuple, t: Array, scale: float
) -> None:
    """Solve for a row of pairs and its mirror image, which each tuple holds."""
    pairs, step, Qs, hs = t.shape[1], lanes(t[0]), edges_of(*Q), edges_of(*h)
    first = _solved(Qs[0], hs[0], (H[0][0], H[0][1]), WtW[0][0], rho)
    last = _solved(Qs[1], hs[1], (H[0][2 * pairs], H[0][2 * pairs + 1]), WtW[0][pairs], rho)
    _pack_edges(Q, first[0], last[0], scale)
    _pack_edges(h, first[1], last[1], scale)
    for k in range(0, pairs - 1, step):
        back, twiddle = pairs - 1 - k - step, (load(t[0], k + 1), load(t[1], k + 1))
        q, g = _unpacked(Q, k, back, twiddle), _unpacked(h, k, back, twiddle)
        ahead = _solved(q[0], g[0], load_complex(H[0][2:], 2 * k), load(WtW[0][1:], k), rho)
        blur = reversed_pair(load_complex(H[1][2:], 2 * back))
        behind = _solved(q[1], g[1], blur, reverse(load(WtW[1][1:], back)), rho)
        _pack(Q, k, back, twiddle, (ahead[0], behind[0]), scale)
        _pack(h, k, back, twiddle, (ahead[1], behind[1]), scale)


@kernel
def solve(part: int, parts: int, arguments: tuple) -> None:
    """Overwrite the spectra of q and h = ρ₁z − λ with those of x and Ax."""
    Q, h, Hs, WtWs, rho1, rho2, t, height, scratch = arguments
    batch, channels, rows, values = Q.shape
    packed = values < Hs.shape[3]
    leading = leading_rows(rows, height) if packed else rows
    count = batch * channels * leading
    for index in range(count * part // parts, count * (part + 1) // parts):
        plane, i = divmod(index, leading)
        (n, c), j = divmod(plane, channels), mirror_of(i, rows, height)
        H, WtW, rho = Hs[_place(Hs, n, c)], WtWs[_place(WtWs, 0, c)], (rho1[n], rho2[n])
        if not packed:
            _solve_row(Q[n, c, i], h[n, c, i], H[i], WtW[i], rho)
        elif i <= j:
            qs = _with_mirror(Q[n, c], i, j, scratch[part, 0])
            hs = _with_mirror(h[n, c], i, j, scratch[part, 1])
            _solve_packed(qs, hs, (H[i], H[j]), (WtW[i], WtW[j]), rho, t, 1 / (rows * values))
