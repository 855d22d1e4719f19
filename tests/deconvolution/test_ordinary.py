"""Inputs with nothing wrong, some of which only look as if they had a fault."""

import io

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from problems import photo, psnr
from scipy import ndimage

import torch_admm as ta

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SHARP = photo(160, 160)[0, 0].numpy().astype(float)
ROWS, COLUMNS = np.indices(SHARP.shape)


def gaussian(width):
    return ta.psf.gaussian(2 * int(4 * width) + 1, width).numpy()


def noise(sigma, width=0.0, seed=0):
    values = ndimage.gaussian_filter(
        np.random.default_rng(seed).standard_normal(SHARP.shape), width
    )
    return sigma * values / values.std()


def eight_bits(b):
    return np.rint(255 * b).clip(0, 255).astype(np.uint8)


def restored(b, psf, **options):
    return ta.deconvolve(b, psf, full_output=True, **options)


def on_paper(kind):
    pen = ImageDraw.Draw(image := Image.new("L", SHARP.shape, 255))
    for row in range(14, 140, 19):
        if kind == "text":
            pen.text((16, row), f"Pack {row} jugs of ink", 0, ImageFont.load_default(14))
        else:
            pen.line((15, row, 145, 160 - row), 0)
            pen.ellipse((row, 30, row + 14, 60), outline=0, width=2)
    return np.asarray(image) / 255


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["text", "drawing"])
@pytest.mark.parametrize("psf", [gaussian(1), ta.psf.motion(9, 0).numpy()], ids=["soft", "motion"])
def test_white_paper_is_neither_clipped_nor_a_margin(kind, psf):
    page = on_paper(kind)
    b = eight_bits(ndimage.convolve(page, psf))
    x, report = restored(b, psf)
    plain = ta.deconvolve(b, psf, saturation=False, margins=False, outliers=False)
    assert (report.margins, report.outliers) == (0, 0)
    assert psnr(x.clip(0, 255) / 255, page) > psnr(plain.clip(0, 255) / 255, page) - 0.5
    assert psnr(x / 255, page) > psnr(b / 255, page) + 8


def test_one_pixel_does_not_decide_the_result():
    page, psf = on_paper("text"), gaussian(1)
    b = eight_bits(ndimage.convolve(page, psf)).astype(np.float32) / 255
    nudged = b + ((ROWS == 3) & (COLUMNS == 3)) / 255
    scores = [psnr(ta.deconvolve(each, psf), page) for each in (b, nudged)]
    assert scores[0] == pytest.approx(scores[1], abs=1)


def test_a_sky_that_is_clipped_to_zero_is_no_margin():
    sky, psf = np.zeros(SHARP.shape), gaussian(1.2)
    sky[tuple(np.random.default_rng(1).integers(5, 155, (2, 40)))] = 3
    b = (ndimage.convolve(sky, psf) + noise(0.004) - 0.008).clip(0)
    x, report = restored(b, psf)
    assert report.margins == 0
    assert psnr(x, sky) > psnr(b, sky) + 6


@pytest.mark.parametrize("quality", [60, 75, 90])
def test_a_slightly_soft_jpeg_gets_no_worse(quality):
    psf = gaussian(0.8)
    image = Image.fromarray(eight_bits(ndimage.convolve(SHARP, psf)))
    image.save(file := io.BytesIO(), "JPEG", quality=quality)
    b = np.asarray(Image.open(file)) / 255
    assert psnr(ta.deconvolve(b, psf), SHARP) > psnr(b, SHARP)


@pytest.mark.parametrize("stated", [None, 0.02])
@pytest.mark.parametrize("width", [0.7, 1.2])
def test_correlated_noise_is_not_sharpened(width, stated):
    b = ndimage.convolve(SHARP, psf := gaussian(1.2)) + noise(0.02, width)
    x, report = restored(b, psf, sigma=stated)
    assert report.sigma[0] == pytest.approx(0.02, rel=0.4)
    assert psnr(x, SHARP) > psnr(b, SHARP)


def test_smooth_data_with_no_noise():
    field, psf = noise(0.15, 5), gaussian(2)
    x, report = restored(b := ndimage.convolve(field, psf), psf)
    assert report.sigma[0] < 1e-3 * np.ptp(field)
    assert psnr(x, field) > psnr(b, field) + 15


def test_a_very_smooth_scene_gets_a_linear_method():
    field, psf = noise(0.15, 4), gaussian(2)
    x, report = restored(b := ndimage.convolve(field, psf) + noise(0.01, seed=1), psf)
    assert report.method[0] in ("wiener", "tikhonov")
    assert psnr(x, field) > psnr(ta.deconvolve(b, psf, prior="framelet"), field) + 2


@pytest.mark.slow
@pytest.mark.parametrize("place", [np.s_[0, 70:72], np.s_[40:42, -1], np.s_[-2:, 0]], ids=str)
def test_two_hot_pixels_on_the_edge(place):
    b = ndimage.convolve(SHARP, psf := ta.psf.motion(11, 30).numpy()) + noise(0.004)
    clean = psnr(ta.deconvolve(b, psf), SHARP)
    b[place] = 3
    x, report = restored(b, psf)
    assert report.outliers == 2
    assert psnr(x, SHARP) > clean - 0.5


def test_a_blank_sky_stays_blank_and_stars_keep_their_flux():
    sky, psf = np.zeros(SHARP.shape), gaussian(2.5)
    fluxes = {(40, 40): 8e3, (40, 120): 2e4, (120, 40): 6e4, (120, 120): 3e5}
    for place, flux in fluxes.items():
        sky[place] = flux
    b = np.random.default_rng(0).poisson(ndimage.convolve(sky, psf) + 80).astype(np.float32)
    x, report = restored(b, psf)
    blank = x[~ndimage.binary_dilation(sky > 0, iterations=20)]
    assert report.method == ("emission",)
    assert blank.max() < 80 + 80**0.5
    for (row, column), flux in fluxes.items():
        aperture = np.hypot(ROWS - row, COLUMNS - column) < 8
        assert (x[aperture] - np.median(blank)).sum() == pytest.approx(flux, rel=0.05)


@pytest.mark.parametrize("method", ["wiener", "tikhonov", "spikes"])
@pytest.mark.parametrize("shape", [(300,), (40, 44), (12, 14, 16)])
def test_a_named_method_in_any_rank(method, shape):
    rng, psf = np.random.default_rng(0), ta.psf.gaussian([7] * len(shape), 1).numpy()
    truth = ndimage.gaussian_filter(rng.standard_normal(shape), 1.5)
    truth = 1.0 * (rng.random(shape) < 0.01) if method == "spikes" else truth / truth.std() / 6
    b = ndimage.convolve(truth, psf, mode="wrap") + 0.001 * rng.standard_normal(shape)
    x, report = restored(b, psf, prior=method, boundary="periodic")
    assert report.method == (method,)
    assert psnr(x, truth) > psnr(b, truth) + 8
