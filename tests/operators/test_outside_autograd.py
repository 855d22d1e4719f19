"""Operators whose functions run in NumPy, as an external projector's do."""

import numpy as np
import pytest
import torch
from problems import assert_gradients, rand
from torch.autograd import forward_ad
from torch.testing import assert_close

import torch_admm as ta

MATRIX, X = rand(7, 9) - 0.3, rand(2, 1, 9)
B = X @ MATRIX.T + 0.05 * rand(2, 1, 7, seed=1)


def times(matrix, how="detached"):
    def outside(x):
        return torch.from_numpy((x if how == "bare" else x.detach()).numpy() @ matrix.numpy())

    return (lambda x: (outside(x) + x @ matrix) / 2) if how == "half" else outside


class Projector(ta.Operator):
    def __init__(self, closed_form=False):
        super().__init__()
        self.closed_form = closed_form

    def forward(self, x):
        return times(MATRIX.T)(x)

    def adjoint(self, y):
        return times(MATRIX)(y)

    def x_update(self, b, x, symbol):
        def solve(*arguments):
            rhs, rho1, rho2 = (each.detach().numpy() for each in arguments)
            normal = rho1 * (MATRIX.T @ MATRIX).numpy() + rho2 * np.eye(9)
            return torch.from_numpy(np.linalg.solve(normal, rhs.swapaxes(1, 2)).swapaxes(1, 2))

        return solve if self.closed_form else None


OUTSIDE = {
    **{
        how: lambda how=how: ta.LinearOperator(times(MATRIX.T, how), times(MATRIX, how))
        for how in ("detached", "bare", "half")
    },
    "subclass": Projector,
    "own x-update": lambda: Projector(closed_form=True),
    "in a product": lambda: ta.Identity() @ Projector(),
}


def gradients(operator, **options):
    layer = ta.ADMM(
        operator, ta.Sparsity(), rho1=9, rho2=2, stop=ta.Fixed(4), learn_rho=True, **options
    )
    b = B.clone().requires_grad_()
    return torch.autograd.grad((layer(b) - X).square().sum(), (b, layer.log_rho))


@pytest.mark.parametrize("checkpoint", [False, True])
@pytest.mark.parametrize("name", OUTSIDE)
def test_the_gradients_are_those_of_the_matrix(name, checkpoint):
    ours = gradients(OUTSIDE[name](), checkpoint=checkpoint)
    assert_close(ours, gradients(ta.Matrix(MATRIX)), atol=1e-6, rtol=1e-5)


def test_a_learned_gain_before_the_projector_gets_its_gradient():
    def solve(b, gain):
        A = OUTSIDE["detached"]()
        scaled = ta.LinearOperator(lambda x: A(gain * x), lambda y: gain * A.adjoint(y))
        return ta.ADMM(stop=ta.Fixed(3))(b, scaled, sigma=0.05)

    assert_gradients(solve, [B.clone().requires_grad_(), (1 + rand(9)).requires_grad_()])


def test_the_operator_alone_has_derivatives_of_any_kind():
    A, x = OUTSIDE["bare"](), X.clone().requires_grad_()
    assert torch.autograd.gradgradcheck(lambda x: A.adjoint(A(x).square()), x)
    with forward_ad.dual_level():
        image = OUTSIDE["detached"]()(forward_ad.make_dual(X, X.flip(0)))
        assert_close(forward_ad.unpack_dual(image).tangent, X.flip(0) @ MATRIX.T)


def test_a_real_x_under_a_complex_operator():
    A = ta.LinearOperator(
        lambda x: torch.from_numpy(np.fft.fft(x.detach().numpy())),
        lambda y: torch.from_numpy(9 * np.fft.ifft(y.detach().numpy())),
        domain="real",
    )
    assert torch.autograd.gradcheck(
        lambda x: A.adjoint(1j * A(x) + A(x)), X.clone().requires_grad_()
    )


def test_a_compiled_operator_has_the_same_gradient():
    A, x = ta.LinearOperator(lambda x: x.detach() @ MATRIX.T, lambda y: y @ MATRIX), X.clone()
    compiled = torch.compile(A, backend="eager", fullgraph=True)
    (gradient,) = torch.autograd.grad(compiled(x.requires_grad_()).sum(), x)
    assert_close(gradient, MATRIX.sum(0).expand_as(x))


@pytest.mark.parametrize("fault", ["flip", "shift", "sign", "scale"])
def test_a_badly_wrong_adjoint_is_a_quick_error(fault):
    psf, calls = ta.psf.random(9, generator=torch.Generator().manual_seed(1)), []
    blur = ta.Blur(psf)
    wrong = {
        "flip": blur,
        "shift": lambda y: blur.adjoint(y).roll(5, -1),
        "sign": lambda y: -blur.adjoint(y),
        "scale": lambda y: 10 * blur.adjoint(y),
    }[fault]
    A = ta.LinearOperator(lambda x: calls.append(1) or blur(x), wrong)
    with pytest.raises(ValueError, match=r"adjoint differs.*check its scale"):
        ta.ADMM(A)(blur(rand(1, 1, 24, 24)), sigma=0.001)
    assert len(calls) < 300
