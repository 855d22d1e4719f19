"""The derivative of `shrink.forward`, in one pass. It recomputes v and y from x and μ."""

import numpy as np
from numba import prange
from numpy import ndarray as Array

from .rows import add_to, analyse, locate, share, synthesise
from .shrink import gather, workspace
from .threads import kernel, leaf


@leaf
def _incoming(
    dz: Array, dnew_mu: Array, v: Array, rho2: float, next_rho2: float, dy: Array, along: Array
) -> None:
    """What reaches y through ρ₂y − μ and through μ = v − ρ₂y, and its product with v."""
    for i in range(v.size):
        value = dy[i] + next_rho2 * dz[i] - rho2 * (dnew_mu[i] - dz[i])
        dy[i] = value
        along[i] += value * v[i]


@leaf
def _to_jacobian(
    length: Array, along: Array, weight: float, stiffness: float
) -> tuple[float, float]:
    """Make dv = length·dy + along·v. Returns the gradients of the weight and the stiffness."""
    zero = dweight = dstiffness = weight - weight
    for i in range(length.size):
        norm = np.sqrt(length[i])
        inverse = zero if norm <= weight else (stiffness / stiffness) / (norm * stiffness)
        factor, pull = (norm - weight) * inverse, along[i] * inverse
        dweight -= pull
        dstiffness -= factor * along[i]
        length[i], along[i] = factor, pull * (weight * inverse * stiffness) * (inverse * stiffness)
    return dweight, dstiffness / stiffness


@leaf
def _outgoing(
    v: Array, dy: Array, dz: Array, dnew_mu: Array, factor: Array, along: Array, dv: Array
) -> tuple[float, float]:
    """Returns the gradients of ρ₂ through μ = v − ρ₂y, and of the next ρ₂."""
    drho2 = dnext = dv.dtype.type(0)
    for i in range(v.size):
        y, direct = factor[i] * v[i], dnew_mu[i] - dz[i]
        dv[i] = direct + factor[i] * dy[i] + along[i] * v[i]
        drho2 -= direct * y
        dnext += dz[i] * y
    return drho2, dnext


@leaf
def _outgoing_box(
    v: Array, dy: Array, dz: Array, dnew_mu: Array, rho2: float, box: Array, dv: Array
) -> tuple[float, float]:
    low, high = box[1], box[2]
    zero = drho2 = dnext = rho2 - rho2
    for i in range(v.size):
        free, direct = v[i] / rho2, dnew_mu[i] - dz[i]
        y = low if free < low else high if free > high else free
        passed = dy[i] / rho2 if y == free else zero
        dv[i] = direct + passed
        drho2 -= (direct + passed) * y
        dnext += dz[i] * y
    return drho2, dnext


@leaf
def _through_v(dv: Array, source: Array, factor: float, out: Array) -> float:
    """out = factor·dv. Returns ⟨dv, source⟩."""
    product = factor - factor
    for i in range(dv.size):
        out[i] = factor * dv[i]
        product += dv[i] * source[i]
    return product


@kernel(_nrt=False)
def _sweep(
    part: int, parts: int, colour: int, inputs: tuple, outputs: tuple, scratch: tuple, more: tuple
) -> None:
    x, y, mu, rho2, next_rho2, nu, weights, constants, table, coefficients = inputs
    dnew_y, dnew_mu, dq, dx, dold_y, dmu, sums = outputs
    Wx, v, lengths, lines, total = scratch
    dz, dy, alongs, _, _ = more
    bands, halo, box, relaxation = table[0, 0], table[0, 1], table[0, 4], constants[0]
    for item in share(part, parts, colour, x.shape, table):
        n, first, slab, top, bottom = locate(item, colour, x.shape, table)
        # The gradients of ρ₂, the next ρ₂, ν and each weight.
        found, rho = sums[n, first, slab], rho2[n]
        for z in range(top, bottom):
            for h in range(x.shape[3]):
                lengths[:], alongs[:], dy[:] = 0, 0, 0
                for j in range(Wx.shape[0]):
                    c = first + j
                    analyse(x[n, c], z, h, table, coefficients, lines[0], Wx[j])
                    analyse(dq[n, c], z, h, table, coefficients, lines[0], dz[j])
                    for k in range(bands):
                        at, group = (n, k, c, z, h), table[1 + k, 4]
                        gather(Wx[j, k], y[at], mu[at], rho, relaxation, v[j, k], lengths[group])
                        if dnew_y.size:
                            add_to(dy[j, k], rho / rho, dnew_y[at])
                        _incoming(
                            dz[j, k],
                            dnew_mu[at],
                            v[j, k],
                            rho,
                            next_rho2[n],
                            dy[j, k],
                            alongs[group],
                        )
                for group in range(weights.size):
                    dweight, dstiffness = _to_jacobian(
                        lengths[group], alongs[group], weights[group], rho + nu[n]
                    )
                    found[0] += dstiffness
                    found[2] += dstiffness
                    found[3 + group] += dweight
                for j in range(Wx.shape[0]):
                    c = first + j
                    for k in range(bands):
                        at, group = (n, k, c, z, h), table[1 + k, 4]
                        rows, dv = (v[j, k], dy[j, k], dz[j, k], dnew_mu[at]), dmu[at]
                        if box and k == bands - 1:
                            drho2, dnext = _outgoing_box(*rows, rho, constants, dv)
                        else:
                            drho2, dnext = _outgoing(*rows, lengths[group], alongs[group], dv)
                        drho2 += relaxation * _through_v(
                            dv, Wx[j, k], rho * relaxation, lines[k, halo:]
                        )
                        if relaxation != 1:
                            rest = rho / rho - relaxation
                            drho2 += rest * _through_v(dv, y[at], rho * rest, dold_y[at])
                        found[0] += drho2
                        found[1] += dnext
                    synthesise(lines, z, h, table, coefficients, total, dx[n, c])


@kernel
def _round(part: int, parts: int, colour: int, *arrays: Array) -> None:
    x, weights, table = arrays[0], arrays[6], arrays[8]
    scratch, more = workspace(x, weights, table), workspace(x, weights, table)
    _sweep(part, parts, colour, arrays[:10], arrays[10:], scratch, more)


@kernel
def backward(part: int, parts: int, *arrays: Array) -> None:
    """dx and sums must be zero. dnew_y may be empty; y and dold_y matter only with relaxation."""
    for colour in range(2):
        _round(part, parts, colour, *arrays)


@kernel(parallel=True)
def backward_parallel(parts: int, *arrays: Array) -> None:
    for colour in range(2):
        for part in prange(parts):
            _round(np.int64(part), parts, colour, *arrays)
