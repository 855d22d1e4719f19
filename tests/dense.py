"""The paper's method with dense matrices in NumPy, and its problem in CVXPY."""

import itertools

import cvxpy as cp
import numpy as np
from problems import matrix_of
from scipy import linalg

# For each prior of `problems.PRIORS` in 2-D: the bands of each group, and the group's weight.
GROUPS = {
    "tv": [([0, 1], 1.0)],
    "anisotropic tv": [([0], 1.0), ([1], 1.0)],
    "sparsity": [([0], 1.0)],
    "haar": [([band], 0.5 ** (band // 3)) for band in range(6)],
    "linear": [(list(range(8)), 1.0)],
    "user": [([0], 1.0)],
}


def matrices(operator, prior, shape):
    return matrix_of(operator, shape), matrix_of(prior, shape)


def steps(A, W, b, groups, nu, rho1, rho2, classical=False):
    """x_k, Ax − b, Wx − y and the change in y, without end."""
    y, lam, mu = np.zeros(len(W)), np.zeros(len(A)), np.zeros(len(W))
    normal = linalg.lu_factor(rho1 * A.T @ A + rho2 * W.T @ W)
    while True:
        x = linalg.lu_solve(normal, A.T @ (rho1 * b - lam) + W.T @ (rho2 * y - mu))
        v = (rho2 * (W @ x) + mu).reshape(-1, len(x))
        for bands, weight in groups:
            length = np.linalg.norm(v[bands], axis=0)
            v[bands] *= np.maximum(length - weight, 0) / np.maximum(length, 1e-300)
        previous, y = y, v.ravel() / (rho2 + nu)
        r, s = A @ x - b, W @ x - y
        lam, mu = lam + rho1 * r * (not classical), mu + rho2 * s
        yield x, r, s, y - previous


def iterates(A, W, b, groups, nu, rho1, rho2, count, *, classical=False):
    """x_k and E_k for k = 1, ..., count."""
    for x, r, s, dy in itertools.islice(steps(A, W, b, groups, nu, rho1, rho2, classical), count):
        yield x, rho1 * r @ r + rho2 * s @ s + rho2 * dy @ dy


def stopped(A, W, b, groups, nu, rho1, rho2, tau_delta):
    """k and x_k by the paper's rule."""
    for k, (x, r, s, _) in enumerate(steps(A, W, b, groups, nu, rho1, rho2), start=1):
        if rho1**2 * r @ r + rho2**2 * s @ s <= (max(rho1, rho2) * tau_delta) ** 2:
            return k, x


def minimiser(A, W, b, groups, nu, *, weight=None, bounds=None):
    x = cp.Variable(A.shape[1])
    bands = [block @ x for block in W.reshape(-1, x.size, x.size)]
    f = nu / 2 * cp.sum_squares(W @ x)
    for members, factor in groups:
        f += factor * cp.sum(cp.norm(cp.vstack([bands[i] for i in members]), axis=0))
    constraints = [] if bounds is None else [x >= bounds[0], x <= bounds[1]]
    if weight is None:
        # Solvers dislike repeated constraints.
        U, singular, _ = np.linalg.svd(A, full_matrices=False)
        independent = U[:, singular > 1e-10].T
        constraints.append(independent @ A @ x == independent @ b)
    else:
        f += cp.sum_squares(A @ x - b) / (2 * weight)
    tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}
    cp.Problem(cp.Minimize(f), constraints).solve(cp.CLARABEL, **tight)
    return x.value
