"""The noise estimate."""

import io

import numpy as np
import pytest
import torch
from PIL import Image
from problems import blurred_photo, noise, photo, psnr
from torch.testing import assert_close

import torch_admm as ta


def found_noise(b, operator):
    return ta.ADMM(operator, stop=ta.Fixed(1)).solve(b).sigma


@pytest.mark.slow
@pytest.mark.parametrize("psf", [ta.psf.motion(15, 40), ta.psf.gaussian(9, 1.6), ta.psf.disk(3)])
@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
def test_noise_is_found_per_sample(psf, boundary, device):
    blur, sigma = ta.Blur(psf, boundary), torch.tensor([0.002, 0.01, 0.05], device=device)
    b = blur(photo(200, 180).to(device)).expand(3, -1, -1, -1)
    assert_close(
        found_noise(b + noise(b, 1) * sigma.view(3, 1, 1, 1), blur), sigma, rtol=0.1, atol=0
    )


@pytest.mark.parametrize(
    "operator", [ta.Identity(), ta.Blur([[1.0]]), ta.Blur(ta.psf.gaussian(5, 0.5))]
)
def test_noise_under_little_or_no_blur(operator):
    sharp = photo(256, 256)
    b = operator(sharp) + noise(sharp, 0.01)
    assert found_noise(b, operator).item() == pytest.approx(0.01, rel=0.15)
    assert psnr(ta.ADMM(operator, stop=ta.GCV())(b), sharp) > psnr(b, sharp)


def test_no_noise():
    sharp, blur, b = blurred_photo(128, 128, sigma=0)
    solution = ta.ADMM(blur).solve(b)
    assert solution.sigma < 1e-3
    assert psnr(solution.x, sharp) > psnr(b, sharp) + 10


def test_jpeg_does_not_hide_the_noise():
    sharp, blur, b = blurred_photo(256, 256)
    file = io.BytesIO()
    Image.fromarray((255 * b[0, 0]).round().clamp(0, 255).byte().numpy()).save(
        file, "JPEG", quality=85
    )
    compressed = torch.tensor(np.array(Image.open(file)) / 255)[None, None]
    assert 0.008 < found_noise(compressed, blur) < 0.016
    assert psnr(ta.ADMM(blur)(compressed), sharp) > psnr(ta.ADMM(blur)(b), sharp) - 1


@pytest.mark.parametrize("shape", [(4096,), (24, 32, 28)])
def test_noise_in_other_ranks(shape):
    blur = ta.Blur(ta.psf.gaussian([7] * len(shape), 1.5))
    b = blur((torch.rand(1, 1, *shape) > 0.9).float())
    assert found_noise(b + noise(b, 0.01), blur).item() == pytest.approx(0.01, rel=0.15)


def test_sigma_is_reported_as_given_or_as_unknown():
    _, blur, b = blurred_photo()
    assert ta.ADMM(blur).solve(b, delta=0.64).sigma.item() == pytest.approx(0.01)
    assert ta.ADMM(blur, rho1=1, rho2=1, stop=ta.Fixed(1)).solve(b).sigma.isnan().all()
