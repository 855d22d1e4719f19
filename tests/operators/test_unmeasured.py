"""Parts of x that nothing measures: what lies outside every coil map, and the mean."""

import numpy as np
import pytest
import torch
from problems import Laplacian, matrix_of, noise, photo, psnr, rand
from torch.testing import assert_close

import torch_admm as ta

SIDE = 40
V, U = torch.meshgrid(*[torch.linspace(-1, 1, SIDE)] * 2, indexing="ij")
INSIDE = V**2 + U**2 < 0.8
BODY = photo(SIDE, SIDE) * (V**2 + U**2 < 0.7) * torch.exp(1j * U)
LINES = (torch.arange(SIDE) % 3 == 0) | ((torch.arange(SIDE) - SIDE // 2).abs() < 3)


def scanner(kept=INSIDE):
    offsets = U + 1j * V - 1.2 * torch.exp(0.5j * torch.pi * torch.arange(4))[:, None, None]
    maps = offsets.sgn() / offsets.abs()
    return ta.FourierSampling(LINES, kept * maps / maps.norm(dim=0))


def as_functions(A):
    return ta.LinearOperator(lambda x: A(x), lambda y: A.adjoint(y), domain="complex")


@pytest.mark.parametrize("form", [lambda A: A, as_functions, lambda A: ta.Stack([A, A])])
@pytest.mark.parametrize("prior", [ta.TotalVariation, ta.Framelet, torch.nn.Identity])
def test_the_result_is_zero_where_every_map_is(prior, form):
    A, layer = form(scanner()), ta.ADMM(prior=prior(), stop=ta.Fixed(2))
    solution = layer.solve(A(BODY), A, sigma=0.01, iterates=True)
    assert not solution.iterates[..., ~INSIDE].any()
    assert not solution.scene[..., ~INSIDE].any()
    assert solution.x[..., INSIDE].all()


def test_the_general_model_does_as_well_as_with_whole_maps():
    b = scanner()(BODY)
    b, model = b + LINES * noise(b, 0.01), ta.pretrained("general")
    cropped, whole = (model(b, scanner(kept), sigma=0.01) for kept in (INSIDE, 1))
    assert (cropped - BODY).norm() < 1.03 * (whole - BODY).norm()


@pytest.mark.parametrize("form", [lambda A: A, as_functions])
def test_the_holes_of_a_mask_are_filled_in_a_complex_image(form):
    holes, x = form(ta.Mask(rand(SIDE, SIDE) > 0.3)), torch.full_like(BODY, 1 + 2j)
    assert_close(ta.ADMM(holes, stop=ta.Fixed(20))(holes(x), sigma=0.01), x, atol=0.02, rtol=0)


EDGE = torch.tensor([[0.0, 0.2, 0], [0.1, 0.4, -0.7], [0, 0, 0]], dtype=torch.float64)
NO_MIDDLE = (rand(6, 8) > 0.3).index_put((torch.tensor(3), torch.tensor(4)), torch.tensor(False))
BLIND = {
    "blur": lambda: ta.Blur(EDGE),
    "varying": lambda: ta.VaryingBlur(torch.nn.Parameter(EDGE.expand(2, 1, 3, 3).clone())),
    "decimation": lambda: ta.Downsample(EDGE, 2),
    "interferometer": lambda: ta.FourierSampling(NO_MIDDLE, domain="real"),
    "matrix": lambda: ta.Matrix(rand(5, 8) - rand(5, 8).mean(1, keepdim=True)),
    "function": lambda: ta.LinearOperator(lambda x: x.diff(), input_shape=(2, 6, 8)),
    "between channels": lambda: ta.LinearOperator(
        lambda x: x[:, :1] - x[:, 1:].roll(1, -1), input_shape=(2, 6, 8)
    ),
}


@pytest.mark.parametrize("prior", [ta.TotalVariation, Laplacian])
@pytest.mark.parametrize("name", BLIND)
def test_a_singular_x_update_takes_the_solution_of_least_norm(name, prior):
    A, W, shape = BLIND[name](), prior(), (2, 6, 8)
    b, cg = A(rand(1, *shape)).detach(), ta.ConjugateGradient(tol=1e-11)
    x = ta.ADMM(A, W, rho1=5, rho2=2, stop=ta.Fixed(1), cg=cg)(b).detach()
    dense, differences = matrix_of(A, shape), matrix_of(W, shape)
    normal = 5 * dense.T @ dense + 2 * differences.T @ differences
    expected = np.linalg.pinv(normal, 1e-10) @ (5 * A.adjoint(b).detach().flatten().numpy())
    assert np.allclose(x.flatten(), expected, atol=1e-6)


@pytest.mark.parametrize("stop", [ta.Discrepancy(), ta.Fixed(80)], ids=str)
def test_bounds_place_a_mean_that_nothing_sees(stop):
    sky = (torch.exp(-20 * (U**2 + V**2)) + 0.5 * torch.exp(-60 * ((U - 0.5) ** 2 + V**2)))[
        None, None
    ]
    radius = (torch.arange(SIDE) - SIDE // 2).square()
    mask = (rand(SIDE, SIDE) < 0.6) & (radius + radius[:, None] > 0)
    A = ta.FourierSampling(mask, domain="real")
    b = A(sky) + mask * noise(A(sky), 0.003)
    free, light = (ta.ADMM(A, stop=stop, bounds=box)(b, sigma=0.003) for box in (None, (0, None)))
    assert free.mean().abs() < 1e-5
    assert light.min().abs() < 1e-6
    assert psnr(light, sky.numpy()) > psnr(free, sky.numpy()) + 8
