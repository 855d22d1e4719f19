"""PSFs as they are measured: raw crops, and kernels that are no blur."""

import numpy as np
import pytest
import torch
from problems import psnr
from scipy import ndimage, signal

import torch_admm as ta

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PSF = ta.psf.gaussian(25, 1.5).numpy()
SCENE = np.kron(np.random.default_rng(0).random((8, 8)) < 0.3, np.ones((8, 8))).astype(float)
B = ndimage.convolve(SCENE, PSF) + 0.01 * np.random.default_rng(1).standard_normal(SCENE.shape)
CROP = np.random.default_rng(2).poisson(200 + 3e4 * PSF).astype(np.uint16)
TIMES = np.arange(-24, 25) / 4
WAVELET = 7 * (1 - TIMES**2) * np.exp(-(TIMES**2) / 2)


def beads():
    field = np.zeros((96, 96))
    field[12::24, 12::24] = 3e4
    return ndimage.convolve(field, PSF)


def test_the_background_of_a_raw_crop_is_removed():
    with pytest.warns(UserWarning, match="flat background that holds 8.% of its sum"):
        found = ta.deconvolve(B, CROP)
    for x in (found, ta.deconvolve(B, CROP, psf_background=200)):
        assert psnr(x, SCENE) > psnr(ta.deconvolve(B, PSF), SCENE) - 2


def test_a_veil_that_is_part_of_the_blur_can_be_kept():
    veiled = PSF + 0.001
    b = ndimage.convolve(SCENE, veiled / veiled.sum(), mode="wrap")
    assert psnr(ta.deconvolve(b, veiled, psf_background=False, boundary="periodic"), SCENE) > 25


@pytest.mark.slow
@pytest.mark.parametrize(
    "psf",
    [
        np.ones((9, 9)),
        ta.psf.gaussian(9, 4).numpy(),
        ta.psf.disk(6).numpy(),
        (1 + np.square(np.indices((31, 31)) - 15).sum(0) / 6) ** -1.2,
        np.pad(ta.psf.motion(31, 20).numpy(), 25),
    ],
    ids=["box", "cut short", "disk", "wings", "motion"],
)
def test_a_psf_with_no_background_is_left_alone(psf):
    b = ndimage.convolve(np.tile(SCENE, (2, 2)), psf / psf.sum())
    x, untouched = (ta.deconvolve(b, psf, psf_background=way) for way in (True, False))
    np.testing.assert_array_equal(x, untouched)


def test_a_picture_of_many_beads_is_no_psf():
    b = np.tile(B, (2, 2))
    with pytest.raises(ValueError, match=r"16 separate spots.*crop one bead"):
        ta.deconvolve(b, np.random.default_rng(0).poisson(beads() + 100))
    with pytest.warns(UserWarning, match="psf|explain") as caught:
        ta.deconvolve(b, beads())
    assert "16 separate spots" in str(caught[0].message)


@pytest.mark.parametrize("scale", [1, 1e-4, -30])
def test_a_wavelet_is_used_on_its_own_scale(scale):
    rng, echoes = np.random.default_rng(0), np.zeros(900)
    echoes[60:850:70] = rng.choice([-1, 0.6, 1], 12)
    b = signal.convolve(echoes, WAVELET, "same") + 0.05 * rng.standard_normal(900)
    x = ta.deconvolve(scale * b, scale * WAVELET)
    assert np.linalg.norm(x - echoes) < 0.4 * np.linalg.norm(echoes)


@pytest.mark.parametrize("method", ["wiener", "tikhonov"])
def test_a_kernel_that_sums_to_zero_under_heavy_noise(method):
    b = np.random.default_rng(0).standard_normal(400)
    x = ta.deconvolve(b, [1.0, 0, -1], prior=method, sigma=50)
    assert np.abs(x).max() < np.abs(b).max()


@pytest.fixture(scope="module")
def room():
    rng, t = np.random.default_rng(0), np.arange(3000)
    tail = 0.2 * rng.standard_normal(300) * np.exp(-t[:300] / 50) + (t[:300] == 0)
    response = np.pad(signal.lfilter(*signal.butter(1, (0.03, 0.7), "band"), tail), (299, 0))
    sound = np.hanning(3000) * (np.sin(0.2 * t) + 0.5 * np.sin(0.47 * t))
    heard = signal.convolve(sound, response, "same") + 0.003 * rng.standard_normal(3000)
    return sound, heard, response


def test_sound_in_a_room(room):
    sound, heard, response = room
    assert psnr(ta.deconvolve(heard, response), sound) > psnr(heard, sound) + 20
    assert psnr(ta.deconvolve(heard, response, prior="wiener"), sound) > 40


@pytest.mark.parametrize("boundary", ["periodic", "unknown"])
def test_the_default_layer_hears_it_too(room, boundary, device):
    sound, heard, response = (torch.tensor(each, device=device).float() for each in room)
    x = ta.ADMM(ta.Blur(response, boundary))(heard[None, None], sigma=0.003)
    assert psnr(x[0, 0], sound) > 35
