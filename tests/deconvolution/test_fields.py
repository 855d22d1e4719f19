"""`deconvolve` under a blur that varies over the frame."""

import numpy as np
import pytest
import torch
from problems import noise, photo, psnr, rand
from scipy import ndimage

import torch_admm as ta

RADII = torch.linspace(0.7, 4, 3)[:, None] + torch.linspace(0, 0.8, 3)
DEFOCUS = ta.psf.disk(RADII.flatten(), size=11).reshape(3, 3, 11, 11)


def captured(scene, psfs, boundary="unknown", sigma=0.005):
    """The scene inside the frame, the image, and the blur."""
    blur, scene = ta.VaryingBlur(psfs, boundary), torch.as_tensor(scene).float()
    b = blur(scene)
    return (
        blur.crop_to_frame(scene, b)[0].squeeze(0).numpy(),
        (b + noise(b, sigma))[0].squeeze(0).numpy(),
        blur,
    )


@pytest.fixture(scope="module")
def tilted():
    sharp, b, blur = captured(photo(122, 138), DEFOCUS)
    return sharp, b, blur, ta.deconvolve(b, blur)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("psfs", "loss"),
    [
        (DEFOCUS[1, 1] * (1 + 1e-4 * rand(2, 1, 11, 11)), 0.2),
        (ta.psf.disk(torch.linspace(1.1, 4.4, 9), size=11), 0.5),
        # An exact x-update gets no nearer: between such unlike discs, the mixture passes little.
        (DEFOCUS[:, 1:2], 1.0),
    ],
    ids=["nearly equal", "smooth", "coarse"],
)
def test_each_part_is_about_as_good_as_under_its_own_psf_alone(psfs, loss):
    sharp, b, blur = captured(photo(122, 138), psfs)
    squares, line = 0, np.linspace(0, 8, len(b))[:, None]
    for row, psf in enumerate(ndimage.zoom(psfs, (9 / len(psfs), 1, 1, 1), order=1)):
        uniform = ta.deconvolve(captured(photo(122, 138), psf[None])[1], psf)
        squares = squares + (1 - abs(line - row)).clip(0) * (uniform - sharp) ** 2
    assert psnr(ta.deconvolve(b, blur), sharp) > -10 * np.log10(squares.mean()) - loss


def test_the_photo_model_adds_a_decibel(tilted):
    sharp, b, blur, convex = tilted
    assert (
        psnr(ta.deconvolve(b, blur, model=ta.pretrained("photo")), sharp) > psnr(convex, sharp) + 1
    )


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["unknown", "periodic"])
def test_tiles_know_where_they_are(boundary):
    sharp, b, blur = captured(photo(150, 60), DEFOCUS, boundary)
    whole = ta.deconvolve(b, blur, boundary=boundary)
    tiled, report = ta.deconvolve(b, blur, boundary=boundary, tile=(50, 60), full_output=True)
    assert report.tiles == 3
    assert psnr(tiled, sharp) > psnr(whole, sharp) - 0.2 > psnr(b, sharp) + 3


def test_a_bright_even_scene_stays_even_where_the_psf_jumps():
    psfs = ta.psf.disk(torch.tensor([0.5] * 4 + [5.0] * 4), size=11).reshape(1, 8, 11, 11)
    _, b, blur = captured(torch.full((1, 1, 50, 70), 100.0), psfs, sigma=0.1)
    assert np.ptp(b) > 20
    assert ta.deconvolve(b, blur).std() < 0.3


@pytest.mark.slow
def test_hot_pixels_holes_and_clipping_are_found(tilted):
    sharp, b, blur, clean = tilted
    faulty = b.copy()
    faulty.flat[np.arange(15) * 911 + 200] = 3
    faulty[40:44, 60:66] = np.nan
    found, report = ta.deconvolve(faulty, blur, full_output=True)
    assert (report.outliers, report.missing) == (15, 24)
    assert psnr(found, sharp) > psnr(clean, sharp) - 0.5
    found, report = ta.deconvolve(b.clip(max=0.6), blur, full_output=True)
    assert report.saturation == pytest.approx((0.6,))
    dark = ndimage.maximum_filter(sharp, 3) < 0.6
    assert psnr(found[dark], sharp[dark]) > psnr(b[dark], sharp[dark]) + 3


def test_a_clean_picture_has_no_findings_and_its_true_noise(tilted):
    _, b, blur, _ = tilted
    report = ta.deconvolve(b, blur, full_output=True)[1]
    assert (report.outliers, report.saturation, report.method) == (0, (None,), ("framelet",))
    assert report.sigma[0] == pytest.approx(0.005, rel=0.15)


def test_a_white_page_is_no_worse_for_looking_clipped():
    page = torch.ones(1, 1, 90, 90)
    page[..., 20:70:9, 15:75] = page[..., 15:75, 30:60:13] = 0
    sharp, b, blur = captured(page, DEFOCUS, sigma=0)
    b = (255 * b).round().clip(0, 255).astype(np.uint8)
    found, told = (ta.deconvolve(b, blur, saturation=level) / 255 for level in (None, False))
    assert psnr(found.clip(0, 1), sharp) > psnr(told.clip(0, 1), sharp) - 0.5


def test_equal_psfs_are_one(tilted):
    b, psf = tilted[1], DEFOCUS[1, 1]
    assert np.array_equal(
        ta.deconvolve(b, ta.VaryingBlur(psf.expand(4, 2, -1, -1))), ta.deconvolve(b, psf)
    )


def test_stars_keep_their_flux_as_they_widen():
    psfs = ta.psf.gaussian(21, torch.linspace(4, 6, 5)[:, None] / 2.355).reshape(1, 5, 21, 21)
    sky, places = (
        torch.full((1, 1, 110, 150), 100.0),
        np.mgrid[25:100:30, 25:130:25].reshape(2, -1).T,
    )
    sky[0, 0, places[:, 0], places[:, 1]] += 1e5
    blur = ta.VaryingBlur(psfs, "unknown")
    found, report = ta.deconvolve(torch.poisson(blur(sky))[0, 0], blur, full_output=True)
    fluxes = [(found[r - 16 : r - 3, c - 16 : c - 3] - 100).sum() for r, c in places]
    assert report.method == ("emission",)
    np.testing.assert_allclose(fluxes, 1e5, rtol=0.03)


def test_a_smooth_scene_gets_a_linear_filter():
    scene = ndimage.gaussian_filter(rand(100, 100).numpy(), 3) * 10
    sharp, b, blur = captured(scene[None, None], DEFOCUS, sigma=0.01)
    found, report = ta.deconvolve(b, blur, full_output=True)
    assert report.method[0] in ("wiener", "tikhonov")
    assert psnr(found, sharp) > psnr(ta.deconvolve(b, blur, prior="framelet"), sharp)


@pytest.mark.slow
def test_spectral_lines_under_a_line_spread_that_grows():
    lines = sum(np.exp(-((np.arange(700) - at) ** 2) / 8) for at in range(50, 680, 61))
    psfs = torch.stack([ta.psf.gaussian((31,), width) for width in (2.0, 3.5, 5.0)])
    sharp, b, blur = captured(lines[None, None], psfs)
    found, report = ta.deconvolve(b, blur, full_output=True)
    assert report.method == ("peaks",)
    assert psnr(found, sharp) > psnr(b, sharp) + 15


@pytest.mark.slow
def test_each_colour_has_its_own_grid(device):
    psfs = torch.stack([DEFOCUS, DEFOCUS.flip(0), DEFOCUS.transpose(0, 1)])[None].float()
    sharp, b, blur = captured(photo(60, 60).expand(-1, 3, -1, -1), psfs)
    found = ta.deconvolve(torch.tensor(b).to(device), blur, channel_axis=0)
    assert psnr(found, sharp) > psnr(b, sharp) + 6


def test_mistakes_are_named(tilted):
    with pytest.raises(ValueError, match=r"pass VaryingBlur\(psf\)"):
        ta.deconvolve(tilted[1], DEFOCUS)
    with pytest.raises(ValueError, match="pass channel_axis"):
        ta.deconvolve(np.ones((40, 40, 3)), tilted[2])
