"""`NonUniformFourier`, against the direct sum."""

import math

import pytest
import torch
from problems import assert_gradients, noise, rand
from torch.testing import assert_close

import torch_admm as ta
from torch_admm._operators import gridding


def anywhere(*shape, seed=0):
    return math.pi * (2 * rand(*shape, seed=seed) - 1)


def white(*shape, seed=0):
    return noise(torch.empty(shape, dtype=torch.complex128), 1.0, seed)


def direct(x, points):
    places = torch.meshgrid(*(torch.arange(n) - n // 2 for n in x.shape[2:]), indexing="ij")
    waves = torch.exp(-1j * (points.double() @ torch.stack(places).flatten(1).double()))
    return torch.einsum("bcn,...n->bc...", x.flatten(2), waves) / waves.shape[-1] ** 0.5


@pytest.fixture(params=["torch", "finufft"])
def way(request, monkeypatch):
    if request.param == "finufft":
        pytest.importorskip("finufft")
    else:
        monkeypatch.setattr(gridding, "_has_finufft", lambda: False)
        monkeypatch.setattr(gridding, "_CPU_CHUNK", 2**14)


@pytest.mark.parametrize("shape", [(1,), (37,), (20_000,), (24, 17), (2, 3), (9, 12, 10)], ids=str)
def test_it_is_the_direct_sum_with_an_exact_adjoint(shape, way):
    points, maps = anywhere(7, 30, len(shape)).float(), white(3, *shape, seed=1)
    points[0, :2] = torch.tensor([[math.pi], [-math.pi]])
    A, x = ta.NonUniformFourier(points, shape, maps), white(2, 1, *shape)
    exact = direct(x * maps, points)
    assert (A(x.cfloat()) - exact).norm() < 3e-4 * exact.norm()
    assert (A(x) - exact).norm() < 1e-9 * exact.norm()
    assert ta.check_adjoint(A, x) < 1e-12
    assert ta.check_adjoint(A, x.cfloat()) < 1e-4


@pytest.mark.parametrize("domain", ["real", "complex"])
def test_on_a_grid_it_is_fourier_sampling(domain, device):
    axes = ((torch.arange(n) - n // 2) * 2 * math.pi / n for n in (5, 8))
    points, maps = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1), white(2, 5, 8).cfloat()
    A = ta.NonUniformFourier(points, (5, 8), maps, domain=domain).to(device)
    plain, x = ta.FourierSampling([1], maps, domain=domain), rand(3, 1, 5, 8).float()
    assert_close(A(x.to(device)).cpu(), b := plain(x), atol=1e-3, rtol=0)
    assert_close(A.adjoint(b.to(device)).cpu(), plain.adjoint(b), atol=2e-3, rtol=0)


def test_each_sample_may_have_its_own_points(way):
    points, x = anywhere(3, 1, 20, 2), white(3, 2, 6, 7)
    A = ta.NonUniformFourier(points, (6, 7))
    assert_close(A(x), torch.cat([direct(x[i, None], points[i, 0]) for i in range(3)]))
    assert ta.check_adjoint(A, x) < 1e-12
    alone = torch.vmap(lambda v, p: ta.NonUniformFourier(p, (6, 7))(v[None])[0])(x, points[:, 0])
    assert_close(alone, A(x))


@pytest.mark.parametrize("points", [(9, 2), (2, 1, 9, 2)], ids=["shared", "own"])
@pytest.mark.parametrize("adjoint", [False, True])
def test_it_has_derivatives_of_any_kind(points, adjoint):
    def apply(values, points, maps):
        A = ta.NonUniformFourier(points, (3, 4), maps)
        return A.adjoint(values) if adjoint else A(values)

    given = (
        white(2, 2, 9) if adjoint else white(2, 1, 3, 4),
        0.9 * anywhere(*points),
        white(2, 3, 4),
    )
    given = tuple(each.requires_grad_() for each in given)
    options = {"fast_mode": True, "atol": 1e-5, "nondet_tol": 1e-10}
    assert torch.autograd.gradcheck(apply, given, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(apply, given, **options)


@pytest.mark.parametrize("domain", ["real", "complex"])
def test_the_x_update_by_a_convolution_is_that_by_products(domain):
    A = ta.NonUniformFourier(anywhere(2, 1, 30, 2), (5, 6), white(2, 5, 6), domain=domain)
    layer = ta.ADMM(rho1=30, rho2=7, stop=ta.Fixed(2))
    b, wrapped = white(2, 2, 30), ta.LinearOperator(A, A.adjoint, domain=domain)
    assert_close(layer(b, A), layer(b, wrapped), atol=1e-6, rtol=0)
    x = A.prox(z := A.adjoint(white(2, 2, 30, seed=3)), b, 4.0)
    assert_close(4 * A.adjoint(A(x) - b), z - x, atol=1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the result is far")
@pytest.mark.parametrize("cg", [None, ta.ConjugateGradient(max_iter=3, truncate=True)], ids=str)
def test_gradients_reach_the_points_and_the_maps_through_the_layer(cg):
    def solve(b, points, maps):
        A, prior = ta.NonUniformFourier(points, (5, 6), maps), ta.Framelet("haar")
        return torch.view_as_real(ta.ADMM(A, prior, stop=ta.Fixed(2), cg=cg)(b, sigma=0.05))

    given = white(1, 2, 40), 0.9 * anywhere(40, 2), white(2, 5, 6, seed=2)
    assert_gradients(solve, tuple(each.requires_grad_() for each in given), rtol=1e-3)


@pytest.mark.slow
def test_it_compiles_whole():
    points = torch.nn.Parameter(anywhere(20, 2).float())
    A, x = ta.NonUniformFourier(points, (6, 7), white(2, 6, 7).cfloat()), rand(2, 1, 6, 7).float()

    def energy(x):
        return A.adjoint(A(x)).abs().square().sum()

    found = [
        (value := each(x), *torch.autograd.grad(value, points))
        for each in (energy, torch.compile(energy, fullgraph=True))
    ]
    assert_close(*found, atol=1e-3, rtol=1e-4)


def test_cycles_per_pixel_are_named():
    with pytest.warns(UserWarning, match="cycles per pixel.*2π"):
        ta.NonUniformFourier(torch.linspace(-0.5, 0.5, 9)[:, None], (8,))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: ta.NonUniformFourier(10 * anywhere(9, 2), (8, 8)), "radians per pixel.*SigPy"),
        (lambda _: ta.NonUniformFourier(anywhere(2, 9), (8, 8)), "coordinates to the last axis"),
        (lambda _: ta.NonUniformFourier([[0.0], [math.nan]], (8,)), "points must be finite"),
        (lambda A: A(rand(1, 1, 8, 9)), r"shape \(8, 8\)"),
        (lambda A: ta.ADMM(A)(white(1, 2, 9, 4)), r"axes \(4, 9\) of the points"),
        (lambda A: ta.ADMM(A)(white(1, 3, 4, 9)), "maps must be"),
        (lambda A: ta.ADMM(A)(rand(1, 2, 4, 9)), "complex k-space"),
        (lambda _: ta.NonUniformFourier(anywhere(2, 1, 5, 1), (8,))(rand(3, 1, 8)), "B = 3"),
    ],
)
def test_errors(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(ta.NonUniformFourier(anywhere(4, 9, 2), (8, 8), white(2, 8, 8)))
