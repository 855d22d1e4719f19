"""`FourierSampling`, against NumPy's transforms and dense linear algebra."""

import numpy as np
import pytest
import torch
from problems import assert_gradients, noise, photo, psnr, rand
from torch.testing import assert_close

import torch_admm as ta

AXES = (-2, -1)
EXACT = ta.ConjugateGradient(tol=1e-11)


def complex_rand(*shape, seed=0):
    return torch.complex(rand(*shape, seed=seed), rand(*shape, seed=seed + 1))


def scanner(shape=(5, 6), coils=0, domain="complex", centred=True):
    mask = (rand(*shape, seed=2) > 0.4) * (0.5 + rand(*shape, seed=3))
    mask[tuple(n // 2 * centred for n in shape)] = 1
    maps = complex_rand(coils, *shape, seed=4) if coils else None
    return ta.FourierSampling(mask, maps, domain=domain, centred=centred)


def image(A, count=2):
    x = complex_rand(count, 1, *A.mask.shape, seed=6)
    return x.real if A.domain == "real" else x


def by_numpy(A, x):
    x = x.numpy() * (1 if A.maps is None else A.maps.numpy())
    if not A.centred:
        return A.mask.numpy() * np.fft.fft2(x, norm="ortho")
    return A.mask.numpy() * np.fft.fftshift(
        np.fft.fft2(np.fft.ifftshift(x, AXES), norm="ortho"), AXES
    )


every_kind = pytest.mark.parametrize(
    "options",
    [
        {"shape": shape, "coils": coils, "domain": domain, "centred": centred}
        for shape, coils, centred in (((5, 6), 0, True), ((4, 7), 0, False), ((6, 5), 3, True))
        for domain in ("real", "complex")
    ],
    ids=str,
)


@every_kind
def test_it_is_numpys_transform_with_its_adjoint(options, device):
    A = scanner(**options)
    x, expected = image(A), by_numpy(A, image(A))
    np.testing.assert_allclose(A.to(device)(x.to(device)).cpu(), expected, atol=1e-6)
    assert ta.check_adjoint(scanner(**options), x) < 1e-12


@every_kind
def test_the_x_update_is_that_of_dense_algebra(options, real_device):
    A = scanner(**options)
    b, size = A(image(A)) + noise(A(image(A)), 0.1), A.mask.numel()
    basis = torch.eye(size, dtype=torch.float64).reshape(size, 1, *A.mask.shape)
    matrix = by_numpy(A, basis).reshape(size, -1).T
    gradient = ta.TotalVariation()(basis).flatten(1).T.numpy()
    normal, pull = 30 * matrix.conj().T @ matrix, 30 * matrix.conj().T @ b[1].flatten().numpy()
    if A.domain == "real":
        normal, pull = normal.real, pull.real
    expected = np.linalg.solve(normal + 7 * gradient.T @ gradient, pull)
    solution = ta.ADMM(A, rho1=30, rho2=7, stop=ta.Fixed(1), cg=EXACT).solve(b.to(real_device))
    np.testing.assert_allclose(solution.x[1].flatten().cpu(), expected, atol=1e-8)
    assert solution.history.cg_iterations.any() == (A.maps is not None)


@every_kind
def test_all_steps_equal_those_of_a_users_function(options):
    A = scanner(**options)
    b = A(image(A)) + noise(A(image(A)), 0.1)
    layer = ta.ADMM(rho1=30, rho2=7, stop=ta.Fixed(4), cg=EXACT)
    ours, theirs = (
        layer.solve(b, A),
        layer.solve(b, ta.LinearOperator(A, A.adjoint, domain=A.domain)),
    )
    assert_close((ours.x, ours.state.lam), (theirs.x, theirs.state.lam), atol=1e-6, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("coils", [0, 2])
@pytest.mark.parametrize("domain", ["real", "complex"])
def test_gradients_reach_the_mask_and_the_maps(coils, domain):
    A = scanner(coils=coils, domain=domain)

    def solve(b, mask, *maps):
        layer = ta.ADMM(ta.FourierSampling(mask, *maps, domain=domain), stop=ta.Fixed(2), cg=EXACT)
        x = layer(b, sigma=0.02)
        return torch.view_as_real(x) if x.is_complex() else x

    tensors = A(image(A)), A.mask + 0.1 * rand(5, 6), *([A.maps] if coils else [])
    assert_gradients(solve, tuple(each.clone().requires_grad_() for each in tensors))


@pytest.mark.slow
@pytest.mark.parametrize("coils", [0, 2])
def test_each_sample_has_its_own_mask_and_stops_alone(coils):
    masks, maps = rand(2, 1, 8, 8) > 0.4, complex_rand(2, coils, 8, 8) if coils else None
    masks[..., 4, 4] = True
    sigma = torch.tensor([0.1, 0.01])
    b = ta.FourierSampling(masks, maps)(complex_rand(2, 1, 8, 8)).masked_fill(~masks, torch.nan)
    together = ta.ADMM(ta.FourierSampling(masks, maps)).solve(b, sigma=sigma)
    assert together.iterations[0] != together.iterations[1]
    for i in range(2):
        A = ta.FourierSampling(masks[i], maps[i] if coils else None)
        assert_close(ta.ADMM(A)(b[i : i + 1], sigma=sigma[i])[0], together.x[i], atol=1e-7, rtol=0)


@pytest.mark.parametrize("shape", [(40,), (6, 8, 10)])
def test_signals_and_volumes(shape):
    x, A = complex_rand(1, 1, *shape), ta.FourierSampling(torch.ones(shape))
    assert_close(ta.ADMM(A, stop=ta.Tolerance(1e-6))(A(x)), x, atol=1e-4, rtol=0)


def test_coils_see_what_one_cannot():
    x, ramp = photo(48, 48) + 0j, torch.linspace(0, 1, 48)
    lines = (torch.arange(48) % 2 == 0) | ((torch.arange(48) - 24).abs() < 3)
    maps = torch.stack([ramp, 1j * (1 - ramp)])[:, None].expand(-1, 48, -1)
    one, two = (
        psnr(ta.ADMM(A)(A(x), sigma=0.002).abs(), x.real)
        for A in (ta.FourierSampling(lines), ta.FourierSampling(lines, maps))
    )
    assert two > one + 5


@pytest.mark.parametrize("centred", [True, False])
def test_the_other_convention_is_noticed(centred):
    mask = rand(32, 32) > 0.3
    mask[0, 0] = mask[16, 16] = True
    b = ta.FourierSampling(mask, centred=not centred)(photo(32, 32))
    with pytest.warns(UserWarning, match=f"pass centred={not centred}"):
        ta.ADMM(ta.FourierSampling(mask, centred=centred), stop=ta.Fixed(1))(b, sigma=0.01)


def test_it_is_saved(tmp_path):
    A = scanner(coils=2, centred=False)
    A.maps = torch.nn.Parameter(A.maps)
    layer = ta.ADMM(A, stop=ta.Fixed(2))
    ta.save(layer, tmp_path / "layer.pt")
    loaded = ta.load(tmp_path / "layer.pt")
    assert repr(loaded) == repr(layer)
    assert torch.equal(*(each(A(image(A)), sigma=0.1) for each in (loaded, layer)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ta.ADMM(scanner())(rand(1, 2, 5, 6)), "b must be complex k-space"),
        (lambda: scanner()(rand(1, 1, 6, 5)), "mask must broadcast"),
        (lambda: scanner(coils=3)(rand(1, 3, 5, 6)), "maps must be .* for x of shape"),
        (lambda: ta.ADMM(scanner(coils=3))(complex_rand(1, 2, 5, 6)), "for b of shape"),
        (lambda: ta.FourierSampling([1.0], [torch.nan]), "maps must be finite"),
        (lambda: scanner(domain="imaginary"), "domain must be one of"),
    ],
)
def test_errors(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
