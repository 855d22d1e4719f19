"""Each library on ½‖Ax − b‖² + α·TV(x), set up the fastest way we know.

`peer(b, psf, weight, rho)` does the set-up and returns `advance(n)`, which takes n more
iterations and returns x as a NumPy array.
"""

import deepinv
import jax
import numpy as np
import scico.functional
import scico.linop
import scico.loss
import scico.optimize.admm
import sporco.fft
import torch
from sporco.admm.tvl2 import TVL2Deconv

import torch_admm as ta

sporco.fft.pyfftw_threads = torch.get_num_threads()


def ours(b, psf, weight, rho=None):
    """It is given no ρ. Each call starts afresh."""
    blur, prior, data = (
        ta.Blur(psf, "periodic"),
        ta.TotalVariation(nu=0),
        torch.from_numpy(b)[None, None],
    )

    def advance(n):
        # A tolerance that is never met keeps the stopping test in the cost.
        return ta.ADMM(blur, prior, weight=weight, stop=ta.Tolerance(1e-12, n))(data)[0, 0].numpy()

    return advance


def with_sporco(b, psf, weight, rho):
    # Its differences run backwards, so it gets the problem mirrored; its PSF starts at the origin.
    kernel = np.zeros_like(b)
    kernel[: psf.shape[0], : psf.shape[1]] = psf[::-1, ::-1]
    kernel = np.roll(kernel, [-((size - 1) // 2) for size in psf.shape], (0, 1))
    options = {"FastSolve": True, "rho": rho, "AutoRho": {"Enabled": False}, "RelaxParam": 1.8}
    solver = TVL2Deconv(kernel, b[::-1, ::-1].copy(), weight, TVL2Deconv.Options(options))

    def advance(n):
        solver.opt["MaxMainIter"] = n
        return solver.solve()[::-1, ::-1]

    return advance


def _scico_solver(b, psf, weight, rho):
    centre = [size // 2 for size in psf.shape]
    A = scico.linop.CircularConvolve(jax.numpy.array(psf, np.float32), b.shape, h_center=centre)
    return scico.optimize.admm.ADMM(
        f=scico.loss.SquaredL2Loss(y=jax.numpy.array(b), A=A),
        g_list=[weight * scico.functional.L21Norm()],
        C_list=[scico.linop.FiniteDifference(b.shape, circular=True)],
        rho_list=[rho],
        alpha=1.8,
        subproblem_solver=scico.optimize.admm.CircularConvolveSolver(),
    )


def with_scico(b, psf, weight, rho):
    solver = _scico_solver(b, psf, weight, rho)

    def advance(n):
        for _ in range(n):
            solver.step()  # Unlike solve(), it computes no statistics.
        return np.asarray(solver.x)

    return advance


def with_scico_jit(b, psf, weight, rho):
    """Its step wrapped in `jax.jit`, which SCICO does not do itself. Each problem compiles anew."""
    solver = _scico_solver(b, psf, weight, rho)
    state = [solver.x, solver.z_list, solver.u_list]

    @jax.jit
    def step(x, z, u):
        solver.x, solver.z_list, solver.u_list = x, list(z), list(u)
        solver.step()
        return [solver.x, solver.z_list, solver.u_list]

    def advance(n):
        for _ in range(n):
            state[:] = step(*state)
        return np.asarray(state[0])

    return advance


def deepinverse_model(shape, psf, weight, rho, steps, inner_steps, **options):
    physics = deepinv.physics.BlurFFT(shape[1:], torch.tensor(psf, dtype=torch.float32)[None, None])
    prior = deepinv.optim.TVPrior(n_it_max=inner_steps)
    settings = {"lambda_reg": weight, "stepsize": 1 / rho, "max_iter": steps, **options}
    return deepinv.optim.ADMM(deepinv.optim.L2(), prior, **settings), physics


def with_deepinverse(b, psf, weight, rho, inner_steps=5):
    """Each call starts afresh."""
    data = torch.from_numpy(b)[None, None]

    def advance(n):
        model, physics = deepinverse_model(data.shape, psf, weight, rho, n, inner_steps)
        return model(data, physics)[0, 0].detach().numpy()

    return advance
