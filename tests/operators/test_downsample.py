"""`Downsample` with an unknown boundary, and at sizes that the factor does not divide."""

import numpy as np
import pytest
from problems import assert_gradients, noise, photo, psnr, rand
from scipy import ndimage, signal
from torch.testing import assert_close

import torch_admm as ta


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
@pytest.mark.parametrize("shape", [(12, 13), (14, 11), (17,), (7, 8, 9)])
def test_it_is_scipys_convolution_with_its_adjoint(boundary, shape, device):
    x, psf = rand(1, 1, *shape), rand(*(3, 4, 2)[: len(shape)])
    blurred = signal.convolve(x[0, 0], psf, "valid")
    if boundary == "periodic":
        blurred = ndimage.convolve(x[0, 0], psf, mode="wrap")
    A = ta.Downsample(psf, 3, boundary, size=blurred.shape)
    assert ta.check_adjoint(A, x) < 1e-12
    b = A.to(device)(x.to(device))
    np.testing.assert_allclose(
        b[0, 0].cpu(), blurred[(slice(None, None, 3),) * len(shape)], atol=1e-5
    )
    assert ta.ADMM(A, stop=ta.Fixed(2))(b, sigma=0.1).shape[2:] == blurred.shape


@pytest.mark.slow
@pytest.mark.parametrize("factor", [2, 3])
def test_an_unknown_boundary_spares_the_edges(factor):
    scene, psf = photo(71, 80), ta.psf.gaussian(9, factor / 2)
    b = ta.Downsample(psf, factor, "unknown")(scene)
    b, frame = b + noise(b, 0.003), scene[..., 4:-4, 4:-4]

    def score(A, prior=None):
        x = ta.ADMM(A, prior)(b, sigma=0.003)
        assert x.shape[2:] == (factor * b.shape[2], factor * b.shape[3])
        return psnr(x[..., :63, :72], frame)

    A = ta.Downsample(psf, factor, "unknown")
    assert score(A) > score(ta.Downsample(psf, factor, "periodic")) + 2
    # A product has no closed form, so this is the same problem by conjugate gradients.
    assert score(A) > score(ta.Identity() @ A) - 0.3


def test_an_unknown_boundary_takes_no_conjugate_gradients_and_passes_gradients():
    def solution(b, psf):
        return ta.ADMM(ta.Downsample(psf, 2, "unknown"), stop=ta.Fixed(2)).solve(b, sigma=0.05)

    inputs = rand(2, 1, 5, 4).requires_grad_(), (rand(3, 4) / 6).requires_grad_()
    assert not solution(*inputs).history.cg_iterations.any()
    assert_gradients(lambda *tensors: solution(*tensors).x, inputs)


@pytest.mark.slow
def test_a_network_restores_the_edges_as_conjugate_gradients_do():
    scene, A = photo(54, 54), ta.Downsample(ta.psf.gaussian(7, 1.0), 2, "unknown")
    ours, exact = (
        psnr(ta.pretrained("photo")(A(scene), each, sigma=0.002), scene[..., 3:-3, 3:-3])
        for each in (A, ta.Identity() @ A)
    )
    assert ours > exact - 0.2


def test_a_periodic_image_of_odd_size_is_restored_as_well_as_an_even_one():
    scores = []
    for size in (47, 48):
        x, A = photo(size, size), ta.Downsample(ta.psf.gaussian(5, 0.9), 2, size=(size, size))
        scores.append(psnr(ta.ADMM(A)(A(x), sigma=0.002), x))
    assert scores[0] > scores[1] - 0.5


def test_it_is_saved(tmp_path):
    layer = ta.ADMM(ta.Downsample(rand(3, 3), 2, "unknown", (7, 8)), stop=ta.Fixed(2))
    ta.save(layer, tmp_path / "layer.pt")
    assert_close(*(each(rand(1, 1, 4, 4)) for each in (layer, ta.load(tmp_path / "layer.pt"))))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ta.Downsample([[1]], 2)(rand(1, 1, 7, 8)), r"pass size=\(7, 8\)"),
        (lambda: ta.Downsample([[1]], 2, size=(8, 8))(rand(1, 1, 7, 8)), r"pass size=\(7, 8\)"),
        (lambda: ta.ADMM(ta.Downsample([[1]], 2, size=(6, 8)))(rand(1, 1, 4, 4)), "up to 1 less"),
        (lambda: ta.Downsample([[1]], 2, size=8), "size must be a shape"),
    ],
)
def test_errors(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
