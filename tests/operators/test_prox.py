"""The data step by itself."""

import numpy as np
import problems
import pytest
import torch
from numpy.testing import assert_allclose
from problems import assert_gradients, flat, matrix_of, noise, rand
from torch.testing import assert_close

import torch_admm as ta

PSF = rand(3, 3) / 5
OPERATORS = {
    **problems.OPERATORS,
    "unknown boundary": lambda: ta.Blur(PSF, "unknown"),
    "zero boundary": lambda: ta.Blur(PSF, "zero"),
    "unknown downsample": lambda: ta.Downsample(PSF, 2, "unknown"),
    "varying": lambda: ta.VaryingBlur(rand(2, 2, 3, 3) / 5, "periodic"),
    "stack": lambda: ta.Stack([ta.Blur(PSF), ta.Blur(PSF.T)], [1.0, 2.0]),
    "real mri": lambda: ta.FourierSampling(rand(6, 8) > 0.4, domain="real"),
}
GAMMA = torch.tensor([0.3, 40.0], dtype=torch.float64)


@pytest.mark.parametrize("name", OPERATORS)
def test_it_solves_the_normal_equations(name):
    operator, z = OPERATORS[name](), rand(*problems.SHAPE)
    b, A = operator(rand(*z.shape, seed=1)), matrix_of(operator, z.shape[1:])
    x = operator.prox(z, b, GAMMA)
    for i, gamma in enumerate(GAMMA.tolist()):
        normal, pull = gamma * A.T @ A + np.eye(48), gamma * A.T @ flat(b[i]) + flat(z[i])
        assert_allclose(flat(x[i]), np.linalg.solve(normal, pull), atol=1e-6)
    assert_close(operator.prox(z, b, 40)[1], x[1])
    assert_close(operator.prox(z, b, 0), z)


@pytest.mark.parametrize("coils", [0, 3])
@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.filterwarnings("ignore:k-space is strongest")
def test_a_complex_x(coils, centred):
    z = noise(1j * rand(2, 1, 7, 8), 1.0)
    maps = noise(1j * rand(coils, 7, 8), 0.5, seed=1) if coils else None
    A = ta.FourierSampling(rand(7, 8) * (rand(7, 8, seed=1) > 0.4), maps, centred=centred)
    b = A(z.flip(0))
    x = A.prox(z, b, 7.0)
    assert_close(7 * A.adjoint(A(x) - b), z - x, atol=1e-8 if coils else 1e-12, rtol=0)


@pytest.mark.parametrize(
    "make",
    [
        ta.Blur,
        lambda psf: ta.Blur(psf, "unknown"),
        lambda psf: ta.Downsample(psf, 2),
        lambda psf: ta.Mask(psf.repeat(2, 2)),
        lambda psf: ta.Matrix(psf.repeat(1, 2) + torch.eye(3, 6)),
        lambda psf: ta.FourierSampling(psf.repeat(2, 2), domain="real"),
    ],
)
def test_gradients_reach_everything(make):
    inputs = rand(2, 1, 6, 6), make(PSF)(rand(2, 1, 6, 6, seed=1)), GAMMA.clone(), PSF.clone()
    assert_gradients(
        lambda z, b, gamma, psf: make(psf).prox(z, b, gamma), [v.requires_grad_() for v in inputs]
    )


@pytest.mark.parametrize("name", ["blur", "identity", "mask", "downsample"])
def test_it_compiles_and_follows_z_to_its_device_and_dtype(name, device):
    operator, z = OPERATORS[name](), rand(*problems.SHAPE).float()
    b = operator(z.flip(0))
    x = operator.prox(z, b, 3.0)
    assert_close(operator.prox(z.to(device), b.to(device), 3.0).cpu(), x)
    assert_close(operator.prox(z.half(), b, 3.0), x.half(), atol=2e-3, rtol=0)
    assert_close(torch.compile(operator.prox, fullgraph=True, backend="eager")(z, b, 3.0), x)


def test_what_a_mask_hides_is_ignored():
    operator, z = OPERATORS["mask"](), rand(*problems.SHAPE)
    b = operator(z + 1)
    assert_close(operator.prox(z, b.where(b != 0, torch.nan), 2.0), operator.prox(z, b, 2.0))


def test_a_subclass_with_another_forward_loses_the_shortcut():
    class Doubled(ta.Identity):
        def forward(self, x):
            return 2 * x

    z = rand(1, 1, 4, 4)
    assert_close(Doubled().prox(z, 0 * z, 1.0), z / 5)


@pytest.mark.parametrize("name", ["blur", "mask", "downsample"])
def test_errors(name):
    operator, z = OPERATORS[name](), rand(*problems.SHAPE)
    b = operator(z)
    with pytest.raises(ValueError, match=r"z must be like.*adjoint\(b\)"):
        operator.prox(z[..., :5], b, 1.0)
    with pytest.raises(ValueError, match="gamma must"):
        operator.prox(z, b, -1.0)
    with pytest.raises(ValueError, match="b must be a tensor with the 2"):
        operator.prox(z, b[:1], 1.0)
