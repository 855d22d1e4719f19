"""A blur whose scene ends."""

import dense
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problems import assert_gradients, flat, noise, photo, psnr, rand
from scipy import signal

import torch_admm as ta


def lensless(side=48):
    """Forty small lenses, which see a scene as large as the sensor."""
    psf = ta.Blur(ta.psf.gaussian(5, 0.7))((rand(1, 1, side, side) < 40 / side**2).float())[0, 0]
    camera, scene = ta.Blur(psf / psf.sum(), "zero"), photo(side, side)
    return scene, camera, camera(scene) + noise(scene, 5e-4)


@given(st.lists(st.tuples(*[st.integers(1, 9)] * 3), min_size=1, max_size=3))
def test_it_is_the_middle_of_scipys_full_convolution(axes):
    extent, sensor, size = map(np.array, zip(*axes, strict=True))
    psf, x = rand(*size), rand(1, 1, *extent, seed=1)
    full = np.pad(signal.convolve(x[0, 0].numpy(), psf.numpy()), 9)
    start = 9 + extent // 2 + size // 2 - sensor // 2
    blur = ta.Blur(psf, "zero", extent=extent, sensor=sensor)
    expected = full[tuple(map(slice, start, start + sensor))]
    np.testing.assert_allclose(blur(x)[0, 0], expected, atol=1e-12)
    ta.check_adjoint(blur, x)


def test_by_default_the_scene_ends_with_the_frame_and_the_sensor_with_the_psf():
    psf, x = rand(5, 7), rand(1, 1, 8, 6)
    expected = signal.convolve(x[0, 0].numpy(), psf.numpy(), "same")
    np.testing.assert_allclose(ta.Blur(psf, "zero")(x)[0, 0], expected, atol=1e-12)
    assert ta.Blur(psf, "zero", extent=(8, 6))(x).shape == (1, 1, 5, 7)


@pytest.mark.parametrize("bounds", [None, (0.05, 0.3)])
@pytest.mark.parametrize("extent", [(4, 5), (7, 6)])
def test_it_has_the_minimiser_of_the_dense_problem(extent, bounds):
    blur, b = ta.Blur(rand(5, 5) / 5, "zero", extent=extent), rand(1, 1, 5, 5, seed=1)
    prior = ta.Sparsity(nu=0.5)
    A, W = dense.matrices(blur, prior, (1, *extent))
    x = dense.minimiser(A, W, flat(b), [([0], 1.0)], 0.5, weight=0.05, bounds=bounds)
    layer = ta.ADMM(blur, prior, weight=0.05, bounds=bounds, stop=ta.Tolerance(1e-9, 20000))
    np.testing.assert_allclose(flat(layer(b)), x, atol=1e-5)


def test_ffts_alone_do_as_well_as_conjugate_gradients(real_device):
    scene, camera, b = (each.to(real_device) for each in lensless())
    # Both then pay for a step at the scene's edge, and follow the paper's path.
    periodic, cg = ta.TotalVariation(boundary="periodic"), ta.ConjugateGradient(tol=3e-3)
    by_hand = ta.ADMM(ta.LinearOperator(camera, camera.adjoint), periodic, cg=cg)(b, sigma=5e-4)
    solution = ta.ADMM(camera).solve(b, sigma=5e-4)
    assert solution.converged.all()
    assert not solution.history.cg_iterations.any()
    assert psnr(solution.x, scene.cpu().numpy()) > max(psnr(by_hand, scene.cpu().numpy()) - 0.5, 28)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        ta.ADMM,
        lambda: ta.ADMM(prior=ta.Framelet(), bounds=(0, 1)),
        lambda: ta.ADMM(noise=ta.GaussianNoise(mask=rand(64, 64) > 0.2)),
        lambda: ta.pretrained("photo"),
        lambda: ta.pretrained("general"),
    ],
)
def test_a_small_psf_on_a_dark_ground(make):
    blur, scene = ta.Blur(ta.psf.motion(9, 30).float(), "zero"), photo()
    b = blur(scene) + noise(scene, 0.005)
    with torch.no_grad():
        assert psnr(make()(b, blur), scene.numpy()) > psnr(b, scene.numpy()) + 6


def test_it_goes_on_from_a_state_and_is_saved(device, tmp_path):
    blur = ta.Blur(rand(6, 6).float() / 18, "zero", extent=(5, 8))
    ta.save(ta.ADMM(blur, stop=ta.Fixed(3)), tmp_path / "layer.pt")
    layer, b = ta.load(tmp_path / "layer.pt").to(device), rand(2, 1, 6, 6).float().to(device)
    six = ta.ADMM(blur, stop=ta.Fixed(6))(b, sigma=0.02)
    torch.testing.assert_close(layer(b, sigma=0.02, start=layer.solve(b, sigma=0.02).state), six)


def test_gradients_reach_the_psf_and_b():
    def solve(psf, b):
        return ta.ADMM(ta.Blur(psf, "zero", extent=(4, 6)), stop=ta.Fixed(3))(b, sigma=0.05)

    assert_gradients(solve, [(rand(5, 5) / 12).requires_grad_(), rand(1, 1, 5, 5).requires_grad_()])


@pytest.mark.slow
def test_it_needs_no_sigma():
    scene, camera, b = lensless(32)
    given, found = (ta.ADMM(camera)(b, sigma=sigma) for sigma in (5e-4, None))
    assert psnr(found, scene.numpy()) > psnr(given, scene.numpy()) - 1


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="extent needs boundary='zero'"):
        ta.Blur(rand(3, 3), extent=(8, 8))
    with pytest.raises(ValueError, match=r"pass sensor=\(8, 9\)"):
        ta.ADMM(ta.Blur(rand(3, 3), "zero", extent=(8, 8)))(rand(1, 1, 8, 9))
    with pytest.raises(ValueError, match=r"pass extent=\(8, 9\)"):
        ta.Blur(rand(3, 3), "zero", extent=(8, 8))(rand(1, 1, 8, 9))
    with pytest.raises(ValueError, match="boundary must be one of 'periodic', 'unknown', got"):
        ta.Downsample(rand(3, 3), 2, "zero")
