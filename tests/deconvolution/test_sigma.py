"""The noise, as it is found and as it is stated."""

import numpy as np
import pytest
import torch
from problems import alternating, photo, psnr
from scipy import ndimage

import torch_admm as ta

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PSF = ta.psf.motion(9, 30).numpy()
SHARP = photo(128, 128)[0, 0].numpy().astype(float)
CLEAN = ndimage.convolve(SHARP, PSF)
WHITE = np.random.default_rng(0).standard_normal(SHARP.shape)
MAP = np.where(np.arange(128) < 64, 0.003, 0.06) * np.ones((128, 1))


@pytest.mark.parametrize("sigma", [0.002, 0.01, 0.05, 0.3])
@pytest.mark.parametrize("psf", [PSF, ta.psf.gaussian(13, 2).numpy()], ids=["motion", "soft"])
def test_white_noise_is_measured(psf, sigma):
    report = ta.deconvolve(ndimage.convolve(SHARP, psf) + sigma * WHITE, psf, full_output=True)[1]
    assert report.sigma[0] == pytest.approx(sigma, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "tile"), alternating([None, "tv", "wiener", "emission"], [None, 64])
)
def test_a_map_beats_any_one_level(method, tile):
    b, options = CLEAN + MAP * WHITE, {"prior": method, "tile": tile}
    levels = [ta.deconvolve(b, PSF, sigma=level, **options) for level in (0.03, 0.045, 0.06)]
    mapped = ta.deconvolve(b, PSF, sigma=MAP, **options)
    assert psnr(mapped, SHARP) > max(psnr(x, SHARP) for x in levels) + 0.3


@pytest.mark.slow
def test_an_even_map_is_its_level(device):
    b = torch.tensor(CLEAN + 0.01 * WHITE, device=device).float()
    mapped, plain = (ta.deconvolve(b, PSF, sigma=s) for s in (torch.full_like(b, 0.01), 0.01))
    assert psnr(mapped, plain) > 55


def test_one_map_serves_all_channels_and_nan_marks_a_hole():
    sigmas = np.where(WHITE > 3, np.nan, MAP)
    b = np.stack([CLEAN + MAP * WHITE, CLEAN.T + MAP * WHITE.T], -1)
    x, report = ta.deconvolve(b, PSF, sigma=sigmas, channel_axis=-1, full_output=True)
    assert report.missing == 2 * (WHITE > 3).sum()
    assert psnr(x[..., 0], SHARP) > psnr(b[..., 0], SHARP) + 2


@pytest.mark.parametrize(
    ("sigma", "message"),
    [
        (np.ones((5, 5)), r"map of the image's shape \(128, 128\).*\(5, 5\)"),
        (-MAP, "sigma must hold standard deviations"),
        (1e300, "sigma must be on the image's scale"),
    ],
)
def test_errors(sigma, message):
    with pytest.raises(ValueError, match=message):
        ta.deconvolve(CLEAN.astype(np.float32), PSF, sigma=sigma)
