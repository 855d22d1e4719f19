"""The y- and μ-updates of the emission prior, W = [∇; I], for one channel.

x is (depth, height, width), where a picture has a depth of 1. y and μ have a band for each true
axis, and a last one for x itself. It takes two passes, for q needs the new y of each neighbour.
"""

import numpy as np

from .threads import kernel


@kernel
def shrink(part: int, parts: int, arguments: tuple) -> None:
    """Update μ, and leave the next ρ₂y − μ in `pull`."""
    x, mu, pull, m, local, gains, numbers = arguments
    rho2, next_rho2, a, c = numbers[0], numbers[1], numbers[2], numbers[3]
    alpha, ceiling, faint, tiny = numbers[4], numbers[5], numbers[6], numbers[7]
    # In the arrays' own type, so that nothing is promoted.
    zero, half, inverse = x.dtype.type(0), x.dtype.type(0.5), x.dtype.type(1 / rho2)
    (depth, height, width), last = x.shape, len(mu) - 1
    lines = depth * height
    for line in range(lines * part // parts, lines * (part + 1) // parts):
        k, i = divmod(line, height)
        row, deeper, lower = x[k, i], x[(k + 1) % depth, i], x[k, (i + 1) % height]
        for j in range(width):
            slopes = deeper[j], lower[j], row[j + 1 if j + 1 < width else 0]
            squares = tiny
            for band in range(last):
                axis = 3 - last + band
                v = gains[axis] * (slopes[axis] - row[j]) + inverse * mu[band, k, i, j]
                pull[band, k, i, j], squares = v, squares + v * v
            length, level = np.sqrt(squares), m[k, i, j] + faint
            kept = max(length - a * local[k, i, j], zero) * level / (length * (level + c))
            for band in range(last):
                v = pull[band, k, i, j]
                mu[band, k, i, j] = rho2 * (v - kept * v)
                pull[band, k, i, j] = next_rho2 * kept * v - mu[band, k, i, j]
            v = row[j] + inverse * mu[last, k, i, j]
            middle = half * (v - alpha)
            y = min(middle + np.sqrt(middle * middle + alpha * m[k, i, j] + tiny), ceiling)
            mu[last, k, i, j] = rho2 * (v - y)
            pull[last, k, i, j] = next_rho2 * y - mu[last, k, i, j]


@kernel
def gather(part: int, parts: int, arguments: tuple) -> None:
    """Compute q = Wᵀ`pull`. An index of −1 wraps around, as the differences do."""
    pull, gains, q = arguments
    (depth, height, width), last = q.shape, len(pull) - 1
    for line in range(depth * height * part // parts, depth * height * (part + 1) // parts):
        k, i = divmod(line, height)
        row, across = q[k, i], pull[last - 1, k, i]
        for j in range(width):
            row[j] = pull[last, k, i, j] + gains[2] * (across[j - 1] - across[j])
        for band in range(last - 1):
            axis = 3 - last + band
            own, before = pull[band, k, i], pull[band, k - (axis == 0), i - (axis == 1)]
            for j in range(width):
                row[j] += gains[axis] * (before[j] - own[j])
