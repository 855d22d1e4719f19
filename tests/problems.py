"""Small problems, and the one list of operators and priors that the tests cross."""

import functools

import numpy as np
import torch
from hypothesis import strategies as st
from skimage import data, transform

import torch_admm as ta

SHAPE = (2, 1, 6, 8)
shapes = st.lists(st.integers(1, 9), min_size=1, max_size=3)


def rand(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def noise(like, sigma, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return sigma * torch.randn(like.shape, generator=generator, dtype=like.dtype).to(like.device)


def psnr(x, target):
    x, target = (np.asarray(v.detach().cpu() if torch.is_tensor(v) else v) for v in (x, target))
    return -10 * np.log10(np.mean((x.astype(float) - target) ** 2))


@functools.cache
def _photo(size):
    return transform.resize(data.camera() / 255, size, anti_aliasing=True)


def photo(height=64, width=64, dtype=torch.float32):
    """(1, 1, height, width)."""
    return torch.tensor(_photo((height, width)), dtype=dtype)[None, None]


def blurred_photo(height=64, width=64, sigma=0.01, dtype=torch.float32):
    sharp, blur = photo(height, width, dtype), ta.Blur(ta.psf.motion(7, 30))
    return sharp, blur, blur(sharp) + noise(sharp, sigma)


def covering(first, second, third):
    """Triples in which every two values of different lists meet. The third must be the shortest."""
    third = list(third)
    return [
        (a, b, third[(i + j) % len(third)])
        for i, a in enumerate(first)
        for j, b in enumerate(second)
    ]


def alternating(first, second):
    """Half of all pairs, as the white squares of a chessboard, for a test that is slow."""
    return [(a, b) for i, a in enumerate(first) for j, b in enumerate(second) if (i + j) % 2 == 0]


def matrix_of(function, shape):
    """The real matrix of a linear function of one sample; complex rows count twice."""
    basis = torch.eye(int(np.prod(shape)), dtype=torch.float64).reshape(-1, *shape)
    return np.stack([flat(function(vector[None])) for vector in basis], 1)


def flat(values):
    values = values.detach().cpu()
    return (torch.view_as_real(values) if values.is_complex() else values).flatten().numpy()


class Laplacian(ta.Prior):
    """A user's prior, with no symbol."""

    def forward(self, x):
        return 2 * x - x.roll(1, -1) - x.roll(1, -2)

    def adjoint(self, y):
        return 2 * y - y.roll(-1, -1) - y.roll(-1, -2)

    def prox(self, v, rho):
        return v.sgn() * (v.abs() - 1 / rho).clamp(min=0)


def _psf():
    return rand(3, 2) / 3


def _mask():
    return rand(6, 8, seed=1) > 0.35


def _spectrum(x):
    return torch.fft.fft2(x, norm="ortho") * (rand(6, 8, seed=2) > 0.6).index_fill(
        0, torch.tensor(0), 1
    ).to(x.device)


OPERATORS = {
    "blur": lambda: ta.Blur(_psf()),
    "identity": ta.Identity,
    "mask": lambda: ta.Mask(_mask()),
    "downsample": lambda: ta.Downsample(_psf(), 2),
    "matrix": lambda: ta.Matrix(rand(5, 8) - 0.3),
    "tall matrix": lambda: ta.Matrix(rand(11, 8) - 0.3),
    "sparse matrix": lambda: ta.Matrix((rand(5, 8) * (rand(5, 8, seed=3) > 0.4)).to_sparse()),
    "masked blur": lambda: ta.Mask(_mask()) @ ta.Blur(_psf()),
    "function": lambda: ta.LinearOperator(
        lambda x: x.cumsum(-1)[..., ::2].flatten(1) / 4, input_shape=SHAPE[1:]
    ),
    "fourier": lambda: ta.LinearOperator(_spectrum, domain="real"),
}
PRIORS = {
    "tv": ta.TotalVariation,
    "anisotropic tv": lambda: ta.TotalVariation(isotropic=False, spacing=(2, 1)),
    "sparsity": ta.Sparsity,
    "haar": lambda: ta.Framelet("haar", levels=2),
    "linear": lambda: ta.Framelet("linear", isotropic=True),
    "user": lambda: Laplacian(nu=0.01),
}


def assert_gradients(function, inputs, eps=1e-5, rtol=1e-4):
    """Compare each input's gradient with central differences, along two random directions.

    The tolerance is relative. The absolute one of `gradcheck(fast_mode=True)` grows with the size
    of the tensors, and lets errors of several percent pass.
    """
    output = function(*inputs)
    weights = noise(output, 1.0)
    rounding = 1e-13 * (weights * output).abs().sum()
    gradients = torch.autograd.grad((weights * output).sum(), inputs)
    for index, gradient in enumerate(gradients):
        size = eps * max(1, inputs[index].abs().max().item())
        for seed in (1, 2):
            step = noise(gradient, size, seed)
            ahead, behind = (
                function(*(v + sign * step if i == index else v for i, v in enumerate(inputs)))
                for sign in (1, -1)
            )
            error = (weights * (ahead - behind)).sum() / 2 - (gradient.conj() * step).real.sum()
            allowed = rtol * size * gradient.norm() + rounding
            assert error.abs().item() <= allowed.item(), f"input {index}"
