"""Luminance and chroma in the convex default, and the photo model."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageDraw
from problems import alternating, photo, psnr
from scipy import ndimage
from skimage import data, transform

import torch_admm as ta

PSF = ta.psf.motion(11, 30).numpy()
RGB = data.chelsea()[40:200, 100:260] / 255
GREY = photo(160, 160)[0, 0].numpy()


def captured(x, sigma=0.01):
    blurred = ndimage.convolve(x, PSF if x.ndim == 2 else PSF[..., None], mode="reflect")
    return (blurred + sigma * np.random.default_rng(0).standard_normal(x.shape)).astype(np.float32)


def restored(b, **options):
    return ta.deconvolve(b, PSF, channel_axis=-1 if b.ndim == 3 else None, **options)


def test_a_model_with_its_own_noise_leaves_out_what_is_masked():
    b, measured = captured(GREY[:64, :64]), np.random.default_rng(1).random((64, 64)) > 0.1
    own, plain = (ta.ADMM(stop=ta.Fixed(12), noise=n) for n in (ta.GaussianNoise(0.01), None))
    x = restored(np.where(measured, b, 9), model=own, mask=measured)
    assert psnr(x, restored(b, model=plain, mask=measured, sigma=0.01)) > 50


@pytest.fixture(scope="module")
def model():
    return ta.pretrained("photo")


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (0.2, 0.7)])
def test_luminance_and_chroma_beat_coupled_channels(bounds):
    sharp = RGB.clip(*bounds) if bounds else RGB
    ours, coupled = (restored(captured(sharp), bounds=bounds, prior=p) for p in (None, "framelet"))
    assert psnr(ours, sharp) > psnr(coupled, sharp) + 0.4


@pytest.mark.slow
@pytest.mark.parametrize("network", [False, True])
def test_channels_that_are_not_colours_are_not_mixed(network, model):
    dyes = np.stack([GREY, RGB[..., 0].T, data.brick()[:160, :160] / 150], -1)
    options = {"model": model} if network else {}
    x, report = restored(captured(dyes), full_output=True, **options)
    assert "colour" not in report.method
    alone = restored(captured(dyes)[..., 1], **options)
    assert psnr(x[..., 1], dyes[..., 1]) > psnr(alone, dyes[..., 1]) - (0.01 if network else 0.6)


def text():
    page = Image.new("L", (160, 160), 235)
    ImageDraw.Draw(page).multiline_text(
        (4, 4), "The quick brown fox\njumps over 13 dogs.\n" * 4, 20, font_size=16
    )
    return np.asarray(page) / 255


SCENES = {
    "grey": (lambda: GREY, 0.5),
    "rgb": (lambda: RGB, 0.3),
    "text": (text, -0.5),
    "phantom": (lambda: transform.resize(data.shepp_logan_phantom(), (160, 160), order=0), -0.5),
}


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "scene"), alternating([0.002, 0.03], SCENES))
def test_the_model_against_the_convex_default(scene, sigma, model):
    sharp, margin = SCENES[scene][0](), SCENES[scene][1]
    b = captured(sharp, sigma)
    assert psnr(restored(b, model=model), sharp) > psnr(restored(b), sharp) + margin


@pytest.mark.slow
def test_the_model_takes_any_scale_and_faults(model):
    b = captured(GREY)
    x = restored(b, model=model)
    np.testing.assert_allclose((restored(4000 * b + 500, model=model) - 500) / 4000, x, atol=2e-3)
    b[40, 50], b[:, 100], b[90:93, 20:23] = 30, 0, np.nan
    assert psnr(restored(b, model=model), GREY) > psnr(x, GREY) - 0.7


@pytest.mark.slow
@pytest.mark.parametrize("night", [False, True])
def test_the_model_under_saturation(night, model):
    sharp = (0.3 if night else 1.5) * GREY
    sharp[50:53, 60:63] = 40 if night else 1
    b, far = captured(sharp, 0.005).clip(0, 1), ~ndimage.binary_dilation(sharp > 9, iterations=4)
    ours, convex = (restored(b, model=m).clip(0, 1) for m in (model, None))
    assert psnr(ours[far], sharp.clip(0, 1)[far]) > psnr(convex[far], sharp.clip(0, 1)[far]) - 0.5
    assert ours[51, 61] > 0.9


@pytest.mark.slow
def test_the_model_leaves_no_seam(model):
    b = captured(photo(256, 256)[0, 0].numpy())
    whole, tiled = (restored(b, model=model, tile=size)[20:-20, 20:-20] for size in (None, 100))
    assert psnr(tiled, whole) > 44


@pytest.mark.parametrize("shape", [(50,), (10, 10, 10)])
def test_the_model_refuses_signals_and_volumes(shape, model):
    with pytest.raises(
        ValueError, match=r"2-D pictures, got a (signal|volume).*leave out the model"
    ):
        ta.deconvolve(np.ones(shape), np.ones([3] * len(shape)), model=model)


def test_the_model_is_small_frozen_and_its_own(model):
    assert (Path(ta.__file__).parent / "weights/photo-1.pt").stat().st_size < 4e6
    assert not any(parameter.requires_grad for parameter in model.parameters())
    # Each call gives a model of its own, so that fine-tuning one spoils no other.
    ta.pretrained("photo").prior.unet.head.weight.zero_()
    assert model.prior.unet.head.weight.any()
    assert ta.pretrained("photo").prior.unet.head.weight.any()
    with pytest.raises(ValueError, match="name must be one of 'photo'"):
        ta.pretrained("foto")


@pytest.mark.slow
def test_the_command_uses_and_fine_tunes_the_model(command, model):
    np.save("b.npy", captured(GREY))
    np.save("psf.npy", PSF)
    assert command("deblur b.npy --psf psf.npy --model photo -o x.npy")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), restored(captured(GREY), model=model), atol=1e-4)
    flags = "--psf psf.npy --steps 2 --size 32 --batch-size 2 --learning-rate 0.001"
    assert command(f"train --model photo {flags} -o mine.pt")[0] == 0
    change = ta.load("mine.pt").prior.unet.head.weight - model.prior.unet.head.weight
    assert 0 < change.abs().max() < 0.01
