"""The command and `deconvolve` give the same result for the same settings."""

import numpy as np
import pytest
import tifffile
from problems import photo, psnr
from scipy import ndimage

import torch_admm as ta

PSF = ta.psf.motion(7, 30).numpy()
SHARP = photo(64, 64)[0, 0].numpy().astype(float)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        *((f"--prior {name}", {"prior": name}) for name in ("tv", "framelet", "haar")),
        ("--prior sparsity --stop 4", {"prior": "sparsity", "stop": ta.Fixed(4)}),
        ("--linear --min 0.1", {"linear": True, "bounds": (0.1, None)}),
    ],
)
def test_on_an_overexposed_picture(command, flags, options):
    noise = 0.004 * np.random.default_rng(0).standard_normal(SHARP.shape)
    np.save("b.npy", b := (ndimage.convolve(1.5 * SHARP, PSF) + noise).clip(0, 1))
    assert command(f"deblur b.npy --psf motion:7,30 -o x.npy {flags}")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), ta.deconvolve(b, PSF, **options), atol=1e-9)


def test_on_a_stack_with_tall_voxels(command):
    stack = np.random.default_rng(0).random((8, 12, 14), np.float32)
    metadata = {"axes": "ZYX", "spacing": 3.0}
    tifffile.imwrite("b.tif", stack, imagej=True, resolution=(1, 1), metadata=metadata)
    assert command("deblur b.tif --psf gaussian:0.5 --prior framelet --sigma 0.1 -o x.tif")[0] == 0
    psf, options = ta.psf.gaussian([5] * 3, 0.5), {"prior": "framelet", "sigma": 0.1}
    tall, cubic = (ta.deconvolve(stack, psf, spacing=s, **options) for s in ((3, 1, 1), None))
    np.testing.assert_allclose(tifffile.imread("x.tif"), tall, atol=1e-5)
    assert psnr(tall, cubic) < 50


def test_a_map_of_the_noise(command):
    sigmas = np.linspace(0.002, 0.04, 64) * np.ones((64, 1))
    b = ndimage.convolve(SHARP, PSF) + sigmas * np.random.default_rng(0).standard_normal((64, 64))
    np.save("b.npy", b)
    np.save("sigma.npy", sigmas)
    assert command("deblur b.npy --psf motion:7,30 --sigma sigma.npy -o x.npy")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), ta.deconvolve(b, PSF, sigma=sigmas), atol=1e-9)


@pytest.mark.parametrize(
    ("psf", "flags", "options"),
    [
        (50 + 900 * np.pad(PSF, 5), "--psf-background 50", {"psf_background": 50}),
        (np.outer([-1, 0, 2, 0, -1.1], [3.0]), "--prior wiener", {"prior": "wiener"}),
    ],
    ids=["raw crop", "band-pass"],
)
def test_a_psf_file_keeps_its_scale(command, psf, flags, options):
    np.save("b.npy", b := ndimage.convolve(SHARP, psf - options.get("psf_background", 0)))
    np.save("psf.npy", psf)
    assert command(f"deblur b.npy --psf psf.npy -o x.npy {flags}")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), ta.deconvolve(b, psf, **options), atol=1e-6)


@pytest.mark.parametrize("flag", ["--sigma 1e300", "--sigma absent.npy", "--saturation 0"])
def test_a_level_that_no_image_has_is_a_wrong_flag(command, flag):
    np.save("b.npy", SHARP)
    status, _, errors = command(f"deblur b.npy --psf motion:7,30 -o x.npy {flag}")
    assert status == 2
    assert flag.split()[0] in errors.splitlines()[-1]
