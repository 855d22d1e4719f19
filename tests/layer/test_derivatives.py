"""Higher derivatives are right or refused, and learned values survive the optimiser."""

import pytest
import torch
from problems import OPERATORS, SHAPE, alternating, blurred_photo, rand
from torch import nn
from torch.autograd import grad, gradgradcheck
from torch.testing import assert_close

import torch_admm as ta


def second_by_grad(loss, at):
    (first,) = grad(loss(at.requires_grad_()), at, create_graph=True)
    return grad(first.square().sum(), at)


SECOND = {
    "grad": second_by_grad,
    "vhp": lambda loss, at: torch.autograd.functional.vhp(loss, at, torch.ones_like(at)),
    "func": lambda loss, at: torch.func.grad(lambda v: torch.func.grad(loss)(v).square().sum())(at),
}


@pytest.mark.slow
@pytest.mark.parametrize("way", SECOND)
@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("operator", ["mask", "masked blur", "matrix"])
def test_second_derivatives_through_cg_are_refused(way, power, operator):
    layer = ta.ADMM(OPERATORS[operator](), stop=ta.Fixed(2), backend="torch", learn_rho=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        SECOND[way](lambda b: (layer(b) ** power).sum(), layer.operator(rand(*SHAPE)))


def test_a_first_derivative_through_cg_may_keep_its_graph():
    layer, b = ta.ADMM(OPERATORS["mask"](), stop=ta.Fixed(2)), rand(*SHAPE).requires_grad_()
    assert_close(*(grad(layer(b).square().sum(), b, create_graph=keep) for keep in (False, True)))


@pytest.mark.parametrize("rows", [3, 5])
def test_a_learned_matrix_has_two_derivatives(rows):
    def solve(matrix):
        layer = ta.ADMM(
            ta.Matrix(matrix), ta.Sparsity(), rho1=30, rho2=9, stop=ta.Fixed(2), backend="torch"
        )
        return layer(rand(1, 1, rows, seed=1))

    matrix = rand(rows, 4).requires_grad_()
    assert gradgradcheck(solve, matrix)
    derivative = solve(matrix)
    for _ in range(2):
        (derivative,) = grad(derivative.sum(), matrix, create_graph=True)
    with pytest.raises(RuntimeError, match="second derivatives only"):
        grad(derivative.sum(), matrix)


def learned(name, value):
    """A layer that learns one tensor, which an optimiser has left at `value`."""
    parameter = nn.Parameter(torch.ones(1))
    options = {"prior": ta.Framelet(weights=parameter)} if name == "weights" else {name: parameter}
    sigma = options.pop("sigma", 0.01)
    layer = ta.ADMM(blurred_photo()[1], stop=ta.Fixed(4), **options)
    parameter.data.fill_(value)
    return layer, parameter, sigma


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "value"),
    alternating(
        ["weights", "weight", "rho1", "rho2", "sigma"],
        [0.0, -0.01, -1e30, 1e30, torch.inf, torch.nan],
    ),
)
def test_any_learned_value_runs_and_is_saved(name, value, backend, tmp_path):
    layer, parameter, sigma = learned(name, value)
    ta.save(layer, tmp_path / "layer.pt")
    loaded, b = ta.load(tmp_path / "layer.pt"), blurred_photo(24, 24)[2]
    layer.backend = loaded.backend = backend
    assert_close(loaded.state_dict(), layer.state_dict(), equal_nan=True, rtol=0, atol=0)
    x = layer(b, sigma=sigma)
    assert x.isfinite().all()
    assert_close(loaded(b, sigma=sigma), x)
    assert grad(x.sum(), parameter)[0].isfinite().all()


@pytest.mark.parametrize(
    ("name", "value", "rate"), [("weights", -0.2, 0.05), ("weight", -1e-5, 1e-4)]
)
def test_training_comes_back_from_below_zero(name, value, rate, backend):
    (sharp, _, b), (layer, parameter, _) = blurred_photo(32, 32), learned(name, value)
    optimiser, losses, layer.backend = torch.optim.Adam([parameter], rate), [], backend
    for _ in range(25):
        optimiser.zero_grad()
        losses.append(nn.functional.mse_loss(layer(b, sigma=0.01), sharp))
        losses[-1].log().backward()
        optimiser.step()
    assert losses[-1] < 0.8 * losses[0]


def test_a_value_beyond_its_limit_gets_only_the_gradient_that_leads_back():
    _, blur, b = blurred_photo(24, 24, dtype=torch.float64)
    layer = ta.ADMM(blur, stop=ta.Fixed(1), learn_rho=True)
    layer.log_rho.data = torch.tensor([[-11.0, 0.0]])
    down, up = (grad(sign * layer(b).square().sum(), layer.log_rho)[0][0, 0] for sign in (1, -1))
    assert down == 0 > up


def test_a_negative_weight_that_is_not_a_parameter_is_still_an_error():
    layer = ta.ADMM(ta.Identity(), weight=0.1)
    layer.weight = -torch.ones(1, requires_grad=True)
    with pytest.raises(ValueError, match="weight must be finite and greater"):
        layer(rand(*SHAPE))


def largest_gradient(operator, b, sigma=None):
    b = b.clone().requires_grad_()
    x = ta.ADMM(operator, stop=ta.Fixed(8))(b, sigma=sigma)
    assert x.dtype == b.dtype
    (x * rand(*x.shape).to(x)).sum().backward()
    return b.grad.abs().max().item()


@pytest.mark.parametrize("sigma", [None, 0.01])
def test_a_constant_sample_under_a_varying_blur_has_a_modest_gradient(sigma):
    psfs = ta.psf.gaussian(5, torch.tensor([[0.8], [1.0], [1.3], [1.6]])).reshape(2, 2, 5, 5)
    b = torch.full((1, 1, 32, 32), 0.7)
    assert largest_gradient(ta.VaryingBlur(psfs, "periodic"), b, sigma) < 15


@pytest.mark.parametrize("scale", [2.0**-100, 2.0**70])
@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
def test_the_gradient_is_the_same_at_any_scale(boundary, scale):
    blur, b = ta.Blur(ta.psf.disk(2), boundary), rand(1, 1, 12, 12).float()
    assert largest_gradient(blur, scale * b) == pytest.approx(largest_gradient(blur, b), rel=1e-2)


def test_one_pixel_has_a_gradient():
    assert 0 < largest_gradient(ta.Blur(ta.psf.disk(2), "unknown"), torch.ones(1, 1, 1, 1) / 3) < 2
